"""Prediction turned round: the most load, or the fewest servers, that meets targets."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace

from oplaws.fitting.fitted import Fitted
from oplaws.models.change import Change, total_users
from oplaws.models.latencies import STATISTICS
from oplaws.prediction.limits import UTILIZATION, Limit
from oplaws.prediction.outcome import MOST_USERS, Outcome, max_load, predict_at

_HALVINGS = 11
_LIGHTEST = 0.001  # of the load that saturates
_HEAVIEST = 0.99  # likewise; nearer than this, no simulation is long enough to reach a steady state
_MOST_SERVERS, MOST_INSTANCES = 2**17, 1024


def meets(outcome: Outcome, targets: Sequence[Limit]) -> bool:
    """Whether a prediction is stable and within every target."""
    return bool(outcome.stable) and not any(value_of(outcome, target) > target.most for target in targets)


def value_of(outcome: Outcome, target: Limit) -> float:
    """The predicted value of what a target limits."""
    devices = [device for device in outcome.devices if target.device in (None, device.name)]
    if target.measure == UTILIZATION:
        return max((device.utilization for device in devices if device.utilization >= 0), default=math.nan)
    return float((devices[0] if target.device else outcome).latency[STATISTICS.index(target.measure)])


def most_load(fitted: Fitted, change: Change, targets: Sequence[Limit], effort: float = 0.5) -> Change | None:
    """The change with the highest load, or the most users, that meets the targets. None if no load does."""

    def misses(candidate: Change) -> bool:
        return not meets(predict_at(fitted, candidate, effort, interval=False), targets)

    change = replace(change, load=None, rate=None, users=None)
    if total_users(fitted.model) or change.think_time is not None:
        users = _first(lambda n: misses(replace(change, users=n)), MOST_USERS)
        return None if users == 1 else replace(change, users=(users or MOST_USERS + 1) - 1)
    high = _HEAVIEST * max_load(fitted, change)
    low = high * _LIGHTEST
    if not 0 < high < math.inf or misses(replace(change, load=low)):
        return None
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if misses(replace(change, load=middle)) else (middle, high)
    return replace(change, load=low)


def fewest(fitted: Fitted, change: Change, targets: Sequence[Limit], device: str, what: str) -> Change | None:
    """The change with the fewest `servers` or `instances` of a device that meets the targets, if any does."""

    def with_count(number: int) -> Change:
        if what == "instances":
            return replace(change, instances={**change.instances, device: number})
        return replace(change, servers={**change.servers, device: number})

    def enough(number: int) -> bool:
        return meets(predict_at(fitted, with_count(number), 0.5, interval=False), targets)

    most = MOST_INSTANCES if what == "instances" else _MOST_SERVERS
    number = _first(enough, most) if what == "instances" or enough(most) else None
    return with_count(number) if number else None


def _first(holds: Callable[[int], bool], most: int) -> int | None:
    """The least whole number from 1 to `most` for which something holds that then goes on holding."""
    low, high = 1, 1
    while not holds(high):
        if high >= most:
            return None
        low, high = high + 1, min(2 * high, most)
    return low + bisect_left(range(low, high), True, key=holds)
