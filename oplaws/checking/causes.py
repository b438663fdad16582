"""Why latency moved: tests of service times, visits and failures, which are nearly independent draws."""

import math
from collections.abc import Iterator

from oplaws.checking.pairs import MATTERS, Pair
from oplaws.checking.verdicts import (
    FAIL,
    INCONCLUSIVE,
    MARGIN,
    Reason,
    changed,
    give_or_take,
    judge,
    undecided,
)
from oplaws.findings import listed
from oplaws.fitting.evidence import Evidence
from oplaws.fitting.stratified_means import Ratio
from oplaws.models.model import ELSEWHERE
from oplaws.units import duration, number, percent

_FEWEST_OF_A_CLASS = 30
_MOSTLY_NEW = 0.5  # of a device's time
_WORTH_SAYING = 0.05  # likewise
_MORE_FAILURES = 0.005  # of all requests
_SURE = 3.0
_MOSTLY_FAILING = 0.5
_FAILING_WITH_NO_BASELINE = 0.05


def service(pair: Pair, tolerance: float, requests: float) -> Iterator[Reason]:
    """A device's own work on each visit."""
    if pair.service and pair.name != ELSEWHERE and (pair.run.visit_ratio > 0 or not pair.job_time > 0):
        ratio, typical, now = pair.service, pair.typical_service, pair.run.service_time
        if (
            typical
            and ratio.value > 1 + tolerance
            and judge(ratio, tolerance) != FAIL == judge(typical, tolerance)
        ):
            ratio = typical  # a long tail blurs the mean, and the bulk of the times leaves no doubt
        said = f"{pair.name} is slower: its service time is {duration(now)}, {changed(ratio.value)}"
        found = list(_tested(pair, ratio, "service time", "slowdown", said, tolerance, requests))
        yield from found
        if not any(reason.verdict == FAIL for reason in found):
            yield from _slower_classes(pair, tolerance)


def _slower_classes(pair: Pair, tolerance: float) -> Iterator[Reason]:
    """One class can hide in the mean. There may be many, so each must be surely past the margin too."""
    before = pair.baseline
    if not (pair.by_class and pair.run.roots and before and before.roots):
        return
    for name, share in pair.by_class[0].shares().items():
        times, times_before, roots, roots_before = (
            means.of_class(name) for means in (*pair.by_class, pair.run.roots, before.roots)
        )
        if min(times.count, times_before.count) < _FEWEST_OF_A_CLASS:
            continue
        ratio, typical = times.against(times_before), roots.against(roots_before).squared()
        if all(judge(each, tolerance, 1 + MARGIN) == FAIL for each in (ratio, typical)):
            added = share * (1 - 1 / ratio.value)
            said = f"{pair.name} is slower for {name}: its service time is {changed(ratio.value)}"
            if added * pair.share >= MATTERS:
                yield Reason(FAIL, f"{said}{give_or_take(ratio)}.", pair.name, "slowdown", added * pair.time)


def new_classes(pair: Pair) -> tuple[str, bool] | None:
    """A sentence on the classes that the baseline lacks, and whether they are too much to leave out."""
    if not pair.by_class or pair.name == ELSEWHERE or not pair.must_be_decided:
        return None
    now, known = pair.by_class[0], {name for name, _ in pair.by_class[1].strata}
    new = {name: share for name, share in now.shares().items() if name not in known}
    if (share := sum(new.values())) < _WORTH_SAYING:
        return None
    said = f"The baseline has no {listed(list(new))}, so {percent(share)} of the time at {pair.name}"
    return f"{said} is not compared. Make a new baseline that has.", share > _MOSTLY_NEW


def visits(pair: Pair, tolerance: float, requests: float) -> Iterator[Reason]:
    """How often a job goes to a device."""
    if pair.visits:
        said = f"Each request now makes {number(pair.run.visit_ratio)} visits to {pair.name}"
        said += f", {changed(pair.visits.value)}" * math.isfinite(pair.visits.value)
        yield from _tested(pair, pair.visits, "visit ratio", "visit_shift", said, tolerance, requests)


def newcomer(pair: Pair, tolerance: float) -> Iterator[Reason]:
    """A device that the baseline does not have."""
    if pair.baseline is None and pair.time > max(tolerance, pair.least_that_matters) * pair.job_time:
        if pair.name == ELSEWHERE:
            message = f"Requests now spend {duration(pair.time)} between their visits, at no logged device."
            yield Reason(FAIL, message, None, "stall", pair.time)
        elif pair.run.visits:
            message = (
                f"Requests now spend {duration(pair.time)} at {pair.name}, which the baseline never visits."
            )
            yield Reason(FAIL, message, pair.name, "visit_shift", pair.time)
        else:
            message = f"The baseline has no {pair.name} to compare with. Make a new baseline that has."
            yield Reason(INCONCLUSIVE, message, pair.name)


def failures(run: Evidence, baseline: Evidence | None) -> Iterator[Reason]:
    """Requests that fail are often quick, so more of them must not pass for speed."""
    before = baseline.failed if baseline and baseline.failed >= 0 else math.nan
    said = f"{percent(run.failed)} of the requests failed or were dropped"
    if baseline and before >= 0:
        pooled = (run.failed * run.requests + before * baseline.requests) / (run.requests + baseline.requests)
        error = math.sqrt(pooled * (1 - pooled) * (1 / run.requests + 1 / baseline.requests))
        if run.failed - before > max(_SURE * error, _MORE_FAILURES):
            yield Reason(
                FAIL, f"{said}, against {percent(before)} in the baseline.", None, "mix_shift", rank=0
            )
            return
    if run.failed > (_MOSTLY_FAILING if before >= 0 else _FAILING_WITH_NO_BASELINE):
        yield Reason(INCONCLUSIVE, f"{said}, so their latency says little. Mend that, and run again.")


def _tested(
    pair: Pair, ratio: Ratio, what: str, kind: str, said: str, tolerance: float, requests: float
) -> Iterator[Reason]:
    verdict = judge(ratio, tolerance)
    if verdict == FAIL and pair.share * (ratio.value - 1) >= pair.least_that_matters * min(ratio.value, 1e6):
        excess = (1 - 1 / ratio.value) * (pair.time if pair.time > 0 else pair.run.in_system)
        yield Reason(FAIL, f"{said}{give_or_take(ratio)}.", pair.name, kind, excess)
    elif verdict == INCONCLUSIVE and pair.must_be_decided:
        yield undecided(pair.name, what, ratio, tolerance, requests)
