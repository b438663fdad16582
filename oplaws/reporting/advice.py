"""The first step towards more capacity, and what it would gain."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.forecast.crossing import to_date
from oplaws.forecast.paths import HORIZON
from oplaws.measure.autoscaling import most_instances
from oplaws.measure.capacity import Capacity
from oplaws.measure.ceilings import offered_load
from oplaws.measure.devices import Device
from oplaws.models.change import Change
from oplaws.models.model import SHARED
from oplaws.prediction.limits import UTILIZATION
from oplaws.prediction.outcome import Outcome, predict_at
from oplaws.reporting.busy_hours import EFFORT, Busy
from oplaws.reporting.runway import Runway

_SPEED = 2.0  # the step for a device that cannot be given more servers
_SMALLEST_STEP = 1.25  # times the servers
_SINGLE = ("disk", "core")


@dataclass(frozen=True)
class Advice:
    """More servers or more speed where the system is limited, and the limit that would then remain."""

    change: Change
    peaks: tuple[float, float]  # the utilization of the first device changed, before and after
    until: date | None  # when some device would next pass its limit, if growth gives a date
    gain: float  # the share by which the load that saturates the system rises
    max_throughput: float
    bottleneck: str
    before: Outcome | None = None  # at the busy hours' load, where a model holds the devices changed
    after: Outcome | None = None


def advise(diagnosis: Diagnosis, busy: Busy | None, runways: Sequence[Runway]) -> Advice | None:
    """None where no bottleneck is known, or the logs support no ceiling.

    Servers are never added where they share the bottleneck. The step is then to relieve what they share.
    """
    capacity = diagnosis.capacity
    if capacity.bottleneck is None or capacity.withheld:
        return None
    limited = {
        diagnosis.measurement.device(runway.target.device): runway
        for runway in runways
        if runway.target.device and runway.target.measure == UTILIZATION and runway.measured >= 0
    }
    if capacity.bottleneck not in limited:
        return None
    chosen = [device for device in _to_relieve(diagnosis, busy, limited) if device in limited] or [
        capacity.bottleneck
    ]
    servers = {
        d.name: _enough(d, limited[d])
        for d in chosen
        if d.facts.kind not in _SINGLE and not _shares(d, capacity)
    }
    faster = (d.name + SHARED * _shares(d, capacity) for d in chosen if d.name not in servers)
    instances = _more_instances(chosen, limited) if busy else {}
    if instances:  # the same step, as the laws see it
        servers = {
            d.name: d.servers * instances[d.facts.service or ""] / (most_instances(d) or 1) for d in chosen
        }
    change = Change(servers=servers, speed=dict.fromkeys(faster, _SPEED))
    by_demand = capacity.max_throughput > 0
    loads = {
        d: 1 / capacity.ceilings[d].jobs if by_demand else capacity.utilization(d) for d in capacity.ranked
    }
    following = max(loads, key=lambda device: loads[device] / _factor(device, change))
    gain = loads[capacity.bottleneck] / loads[following] * _factor(following, change) - 1
    peak = _peak(limited[chosen[0]])
    peaks, until = (peak, peak / _factor(chosen[0], change)), _until(limited, change)
    advice = Advice(change, peaks, until, gain, capacity.max_throughput * (1 + gain), following.name)
    if instances:
        advice = replace(advice, change=Change(instances=instances))
    return _with_prediction(advice, busy) if busy else advice


def _to_relieve(diagnosis: Diagnosis, busy: Busy | None, limited: Mapping[Device, Runway]) -> list[Device]:
    """A pool that its calls exhaust, the device that first passes its limit, or else the bottlenecks."""
    if busy and _is_held(busy.outcome, busy):
        return [diagnosis.measurement.device(busy.outcome.bottleneck or "")]
    tied = diagnosis.capacity.ranked[: 1 + len(diagnosis.capacity.ties)]
    soonest, runway = next(iter(limited.items()))
    first = runway.forecast.status in ("past", "dated") and limited[tied[0]].forecast.status != "past"
    return [soonest] if first and soonest not in tied else list(tied)


def _shares(device: Device, capacity: Capacity) -> bool:
    """Whether an inner resource limits it, and no counter names that."""
    ceiling = capacity.ceilings.get(device)
    return ceiling is not None and ceiling.shared and not ceiling.by_servers


def _peak(runway: Runway) -> float:
    """That of the trend where there is one, so that nothing is bought for a one-off."""
    return runway.forecast.level if runway.forecast.trend else runway.measured


def _more_instances(chosen: Sequence[Device], limited: Mapping[Device, Runway]) -> dict[str, float]:
    """A workload grows by replicas, from the most that it has had."""
    counts = [most_instances(device) for device in chosen]
    if not all(counts):
        return {}
    wanted = (_enough(device, limited[device], now) for device, now in zip(chosen, counts, strict=True))
    return {chosen[0].facts.service or "": max(wanted)}


def _enough(device: Device, runway: Runway, now: float | None = None) -> float:
    """Servers, or instances, that bring the peak under the limit, and a step worth taking in any case."""
    needed = max(_peak(runway), offered_load(device)) / min(runway.ceiling, 1)
    return math.ceil((now or device.servers) * max(needed, _SMALLEST_STEP) - 1e-9)


def _factor(device: Device, change: Change) -> float:
    more = change.servers[device.name] / device.servers if device.name in change.servers else 1
    return more * change.speed.get(device.name, 1) * change.speed.get(device.name + SHARED, 1)


def _until(limited: Mapping[Device, Runway], change: Change) -> date | None:
    days = []
    for device, runway in limited.items():
        if (trend := runway.forecast.trend) and trend.grows:
            day = np.median(trend.reaches(runway.ceiling * _factor(device, change)))
            days += [day] if day <= trend.used.days[-1] + HORIZON else []
    return to_date(math.ceil(min(days))) if days else None


def _is_held(outcome: Outcome, busy: Busy) -> bool:
    """Whether the model's bottleneck is a pool whose workers run out while they wait for their calls."""
    return any(d.name == outcome.bottleneck and d.calls for d in busy.fitted.model.devices)


def _with_prediction(advice: Advice, busy: Busy) -> Advice:
    change, before = advice.change, busy.outcome
    devices = busy.fitted.model.devices
    if not {*change.servers, *change.speed} <= {name for d in devices for name in (d.name, d.inner_name)}:
        return advice
    after = predict_at(busy.fitted, replace(change, load=busy.load), EFFORT, interval=False)
    beyond_the_laws = (
        _is_held(before, busy) or _is_held(after, busy) or any(device.contention for device in devices)
    )
    if (beyond_the_laws or change.instances) and 0 < before.max_throughput < math.inf and after.bottleneck:
        gain = after.max_throughput / before.max_throughput - 1
        advice = replace(advice, gain=gain, max_throughput=after.max_throughput, bottleneck=after.bottleneck)
    return advice if busy.misfit else replace(advice, before=before, after=after)
