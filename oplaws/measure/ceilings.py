"""How much each device can serve: by its servers, or by what the requests in it share."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oplaws.arithmetic import divide
from oplaws.measure.contention.candidates import DRIFT
from oplaws.measure.contention.cpu import COUNTER_ERROR, overhead_reach
from oplaws.measure.contention.result import Contention
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.servers import HARDWARE

TIE = 0.05  # devices within this share of the lowest ceiling are tied with it
INNER_LIMITS = 0.8  # an inner resource's utilization with its pool full, past which it is the bottleneck
_OVERLOADED = 0.9  # the least utilization at which a surplus of arrivals is believed to be overload
_FEWEST_GAPS = 30
_TO_90 = 1.645 / 1.96  # of the reach of a 95% interval


@dataclass(frozen=True)
class Ceiling:
    """One device's limit, in whole jobs a second. Those are NaN where jobs are not counted."""

    device: Device
    utilization: float  # of whatever limits it; NaN where nothing is known to
    jobs: float
    interval: tuple[float, float]  # 90%; the upper end may be infinite
    shown: bool = True  # false where the load was too light to give more than the lower end
    shared: bool = False  # its requests slow each other at an inner resource
    by_servers: bool = True  # it runs out of servers first, so that more of them would raise its ceiling


def ceilings(measurement: Measurement) -> list[Ceiling]:
    """Of the devices that do not overlap. A pool that a CPU limits leaves its place to that CPU."""
    found = {d.name: ceiling_of(d, measurement) for d in measurement.distinct if not d.impossible}
    for name, contention in measurement.contention.items():
        if (cpu := found.get(contention.counted_by or "")) is None:
            continue
        pool = found.get(name) or ceiling_of(measurement.device(name), measurement)
        if pool.jobs > (1 - TIE) * cpu.jobs:
            found[cpu.device.name] = replace(
                cpu, interval=(min(pool.interval[0], cpu.interval[0]), max(pool.interval[1], cpu.interval[1]))
            )
            found.pop(name, None)
    for name, contention in measurement.contention.items():  # a load generator's view of the same system
        hidden = name in (d.name for d in measurement.devices if d.overlaps)
        if hidden and not contention.counted_by and contention.shared:
            found[name] = ceiling_of(measurement.device(name), measurement)
    return list(found.values())


def ceiling_of(device: Device, measurement: Measurement) -> Ceiling:
    """The limit of a device, or of `measurement.system`. It is reached when its hottest instance is full."""
    even, factor = _if_balanced(device, measurement), imbalance(device, measurement)
    low, high = (end / factor for end in even.interval)
    return replace(even, utilization=even.utilization * factor, jobs=even.jobs / factor, interval=(low, high))


def imbalance(device: Device, measurement: Measurement) -> float:
    """The load on a hot instance over the mean. 1 where there is none."""
    hot, contention = device.hot_instance, measurement.contention.get(device.name)
    if hot is None:
        return 1.0
    if contention and contention.shared:  # the time in service there is stretched, so count its visits
        visits = {name: own.visits for name, own in device.totals.instances.items()}
        return max(visits[hot.name] * contention.queues / max(sum(visits.values()), 1), 1.0)
    return float(np.fmax(divide(hot.utilization, device.mean.utilization), 1))


def _if_balanced(device: Device, measurement: Measurement) -> Ceiling:
    mean, contention = device.mean, measurement.contention.get(device.name)
    jobs = float(divide(device.servers, mean.demand)) if mean.utilization > 0 else math.nan
    if contention is None:
        return Ceiling(device, mean.utilization, jobs, _around(jobs, device))
    low, high = (float(divide(end, mean.visit_ratio)) for end in contention.interval)
    if shared := contention.shared:
        shown = contention.shows_ceiling or contention.counted_by is not None
        jobs = float(divide(shared.ceiling, mean.visit_ratio))
        by_servers = contention.inner_utilization(shared.ceiling) < INNER_LIMITS
        return Ceiling(device, mean.throughput / shared.ceiling, jobs, (low, high), shown, True, by_servers)
    own = _around(jobs, device)
    interval = (min(low, own[0]), own[1]) if jobs > 0 else (low, high)
    return Ceiling(device, mean.utilization, jobs, interval, contention.shows_ceiling)


def load_by_window(device: Device, measurement: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """The top and the bottom of the utilization of whatever limits a device, in each window.

    Where that is an inner resource, each class weighs by its work.
    """
    contention, ratios = measurement.contention.get(device.name), device.by_window.ratios()
    (top, bottom), (done, seconds) = ratios["utilization"], ratios["throughput"]
    if contention and contention.shared:
        top, bottom = _weighted(device, done) / contention.shared.ceiling, seconds
    return top * imbalance(device, measurement), bottom


def offered_load(device: Device, utilization: float | None = None) -> float:
    """Work arriving over what can be served: above 1 where it is overloaded, and otherwise the utilization.

    A backlog that drains at the end of a log hides overload from A/T, so the time between arrivals is used.
    Dropped work is left out, since it joins no queue.
    """
    mean, sums = device.mean, device.totals.overall
    utilization = mean.utilization if utilization is None else utilization
    if not utilization >= _OVERLOADED:
        return utilization
    rate = mean.arrival_rate * (1 - np.nan_to_num(divide(mean.drops, mean.arrivals)))
    if sums.sum("gap_count") >= _FEWEST_GAPS:
        rate = max(rate, rate * divide(sums.sum("gap_count"), sums.sum("gap")) / mean.arrival_rate)
    return float(np.fmax(utilization * divide(rate, mean.throughput), utilization))


def inner_resource(contention: Contention | None, device: Device) -> dict[str, float] | None:
    """Its demand for each visit, its units in all, and its utilization."""
    if contention is None or contention.shared is None:
        return None
    return {
        "demand": contention.shared.demand,
        "units": contention.shared.sharing.units * contention.queues,
        "utilization": contention.inner_utilization(device.mean.throughput),
    }


def _weighted(device: Device, done: np.ndarray) -> np.ndarray:
    """Completions, each counted as its class's usual time in the quieter half of the windows."""
    classes = [own.series("completions").amount for own in device.classes.values()]
    quiet = done <= np.median(done[done > 0])
    times = np.array([_usual_time(own.ratios()["response_time"], quiet) for own in device.classes.values()])
    if len(classes) < 2 or np.isnan(times).all():
        return done
    weighted = np.nan_to_num(times, nan=float(np.nanmean(times))) @ np.array(classes)
    return weighted * done.sum() / weighted.sum() if weighted.any() else done


def _usual_time(ratio: tuple[np.ndarray, np.ndarray], quiet: np.ndarray) -> float:
    top, bottom = ratio
    return float(
        divide(top[quiet].sum(), bottom[quiet].sum())
        if bottom[quiet].any()
        else divide(top.sum(), bottom.sum())
    )


def _around(jobs: float, device: Device) -> tuple[float, float]:
    """From the error of the demand, and of taking it to be the same at saturation."""
    demand, ends = device.mean.demand, device.mean.intervals["demand"]
    if ends is None or not ends[0] > 0:
        return math.nan, math.nan
    counted = device.facts.kind in HARDWARE or math.isnan(device.mean.completions)
    unseen = COUNTER_ERROR if counted else DRIFT
    down, up = (math.hypot(_TO_90 * math.log(end / demand), unseen) for end in ends[::-1])
    up += counted * overhead_reach(device.mean.utilization)
    return jobs * math.exp(-down), math.inf if device.is_parallel_disk else jobs * math.exp(up)
