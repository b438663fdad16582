"""What predictions from the baseline add, where a queue cannot be replayed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from oplaws.checking.black_box import Opinion
from oplaws.checking.pairs import Pair
from oplaws.checking.verdicts import FAIL, INCONCLUSIVE, MARGIN, PASS, Reason, changed, judge
from oplaws.errors import OplawsError
from oplaws.fitting.fitted import Fitted
from oplaws.models.change import Change, total_rate, total_users
from oplaws.models.latencies import MEAN
from oplaws.prediction.outcome import Outcome, predict_at
from oplaws.units import duration

_EFFORT = 0.1


def second_opinion(
    opinion: Opinion, run: Fitted, baseline: Fitted, pairs: Sequence[Pair], tolerance: float
) -> Opinion:
    """Decide what response times alone could not, or name the device behind a failure, from demands.

    Demands alone fail nothing: a machine's other work counts in them, and weighs more under a lighter load.
    """
    counted = [
        (pair, pair.run.demands.against(pair.baseline.demands))
        for pair in pairs
        if pair.baseline
        and pair.baseline.demands
        and pair.run.demands
        and pair.baseline_device
        and pair.servers
    ]
    if (
        not counted
        or opinion.reason is None
        or opinion.comparison.device in (pair.name for pair, _ in counted)
    ):
        return opinion
    pair, ratio = max(counted, key=lambda item: item[0].run.demand / item[0].run.servers)
    outcome = _under_the_load_of(run, baseline)
    predicted = float(outcome.latency[MEAN]) if outcome else math.nan
    comparison = replace(opinion.comparison, predicted=predicted) if predicted > 0 else opinion.comparison
    verdict, slower = judge(ratio, tolerance), comparison.measured / predicted
    if verdict == FAIL and (opinion.reason.verdict == FAIL or slower > 1 + tolerance):
        message = (
            f"Each request now takes {duration(pair.run.demand)} of {pair.name}, {changed(ratio.value)}."
        )
        return Opinion(comparison, Reason(FAIL, message, pair.name, "slowdown"))
    if verdict == PASS and opinion.reason.verdict != FAIL and slower <= 1 + tolerance + MARGIN:
        return Opinion(comparison, None)
    return replace(opinion, comparison=comparison)


def explained_by_load(
    opinions: Mapping[str, Opinion], run: Fitted, baseline: Fitted, pairs: Sequence[Pair], tolerance: float
) -> dict[str, Opinion]:
    """Pass the undecided devices that serve as fast as they did, and wait no longer than predicted."""
    undecided = {
        pair.name: opinions[pair.name].comparison
        for pair in pairs
        if pair.name in opinions and _only_waits_are_in_doubt(pair, opinions[pair.name], tolerance)
    }
    outcome = _under_the_load_of(run, baseline) if undecided else None
    passed = {}
    for device in outcome.devices if outcome else ():
        comparison, predicted = undecided.get(device.name), float(device.latency[MEAN])
        if comparison and comparison.measured <= predicted * (1 + tolerance + MARGIN):
            passed[device.name] = Opinion(replace(comparison, predicted=predicted), None)
    return {**opinions, **passed}


def _only_waits_are_in_doubt(pair: Pair, opinion: Opinion, tolerance: float) -> bool:
    undecided = opinion.reason is not None and opinion.reason.verdict == INCONCLUSIVE
    return bool(undecided and pair.servers and pair.service and judge(pair.service, tolerance) == PASS)


def _under_the_load_of(run: Fitted, baseline: Fitted) -> Outcome | None:
    """None where the baseline's model cannot be given that load."""
    users, think_time = total_users(run.model), run.model.classes[0].think_time
    change = Change(users=users, think_time=think_time) if users else Change(rate=total_rate(run.model))
    try:
        return predict_at(baseline, change, _EFFORT, interval=False)
    except OplawsError:
        return None
