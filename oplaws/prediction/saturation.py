"""What the laws alone say of a model under a load: each device's utilization, and where it saturates."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from oplaws.fitting.devices import with_slowing
from oplaws.fitting.fitted import Fitted
from oplaws.fitting.replications import Replications
from oplaws.measure.ceilings import INNER_LIMITS
from oplaws.models.change import Change, total_rate
from oplaws.models.latencies import unknown_latency
from oplaws.models.model import ELSEWHERE, Device, Model

NEAR_SATURATION = 0.95


@dataclass(frozen=True)
class DeviceOutcome:
    """A device under the change. Past saturation, its utilization is the work offered, and exceeds 1."""

    name: str
    servers: float | None
    utilization: float
    throughput: float = math.nan
    latency: np.ndarray = field(default_factory=unknown_latency)
    instances: int = 1


@dataclass(frozen=True)
class Saturation:
    """Ceilings are jobs a second, and infinite where nothing is known to limit them."""

    devices: tuple[DeviceOutcome, ...]  # the model's, then their inner resources, then counters beside them
    ceiling: float
    interval: tuple[float, float] | None  # 90%
    bottleneck: str | None


def saturation(replications: Replications, throughputs: np.ndarray) -> Saturation:
    """At these throughputs of the classes."""
    fitted, model, total = replications.fitted, replications.model, float(throughputs.sum())
    rows, inner, ceilings, intervals = [], [], {}, []
    as_fitted = {device.name: device for device in fitted.model.devices}
    for device in model.devices:
        visits, work = (_total(of, model, throughputs) for of in (device.visits_of, device.demand_of))
        speed = device.top_speed if device.scalability else device.capacity
        busy = work / speed if speed < math.inf else math.nan
        rows.append(DeviceOutcome(device.name, device.servers, busy, visits, instances=device.instances))
        name, ceiling = device.name, total * device.top_speed / work if work else math.inf
        if device.contention and device.inner_name:
            units = device.contention.units * device.queues
            used = visits * device.contention.demand / units
            inner.append(DeviceOutcome(device.inner_name, units, used, visits, instances=device.queues))
            name = device.inner_name if used * ceiling > INNER_LIMITS * total else name
        ceilings[name] = ceiling
        intervals.append(
            _moved(fitted.observed(device.name).ceiling, _gain(as_fitted[device.name], device, fitted))
        )
    beside = list(_counted_beside(fitted, replications.change, model, total))
    for each in beside:
        observed, ceilings[each.name] = fitted.observed(each.name), total / each.utilization
        intervals.append(_moved(observed.ceiling, ceilings[each.name] * observed.demand / observed.servers))
    bottleneck = min(ceilings, key=ceilings.__getitem__)
    ceiling = ceilings[bottleneck]
    holder = _holder(fitted, model) if total_rate(model) else None
    if holder and (held := replications.saturated_throughput()) < NEAR_SATURATION * ceiling:
        intervals.append(_moved(fitted.observed(holder).ceiling, held / ceilings.get(holder, ceiling)))
        ceiling, bottleneck = held, holder
    if not replications.change.alters_devices:
        intervals.append(_moved(fitted.evidence.system.ceiling, 1 if ceiling == math.inf else math.nan))
    known = [each for each in intervals if each]
    interval = (
        (min(ceiling, *(low for low, _ in known)), max(ceiling, min(high for _, high in known)))
        if known
        else None
    )
    return Saturation((*rows, *inner, *beside), ceiling, interval, bottleneck if ceiling < math.inf else None)


def _total(per_job: Callable[[str], float], model: Model, throughputs: np.ndarray) -> float:
    return float(throughputs @ [per_job(each.name) for each in model.classes])


def _moved(interval: tuple[float, ...], factor: float) -> tuple[float, float] | None:
    return (interval[0] * factor, interval[1] * factor) if interval and factor > 0 else None


def _gain(before: Device, after: Device, fitted: Fitted) -> float:
    """A device's ceiling with the change, over that in its log. Unknown servers grow only with instances."""
    observed, name = fitted.observed(before.name), fitted.model.classes[0].name
    if not (observed.ceiling and after.demand_of(name) > 0):
        return math.nan
    logged = with_slowing(before, observed.slowing) if observed.slowing else before
    logged = replace(logged, servers=observed.servers if observed.servers > 0 else None)
    more = (
        after.top_speed / logged.top_speed
        if logged.top_speed < math.inf
        else after.instances / before.instances
    )
    return more * observed.service_time * observed.visit_ratio / after.demand_of(name)


def _counted_beside(
    fitted: Fitted, change: Change, model: Model, throughput: float
) -> Iterator[DeviceOutcome]:
    """A change applies to such a device if it names it. New instances of every pool bring their own."""
    pools = [(a, b) for a, b in zip(fitted.model.devices, model.devices, strict=True) if a.name != ELSEWHERE]
    ratios = {after.instances / before.instances for before, after in pools}
    more = ratios.pop() if len(ratios) == 1 else 1
    for name, observed in fitted.beside.items():
        servers = change.servers.get(name, observed.servers * more)
        utilization = throughput * observed.demand / change.speed.get(name, 1) / servers
        yield DeviceOutcome(name, servers, max(utilization, 1e-300), throughput * observed.visit_ratio)


def _holder(fitted: Fitted, model: Model) -> str | None:
    """A device whose servers can be taken while they do no work."""
    wide = fitted.replayable and fitted.logged_jobs is not None and fitted.logged_jobs.jobs.held is not None
    return next((d.name for d in model.devices if d.capacity < math.inf and (d.calls or wide)), None)
