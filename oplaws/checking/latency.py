"""Measured latencies against those of the replays, for whole jobs and for each device."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from oplaws.checking.pairs import Pair
from oplaws.checking.replays import Expected
from oplaws.checking.verdicts import FAIL, INCONCLUSIVE, Comparison, Reason
from oplaws.models.latencies import MEAN, STATISTICS
from oplaws.models.model import ELSEWHERE
from oplaws.records import SYSTEM
from oplaws.units import duration

COMPARED = {"mean": 1, "p95": 100, "p99": 1000}  # each with the fewest values that can show it
_LITTLE_WAITING = 0.02  # of a job's time


def is_replayed(pair: Pair) -> bool:
    """Whether a replay can tell a device's waiting: its service times and its servers are known."""
    return bool(pair.service and pair.servers and pair.name != ELSEWHERE)


def comparisons(
    expected: Expected, pairs: Sequence[Pair], requests: float, resolution: float
) -> list[Comparison]:
    """Rows with no limit are those that hold waiting which no replay can tell. A limit allows one tick."""
    blind = any(_waits_unseen(pair) for pair in pairs)
    judged = [not blind, *(is_replayed(pair) and not (blind and pair.calls) for pair in pairs)]
    counts = [requests, *(pair.run.service.count if pair.run.service else 0 for pair in pairs)]
    return [
        Comparison(
            name,
            measure,
            float(expected.measured[row, column]),
            float(expected.predicted[row, column]),
            float(expected.limit[row, column]) + resolution * (column != MEAN)
            if counts[row] >= COMPARED[measure]
            else math.nan,
        )
        for row, name in enumerate([SYSTEM, *(pair.name for pair in pairs)])
        for column, measure in enumerate(STATISTICS)
        if judged[row] and measure in COMPARED
    ]


def reasons(
    compared: Sequence[Comparison], expected: Expected, pairs: Sequence[Pair], baseline: bool
) -> Iterator[Reason]:
    """One for each device whose latency is over a limit; or for whole jobs, where no one device's is."""
    exceeded = {each.device: each for each in reversed(compared) if each.exceeded}
    excess = {
        pair.name: float(
            np.nan_to_num(pair.run.visit_ratio * (expected.measured - expected.predicted)[row, MEAN])
        )
        for row, pair in enumerate(pairs, 1)
    }
    rows = [(row, pair) for row, pair in enumerate(pairs, 1) if pair.name in exceeded]
    rows = [(row, pair) for row, pair in rows if pair.must_be_decided or pair.calls]
    if not rows and SYSTEM in exceeded:
        rows = [max(enumerate(pairs, 1), key=lambda item: (not item[1].calls, excess[item[1].name]))]
    for row, pair in rows:
        worst = exceeded.get(pair.name) or exceeded[SYSTEM]
        row = row if pair.name in exceeded else 0
        over, unexplained = (expected.measured - expected.predicted)[row, MEAN], expected.unexplained[row]
        waiting = unexplained > over / 2
        if worst.predicted >= worst.limit:  # the limit came from the run's own service times
            worst = replace(worst, predicted=worst.measured - unexplained)
        message = (
            f"The {worst.measure} response time of {pair.name if row else 'whole requests'} is "
            f"{duration(worst.measured)}, where "
            f"{'the baseline would have taken' if baseline else 'its model gives'} "
            f"{duration(worst.predicted)} under the same load. "
        )
        message += _why_waiting(pair) if waiting else _why_serving(pair, baseline)
        kind = "stall" if waiting else "slowdown"
        yield Reason(FAIL, message, pair.name, kind, excess[pair.name], rank=4 if pair.calls else 3)


def in_one_spell(failure: Reason) -> Reason:
    """A shared machine slows for seconds at a time, and one such spell can double a run's mean latency."""
    message = (
        f"{failure.message.partition('. ')[0]}. But four fifths of the run are within the limits, so "
        "the machine "
        "may have been slow for a while. Run again; if it recurs, look for a periodic job or a cold start."
    )
    return Reason(INCONCLUSIVE, message, failure.device, rank=failure.rank)


def _why_serving(pair: Pair, baseline: bool) -> str:
    if baseline:
        return f"The service times of {pair.name} are longer, or vary more."
    return f"Long service times at {pair.name} come in spells: look for slow stretches, or contention."


def _why_waiting(pair: Pair) -> str:
    if pair.servers and pair.run.servers < pair.servers < math.inf:
        return f"{pair.name} has {pair.run.servers:,.0f} of the baseline's {pair.servers:,.0f} servers."
    return f"Queueing does not explain the waiting at {pair.name}: look for locks, pauses or a smaller pool."


def _waits_unseen(pair: Pair) -> bool:
    if is_replayed(pair) or pair.calls or pair.name == ELSEWHERE or pair.baseline is None:
        return False
    waiting = pair.time - pair.run.demand if pair.service else pair.time
    return not waiting <= _LITTLE_WAITING * pair.job_time
