"""Raw samples from a server, a metric and a slice of time at once, each sample once.

The state says which range of time has been fetched for which selectors, so a later run asks for the rest.
"""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from oplaws.errors import InputError
from oplaws.findings import listed
from oplaws.options import ReadOptions
from oplaws.progress import progress
from oplaws.readers.metrics import presets
from oplaws.readers.metrics.address import address
from oplaws.readers.metrics.client import Client
from oplaws.readers.metrics.inventory import EARLIEST, Inventory
from oplaws.readers.metrics.samples import MILLISECOND
from oplaws.readers.metrics.selectors import Labels, Matcher, Selector, parse_match
from oplaws.readers.metrics.slices import in_slices
from oplaws.readers.protocol import Batch, State
from oplaws.units import iso, printable

FORMAT = "prometheus"

SETTLING = 2000  # milliseconds: a scrape is stamped when it starts, and stored when it ends
MARGIN = 300_000  # fetched on either side of a period, as a counter's rise at its edge needs a sample beyond


@dataclass(frozen=True)
class Period:
    """What to fetch, in nanoseconds since the epoch. With nothing given, it is all that the server has."""

    start: int | None = None
    end: int | None = None
    last: float | None = None  # seconds before the newest sample
    not_before: int | None = None  # what is older would expire at once


@dataclass(frozen=True)
class _Query:
    selector: Selector
    earlier: tuple[Selector, ...]  # the other queries of its metric, whose series it leaves to them

    def wants(self, labels: Labels) -> bool:
        return not any(selector.selects(labels) for selector in self.earlier)


def fetch(source: str, options: ReadOptions, state: State, period: Period) -> Iterator[Batch]:
    """What the state does not cover yet. The last batch has the new state."""
    match = parse_match(options.match)
    wanted = [each for preset in presets.load([options.presets]) for each in preset.selectors()]
    known = [Selector(metric, tuple(Matcher(*m) for m in own)) for metric, own in state.get("selectors", ())]
    selectors = list(dict.fromkeys([*known, *wanted, presets.POD_OWNER, presets.REPLICASET_OWNER]))
    with closing(Client(address(source, options))) as client:
        inventory = Inventory(client, (each.metric for each in selectors), match)
        with progress(f"Asking {client.name} what it holds", None):
            since, until = _bounds(inventory, state, period)
            had = (state["since"], state["until"]) if state else (until, until)
            plan = [
                (query, start, end)
                for start, end, done in ((since, had[0], 0), (*had, len(known)), (had[1], until, 0))
                if start < end and done < len(selectors)
                for query in _present(inventory, _queries(selectors, match)[done * len(match) :], start, end)
            ]
        if plan and not state and not _counts_requests(plan, options):
            _suggest(inventory.examples(since, until))
        found = False
        with progress(
            f"Fetching {client.name}", sum(end - start for _, start, end in plan) or None
        ) as advance:
            for query, start, end in plan:
                for answer in in_slices(client, query.selector, query.wants, start, end, advance):
                    found |= answer.table.num_rows > 0
                    yield Batch({"samples": answer.table}, skipped=answer.skipped, state=state)
        if not (found or state):
            raise InputError(f"{client.name}: {_nothing(inventory, options, period)}")
    kept = [[each.metric, [[m.label, m.operator, m.value] for m in each.matchers]] for each in selectors]
    yield Batch(state={"since": since, "until": until, "selectors": kept})


def _queries(selectors: Sequence[Selector], match: Sequence[tuple[Matcher, ...]]) -> list[_Query]:
    narrowed = [replace(each, matchers=each.matchers + more) for each in selectors for more in match]
    return [
        _Query(each, tuple(other for other in narrowed[:at] if other.metric == each.metric))
        for at, each in enumerate(narrowed)
    ]


def _present(inventory: Inventory, queries: Sequence[_Query], start: int, end: int) -> list[_Query]:
    held = inventory.metrics(start, end)
    return [query for query in queries if query.selector.metric in held]


def _counts_requests(plan: Sequence[tuple[_Query, int, int]], options: ReadOptions) -> bool:
    counting = (preset for preset in presets.load([options.presets]) if preset.counts_requests)
    metrics = {selector.metric for preset in counting for selector in preset.selectors()}
    return any(query.selector.metric in metrics for query, *_ in plan)


def _suggest(metrics: Sequence[str]) -> None:
    if hint := presets.unknown_latencies(metrics):
        logging.getLogger("oplaws").warning(hint)


def _bounds(inventory: Inventory, state: State, period: Period) -> tuple[int, int]:
    """The range that will be covered. It ends at the newest sample, so what arrives late is not missed."""
    end = time.time_ns() // MILLISECOND - SETTLING
    if period.end is not None:
        end = min(end, period.end // MILLISECOND + MARGIN)
    floor = EARLIEST if period.not_before is None else period.not_before // MILLISECOND
    asked = None if period.start is None else period.start // MILLISECOND - MARGIN
    after = state["until"] if state else max(floor, asked or floor)
    until = inventory.newest(after, end) or after
    if period.last is not None:
        edge = until if period.end is None else min(until, period.end // MILLISECOND)
        asked = edge - round(period.last * 1000) - MARGIN
    first = state["since"] if state else until
    if (state and asked is None) or (start := max(floor, asked or floor)) >= first:
        return first, until
    return inventory.earliest(start, first), until


def _nothing(inventory: Inventory, options: ReadOptions, period: Period) -> str:
    now = time.time_ns()
    start, end = (period.start or 0) // MILLISECOND, min(period.end or now, now) // MILLISECOND
    where = f" that match {' '.join(options.match)}" * bool(options.match)
    where += f" from {iso(period.start)}" if period.start else ""
    where += f" up to {iso(period.end)}" if period.end else ""
    if names := inventory.examples(start, end):
        return (
            f"no preset knows any of its metrics{where}, such as {printable(listed(names))}. Describe them "
            "in a file for --presets."
        )
    checks = ["--match"] * bool(options.match) + ["--from", "--to"] * bool(period.start or period.end)
    checks += ["the tenant", "the address"]
    return f"it has no samples of any known metric{where}. Check {listed(checks, 5)}."
