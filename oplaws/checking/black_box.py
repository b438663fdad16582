"""Devices that cannot be replayed, such as a system seen only from a load generator.

Requests that found the same number ahead of them should take as long as they did in the baseline, whatever
the load. Where too few did, the bounds are a system that never queues, and one that is a single queue.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from oplaws.checking.pairs import Pair
from oplaws.checking.verdicts import FAIL, INCONCLUSIVE, PASS, Comparison, Reason, changed, judge, undecided
from oplaws.fitting.evidence import Evidence, Observed
from oplaws.fitting.stratified_means import Means, Ratio
from oplaws.models.latencies import MEAN, STATISTICS
from oplaws.models.model import ELSEWHERE
from oplaws.units import duration, percent

SAME_LOAD = 0.1  # loads within this share of each other
_COVERED = 0.5  # the share of a run that must have found as many ahead as some of the baseline did
_SAME_MIX = 0.05
_P95 = STATISTICS.index("p95")


@dataclass(frozen=True)
class Opinion:
    """What the response times of one device say."""

    comparison: Comparison
    reason: Reason | None


def load_ratio(run: Evidence, baseline: Evidence) -> float:
    """The run's load over the baseline's: its throughput, or the rate that its users would bring there."""
    if run.users > 0 and baseline.users > 0:
        think, think_before = (
            each.users / each.system.throughput - each.system.latency[MEAN] for each in (run, baseline)
        )
        cycles = (np.array([think_before, think]) + baseline.system.latency[MEAN]).clip(1e-9)
        paced = abs(math.log(cycles[0] / cycles[1])) > SAME_LOAD
        return run.users / baseline.users * (float(cycles[0] / cycles[1]) if paced else 1)
    return run.system.throughput / baseline.system.throughput if baseline.system.throughput > 0 else math.nan


def opinion(pair: Pair, run: Evidence, baseline: Evidence, tolerance: float) -> Opinion | None:
    """Compare a device's response times with the baseline's. None where either has none."""
    now, before = pair.run, pair.baseline
    if before is None or not (now.latency[MEAN] > 0 and before.latency[MEAN] > 0):
        return None
    closed = run.users > 0 and baseline.users > 0
    by_jobs = closed or pair.name == ELSEWHERE
    load = load_ratio(run, baseline) if by_jobs else now.throughput / before.throughput
    queued = _as_one_queue(baseline.system if by_jobs else before, load, baseline.users if closed else None)
    plain, crowded, tail = _ratios(now, before)
    plain, crowded, tail = (
        pair.with_doubts(plain),
        crowded and pair.with_doubts(crowded),
        tail and pair.with_doubts(tail),
    )
    best, same_load = crowded or plain, abs(load - 1) <= SAME_LOAD
    expected = now.latency[MEAN] / best.value if best.value > 0 and (crowded or same_load) else math.nan
    comparison = Comparison(pair.name, "mean", now.latency[MEAN], expected)

    sharing = _sharing(now, before) if load > 1 + SAME_LOAD else 1
    for ratio, allowed, what in (
        (crowded, sharing, "among requests that found as many ahead of them, its response time"),
        (plain, max(queued, 1), "its response time"),
        (tail, max(queued, 1), "its p95"),
    ):
        if ratio and (failure := _slower(pair, ratio, judge(ratio, tolerance, allowed), what)):
            return Opinion(comparison, failure)
    passes = judge(plain, tolerance, 1 if load >= 1 - SAME_LOAD else queued) == PASS
    if passes or (crowded and judge(crowded, tolerance) == PASS) or not pair.must_be_decided:
        return Opinion(comparison, None)
    if same_load or (crowded and crowded.value < 1 + tolerance):
        return Opinion(comparison, undecided(pair.name, "response time", best, tolerance, run.requests))
    return Opinion(comparison, _cannot_tell(pair.name, now, before, load))


def whole_jobs(
    pairs: Sequence[Pair], run: Evidence, baseline: Evidence, tolerance: float
) -> Iterator[Reason]:
    """Jobs that slow by more than their visits do, as when calls that overlapped are now made in turn."""
    now, before, load = run.system, baseline.system, load_ratio(run, baseline)
    if not (any(pair.run.visits for pair in pairs) and now.latency[MEAN] > 0 and before.latency[MEAN] > 0):
        return
    added = sum(float(np.fmax(pair.time - np.nan_to_num(pair.time_before), 0)) for pair in pairs)
    ratio, explained = _plain_ratio(now, before, MEAN), 1 + added / before.latency[MEAN]
    if judge(ratio, tolerance, explained) != FAIL:
        return
    queued = _as_one_queue(before, load, baseline.users if run.users > 0 and baseline.users > 0 else None)
    if judge(ratio, tolerance, explained * max(queued, 1)) != FAIL and load > 1 + SAME_LOAD:
        yield _cannot_tell(None, now, before, load)
        return
    message = (
        f"Requests take {duration(now.latency[MEAN])}, {changed(ratio.value)}, which their visits do not "
        "explain: look for calls that were made in parallel and are now made in turn, or a wait for workers."
    )
    callers = [pair for pair in pairs if pair.calls]
    outermost = max(callers, key=lambda pair: pair.run.latency[MEAN]).name if callers else None
    yield Reason(FAIL, message, outermost, "stall", rank=4)


def _ratios(now: Observed, before: Observed) -> tuple[Ratio, Ratio | None, Ratio | None]:
    """Of the means, class for class; of those that found as many ahead; and of p95s, if the mix is alike."""
    plain = overall = _plain_ratio(now, before, MEAN)
    crowded = None
    if now.response and before.response:
        plain = replace(plain, value=_by_class(now.response).against(_by_class(before.response)).value)
        if any(found for _, found in now.response.strata):
            crowded = now.response.against(before.response)
    same_mix = plain.value > 0 and abs(overall.value / plain.value - 1) < _SAME_MIX
    tail = _plain_ratio(now, before, _P95) if same_mix else None
    return plain, crowded if crowded and crowded.covered >= _COVERED else None, tail


def _slower(pair: Pair, ratio: Ratio, verdict: str, what: str) -> Reason | None:
    if verdict != FAIL or pair.share * (added := 1 - 1 / ratio.value) < pair.least_that_matters:
        return None
    message = f"{pair.name} is slower: {what} is {changed(ratio.value)}, which the load does not explain."
    return Reason(FAIL, message, pair.name, "slowdown", float(np.nan_to_num(pair.time)) * added, rank=2)


def _cannot_tell(device: str | None, now: Observed, before: Observed, load: float) -> Reason:
    message = (
        f"{device or 'A request'} takes {duration(now.latency[MEAN])} against "
        f"{duration(before.latency[MEAN])}, under {percent(abs(load - 1))} {'more' if load > 1 else 'less'} "
        "load, and the log cannot tell how much of that is queueing. Run at the baseline's load"
    )
    cure = "log every request with fine stamps" if now.servers >= 1 else "give --servers"
    return Reason(
        INCONCLUSIVE, f"{message}, or {cure}.", device, less_load=1 - 1 / load if load > 1 else None
    )


def _as_one_queue(before: Observed, load: float, users: float | None) -> float:
    """How many times as long a response would take under this load, were the whole device one queue."""
    if not (before.in_system > 0 and load > 0):
        return 1.0 if abs(load - 1) <= SAME_LOAD else math.inf
    if users:  # each added user waits and none thinks; or each that leaves was waiting
        return max(1 + (load - 1) * users / before.in_system, load / (1 + before.in_system))
    room = 1 + before.in_system * (1 - load)
    return 1 / room if room > 0 else math.inf


def _sharing(now: Observed, before: Observed) -> float:
    """Where jobs share a processor, later arrivals slow them too: by this much at the most."""
    idle_before, idle_now = 1 / (1 + before.in_system), 1 / (1 + now.in_system)
    return float(np.fmax((1 + idle_before) / (1 + idle_now), 1))


def _plain_ratio(now: Observed, before: Observed, statistic: int) -> Ratio:
    value = now.latency[statistic] / before.latency[statistic] if before.latency[statistic] > 0 else math.nan
    return Ratio(
        float(value), float(now.latency_error[statistic]), float(before.latency_error[statistic]), 1.0
    )


def _by_class(means: Means) -> Means:
    return means.pooled(lambda name, found: (name, 0))
