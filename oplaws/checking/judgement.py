"""The verdict, from every test that the run and its baseline allow."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from oplaws.checking import black_box, causes, from_counters, latency, run_faults
from oplaws.checking.pairs import Pair, pair_up
from oplaws.checking.replays import Replays
from oplaws.checking.verdicts import (
    FAIL,
    FEWEST_REQUESTS,
    INCONCLUSIVE,
    PASS,
    Comparison,
    Reason,
    Split,
    Verdict,
)
from oplaws.errors import UnstableError
from oplaws.findings import listed
from oplaws.fitting.fit import can_be_fitted, fit_model
from oplaws.fitting.fitted import Fitted
from oplaws.measure.measurement import Measurement
from oplaws.models.latencies import MEAN
from oplaws.models.model import ELSEWHERE
from oplaws.prediction.limits import UTILIZATION, Limit, check_devices
from oplaws.records import SYSTEM
from oplaws.units import count

_LIMIT_RANK = 5  # a broken limit is the cause only where there is no other


@dataclass
class Judgement:
    """The reasons are why it does not pass, the cause of a failure first."""

    tolerance: float
    requests: float
    has_baseline: bool
    load: float = math.nan  # as a multiple of the baseline's
    baseline_response_time: float = math.nan
    reasons: list[Reason] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    limits: list[Comparison] = field(default_factory=list)
    split: Split = field(default_factory=Split)
    assumptions: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        return self.reasons[0].verdict if self.reasons else PASS


def judge_run(
    measurement: Measurement, baseline: Fitted | None, name: str, tolerance: float, targets: Sequence[Limit]
) -> Judgement:
    """Check a run against a baseline of that name, or else against the model fitted to the run itself."""
    check_devices(targets, (device.name for device in measurement.devices), "--limit")
    result = Judgement(tolerance, math.nan, baseline is not None)
    if baseline or not targets or can_be_fitted(measurement):
        _weigh(result, measurement, baseline, name, bool(targets))
    result.reasons += run_faults.saturated(measurement)
    result.reasons += run_faults.unanswered(measurement)
    _apply_limits(result, measurement, targets)
    result.reasons.sort(key=lambda reason: (reason.verdict != FAIL, reason.rank, -reason.excess))
    result.reasons = _without_echoes(result.reasons)
    return result


def _weigh(
    result: Judgement, measurement: Measurement, baseline: Fitted | None, name: str, has_limits: bool
) -> None:
    run = fit_model(measurement)
    pairs = pair_up(run, baseline or run, name)
    result.requests = run.evidence.requests
    result.reasons += causes.failures(run.evidence, baseline.evidence if baseline else None)
    if baseline:
        result.load = black_box.load_ratio(run.evidence, baseline.evidence)
        result.baseline_response_time = baseline.evidence.system.latency[MEAN]
    if too_few := list(_too_few(run, baseline)):
        result.reasons += too_few
        return
    replayed = _replay(result, run, baseline, pairs, measurement)
    if baseline:
        _test_causes(result, baseline, pairs)
        _compare_unreplayed(result, run, baseline, pairs, replayed)
    elif not replayed:
        _nothing_to_compare(result, has_limits)
    elif names := [n for n in sorted(replayed) if measurement.device(n).totals.service_source == "recovered"]:
        result.assumptions.append(
            f"The service times of {listed(names)} are recovered from response times, so a pause or a lock "
            "may pass for service. Only a baseline, or a log of when service starts, would show it."
        )


def _without_echoes(reasons: list[Reason]) -> list[Reason]:
    """The first of each device's failures of one kind. Its longer latency only repeats its slower service."""
    first: dict[object, Reason] = {}
    for reason in reasons:
        repeats = reason.verdict == FAIL and reason.device and reason.rank != _LIMIT_RANK
        first.setdefault((reason.device, reason.kind) if repeats else reason, reason)
    return list(first.values())


def _too_few(run: Fitted, baseline: Fitted | None) -> Iterator[Reason]:
    if run.evidence.requests < FEWEST_REQUESTS:
        more = FEWEST_REQUESTS - round(run.evidence.requests)
        message = (
            f"{count(run.evidence.requests, 'request')} cannot show a change. Run at least {more:,} more; "
            "it usually takes a thousand or two to decide."
        )
        yield Reason(INCONCLUSIVE, message, more_requests=more)
    if baseline and baseline is not run and baseline.evidence.requests < FEWEST_REQUESTS:
        had = count(baseline.evidence.requests, "request")
        yield Reason(INCONCLUSIVE, f"The baseline has only {had}. Make one of a few thousand.")


def _replay(
    result: Judgement, run: Fitted, baseline: Fitted | None, pairs: list[Pair], measurement: Measurement
) -> set[str]:
    """Compare latencies with replays where the run allows, and say which devices that covered."""
    by_name = {pair.name: pair for pair in pairs}
    if not (run.logged_jobs and run.replayable and by_name.keys() >= set(run.logged_jobs.devices)):
        return set()
    ordered = [by_name[name] for name in run.logged_jobs.devices]
    covered = {pair.name for pair in ordered if latency.is_replayed(pair)}
    if not covered:
        return covered
    try:
        expected = Replays(
            run, run.logged_jobs, ordered, baseline.evidence.system if baseline else None
        ).expected(result.tolerance)
    except UnstableError as error:
        result.assumptions.append(
            f"The run could not be replayed, so waiting is compared as it stands. {error}"
        )
        return set()
    resolution = max(device.facts.resolution for device in measurement.devices if device.name in covered)
    result.comparisons += latency.comparisons(expected, ordered, result.requests, resolution)
    result.reasons += latency.reasons(result.comparisons, expected, ordered, baseline is not None)
    result.split = expected.split
    if inferred := [pair.name for pair in ordered if pair.inferred]:
        result.assumptions.append(
            f"The servers of {listed(inferred)} were inferred. Give --servers to fix them."
        )
    return covered


def _test_causes(result: Judgement, baseline: Fitted, pairs: list[Pair]) -> None:
    for pair in pairs:
        result.reasons += causes.newcomer(pair, result.tolerance)
        result.reasons += causes.service(pair, result.tolerance, result.requests)
        result.reasons += causes.visits(pair, result.tolerance, result.requests)
        if new := causes.new_classes(pair):
            message, too_much = new
            if too_much:
                result.reasons.append(Reason(INCONCLUSIVE, message, pair.name))
            else:
                result.assumptions.append(message)
    devices = {device.name for device in baseline.model.devices} - {ELSEWHERE}
    if len(devices) > 1 and (gone := sorted(devices - {pair.name for pair in pairs})):
        result.assumptions.append(f"The run has no work at {listed(gone)}, which is taken not to be needed.")


def _compare_unreplayed(
    result: Judgement, run: Fitted, baseline: Fitted, pairs: list[Pair], replayed: set[str]
) -> None:
    tolerance = result.tolerance
    if not any(each.device == SYSTEM for each in result.comparisons):
        result.reasons += black_box.whole_jobs(pairs, run.evidence, baseline.evidence, tolerance)
    held = {
        pair.name: opinion
        for pair in pairs
        if not (pair.name in replayed or pair.calls)
        and (opinion := black_box.opinion(pair, run.evidence, baseline.evidence, tolerance))
    }
    held = from_counters.explained_by_load(held, run, baseline, pairs, tolerance)
    if len(held) == 1 and not result.comparisons:
        ((name, only),) = held.items()
        held[name] = only = from_counters.second_opinion(only, run, baseline, pairs, tolerance)
        predicted = only.comparison.predicted
        result.split = Split(
            load=predicted - result.baseline_response_time, service_time=only.comparison.measured - predicted
        )
    result.comparisons += [each.comparison for each in held.values()]
    result.reasons += [each.reason for each in held.values() if each.reason]
    if names := [name for name in held if name != ELSEWHERE]:
        result.assumptions.append(
            f"The queue at {listed(names)} cannot be replayed from this log, so response times are "
            "compared among requests that found as many ahead of them, or else within what one queue "
            "could add."
        )
    if not result.comparisons and not any(pair.service for pair in pairs):
        message = (
            "The run and the baseline have no latencies or service times in common. Log the same in both."
        )
        result.reasons.append(Reason(INCONCLUSIVE, message))


def _nothing_to_compare(result: Judgement, has_limits: bool) -> None:
    said = "The log gives no queue to replay, so its latencies cannot be compared with a model of their own"
    if has_limits:
        result.assumptions.append(f"{said}: only the limits were checked.")
    else:
        result.reasons.append(Reason(INCONCLUSIVE, f"{said}. Give --baseline, --limit or --servers."))


def _apply_limits(result: Judgement, measurement: Measurement, targets: Sequence[Limit]) -> None:
    known = [device for device in measurement.distinct if device.mean.utilization >= 0]
    busiest = max(known, key=lambda device: device.mean.utilization, default=None)
    for target in targets:
        whole = busiest if target.measure == UTILIZATION else None
        device = measurement.device(target.device) if target.device else whole or measurement.system
        limit = Comparison(device.name, target.measure, getattr(device.mean, target.field), limit=target.most)
        result.limits.append(limit)
        if math.isnan(limit.measured):
            cure = "Give --servers." if target.measure == UTILIZATION else "Log each request."
            result.reasons.append(
                Reason(INCONCLUSIVE, f"The log cannot tell whether it keeps {target}. {cure}")
            )
        elif limit.exceeded:
            named = busiest if device.name == SYSTEM else device
            message = (
                f"It does not keep {replace(target, device=device.name if whole else target.device)}: it "
                f"is {target.shown(limit.measured)}."
            )
            kind = (
                "surge"
                if target.measure == UTILIZATION or result.load > 1 + black_box.SAME_LOAD
                else "slowdown"
            )
            result.reasons.append(
                Reason(FAIL, message, named.name if named else None, kind, rank=_LIMIT_RANK)
            )
