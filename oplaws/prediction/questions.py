"""The questions that `predict` answers: one point, a sweep, or a search."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from oplaws.errors import UsageError
from oplaws.fitting.fitted import Fitted
from oplaws.models.change import Change, by_device
from oplaws.prediction.limits import UTILIZATION, Limit, check_devices
from oplaws.prediction.outcome import Outcome, predict_at
from oplaws.prediction.search import fewest_servers, meets, most_load
from oplaws.progress import progress

LOAD, SERVERS = "load", "servers"


@dataclass(frozen=True)
class Answer:
    """The outcome is that of the answer to a search, or else of the last load asked about."""

    outcome: Outcome
    change: Change
    curve: tuple[Outcome, ...] = ()
    targets: tuple[Limit, ...] = ()
    met: bool | None = None
    sought: str | None = None  # LOAD or SERVERS
    device: str | None = None  # whose servers were sought


def answer(fitted: Fitted, changes: Sequence[Change], targets: tuple[Limit, ...], find: str | None) -> Answer:
    """With a target and no load, or with `find`, search. Otherwise predict each change."""
    change = changes[-1]
    _check_targets(fitted, change, targets)
    no_load = change.load is None and change.rate is None and change.users is None
    sought, _, device = (find or (LOAD if targets and no_load else "")).partition("=")
    if not sought:
        with progress("Predicting", len(changes)) as advance:
            curve = []
            for each in changes:
                curve.append(predict_at(fitted, each, 1 if len(changes) == 1 else 0.5))
                advance(1)
        met = meets(curve[-1], targets) if targets else None
        return Answer(curve[-1], change, tuple(curve) if len(curve) > 1 else (), targets, met)
    if sought not in (LOAD, SERVERS) or (device and sought == LOAD):
        raise UsageError(f"--find: {find!r} is not known. Give load, servers or servers=DEVICE.")
    if not targets or len(changes) > 1 or (sought == LOAD and not no_load):
        load = "no --load, --rate or --users" if sought == LOAD else "at most one load"
        raise UsageError(f"--find {sought} needs a limit, such as --limit p95=250ms, and {load}.")
    if sought == LOAD:
        found = most_load(fitted, change, targets)
    else:
        device = device or predict_at(fitted, change, 0.05, interval=False).bottleneck
        if device not in fitted.beside:
            fitted.require_service_times(by_device({device: 1}, fitted.model, "--find"), "--find")
        found = fewest_servers(fitted, change, targets, device)
    outcome = predict_at(fitted, found or change)
    return Answer(outcome, found or change, (), targets, found is not None, sought, device or None)


def _check_targets(fitted: Fitted, change: Change, targets: Sequence[Limit]) -> None:
    """Refuse a limit on what is not predicted, which would otherwise always seem to be kept."""
    devices = change.without(fitted.beside).applied(fitted.model).devices
    check_devices(targets, (*(device.name for device in devices), *fitted.beside), "--limit")
    unlimited = {device.name for device in devices if device.capacity == math.inf}
    for target in targets:
        if target.measure == UTILIZATION and target.device in unlimited:
            raise UsageError(f"--limit: {target.device} has no utilization. Give its servers with --servers.")
        if target.measure != UTILIZATION and (fitted.unmodelled or target.device in fitted.beside):
            name = fitted.unmodelled or target.device
            raise UsageError(f"--limit: no latency is predicted for {name}. Limit its utilization instead.")
