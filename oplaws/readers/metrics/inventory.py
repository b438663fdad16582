"""Which metrics a server holds, and from when to when, found from its index without reading samples."""

import json
import re
from collections.abc import Iterable, Sequence

from oplaws.readers.metrics.api_json import check_whole
from oplaws.readers.metrics.client import Client, TooLargeError
from oplaws.readers.metrics.selectors import NAME, Matcher, braced

HOUR = 3_600_000  # times here are in milliseconds
DAY = 24 * HOUR
LONGEST_RANGE = 30 * DAY  # over a longer one, VictoriaMetrics ignores the times and Mimir may refuse
LONGEST_HOLE = 400 * DAY  # nothing is looked for beyond so long a stretch with no samples
EARLIEST = 1_420_070_400_000  # 2015, when Prometheus was released


class Inventory:
    """The index answers by blocks of hours or days, so its bounds are outside the true ones."""

    def __init__(self, client: Client, metrics: Iterable[str], match: Sequence[Sequence[Matcher]]) -> None:
        self._client, self._metrics, self._match = client, set(metrics), match

    def metrics(self, start: int, end: int) -> set[str]:
        """Those of the wanted metrics that have series which match."""
        found = (self._names(*each, matchers) for each in _ranges(start, end) for matchers in self._match)
        return set().union(*found) & self._metrics

    def latest(self, start: int, end: int) -> int | None:
        """A time that no sample of the range is after, or None where it has none."""
        found = next((each for each in _ranges(start, end) if self._holds(*each)), None)
        if found is None:
            return None
        low, high = found
        while high - low > HOUR:
            middle = (low + high) // 2
            low, high = (middle, high) if self._holds(middle, high) else (low, middle)
        return high

    def earliest(self, start: int, end: int) -> int:
        """A time that every sample of the range is after. The range ends with a sample."""
        low, high = max(start, end - LONGEST_RANGE), end
        for each in _ranges(start, low):
            if low - each[1] > LONGEST_HOLE:
                break
            if self._holds(*each):
                low, high = each
        while high - low > HOUR:
            middle = (low + high) // 2
            low, high = (low, middle) if self._holds(low, middle) else (middle, high)
        return low

    def examples(self, start: int, end: int) -> list[str]:
        """The names of metrics of any kind, for when none of the wanted ones is there."""
        return sorted(self._names(max(start, end - LONGEST_RANGE), end, self._match[0], anything=True))

    def _holds(self, start: int, end: int) -> bool:
        return bool(self.metrics(start, end))

    def _names(self, start: int, end: int, matchers: Sequence[Matcher], anything: bool = False) -> set[str]:
        prefixes = sorted({re.escape(metric[:8]) for metric in self._metrics})  # which keeps the URL short
        named = Matcher(NAME, "=~", ".+" if anything else f"({'|'.join(prefixes)}).*")
        parameters = [
            ("match[]", braced([named, *matchers])),
            ("start", seconds(start)),
            ("end", seconds(end)),
        ]
        try:
            return self._client.get(f"label/{NAME}/values", parameters, _values)
        except TooLargeError:
            if end - start < 2 * DAY:
                raise
        middle = (start + end) // 2
        return self._names(start, middle, matchers, anything) | self._names(middle, end, matchers, anything)


def seconds(milliseconds: int) -> str:
    """A time as the API takes it."""
    return f"{milliseconds / 1000:.3f}"


def _ranges(start: int, end: int) -> list[tuple[int, int]]:
    """A long range in pieces, the latest first."""
    return [(max(high - LONGEST_RANGE, start), high) for high in range(end, start, -LONGEST_RANGE)]


def _values(body: bytes) -> set[str]:
    try:
        reply = json.loads(body)
        check_whole(reply)
        return set(reply.get("data") or ())
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        raise ValueError("the reply was cut short, or is not of Prometheus's API") from None
