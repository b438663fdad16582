"""The bottleneck, what it leaves room for, and whether the logs support saying so.

Every output takes its ceiling and headroom from here, and they are NaN wherever `withheld` gives a reason.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from oplaws.arithmetic import divide
from oplaws.measure.ceilings import TIE, Ceiling, ceiling_of, ceilings, offered_load
from oplaws.measure.closed_load import is_closed
from oplaws.measure.demands import does_other_work
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.peak import Peak, peak
from oplaws.measure.scaling import Scaling, scaling_of
from oplaws.measure.servers import HARDWARE
from oplaws.queueing.bounds import Bounds

MOST_UTILIZATION = 1.02  # allowing for rounded stamps
_MOST_IN_COUNTERS = 1.15  # likewise, where a few readings are stamped to the second
MANY_LOST, MOSTLY_LOST = 0.05, 0.5  # shares of the requests
Withheld = Literal["mostly_failed", "partial_log", "over_full", "other_work", "too_light"]


@dataclass(frozen=True)
class Closed:
    """A closed load against its asymptotic bounds."""

    users: float
    think_time: float
    total_demand: float
    knee: float  # N*: past this many users, queueing is certain
    throughput_bound: float
    response_time_bound: float


@dataclass(frozen=True)
class Lost:
    """Shares of the requests that ended without being served."""

    failed: float
    refused: float  # answered with a client error
    dropped: float

    @staticmethod
    def of(jobs: Device) -> "Lost":
        sums = jobs.totals.overall
        ended = sums.sum("completions") + sums.sum("drops")
        return Lost(*(sums.sum(name) / ended if ended else 0.0 for name in ("failures", "refusals", "drops")))


@dataclass(frozen=True)
class Capacity:
    """What limits the system. Headroom is the share by which the load can grow until that saturates."""

    ranked: tuple[Device, ...] = ()  # by their ceilings, the lowest first; only those that have one
    ties: tuple[Device, ...] = ()  # with the bottleneck
    unranked: tuple[Device, ...] = ()  # may be as busy as the bottleneck, for all that the logs say
    ceilings: Mapping[Device, Ceiling] = field(default_factory=dict)
    limit: Ceiling | None = None  # the bottleneck's; or that of whole requests, where no device shows it
    max_throughput: float = math.nan
    interval: tuple[float, float] | None = None  # 90%; the upper end may be infinite
    headroom: float = math.nan
    withheld: Withheld | None = None  # why no ceiling, headroom or advice may be stated
    lost: Lost = Lost(0, 0, 0)
    peak: Peak | None = None
    closed: Closed | None = None
    scaling: Scaling | None = None  # where the source is a table of concurrency against throughput

    @property
    def bottleneck(self) -> Device | None:
        """The device with the lowest ceiling."""
        return self.ranked[0] if self.ranked else None

    @property
    def next_bottleneck(self) -> Device | None:
        """The device that would limit the system once the bottleneck and its ties did not."""
        return next(iter(self.ranked[1 + len(self.ties) :]), None)

    def utilization(self, device: Device) -> float:
        """Of whatever limits a device: its servers, or the resource that its requests share."""
        return self.ceilings[device].utilization if device in self.ceilings else device.mean.utilization


def capacity(measurement: Measurement) -> Capacity:
    """Apply the laws to the devices that do not overlap."""
    if scaling := scaling_of(measurement):
        return Capacity(max_throughput=scaling.max_throughput, interval=scaling.interval, scaling=scaling)
    every = ceilings(measurement)
    known = [each for each in every if each.utilization > 0]
    by_demand = all(each.jobs > 0 for each in known)

    def load(ceiling: Ceiling) -> float:
        return 1 / ceiling.jobs if by_demand else ceiling.utilization

    ranked = sorted(known, key=lambda each: -load(each))
    limit = ranked[0] if ranked else None
    whole = ceiling_of(measurement.system, measurement)
    if whole.shared and not (limit and limit.interval[0] < whole.interval[1]):
        ranked, limit, every = [], whole, [whole]
    unranked = [each for each in every if math.isnan(each.utilization) and _may_limit(each, limit)]
    peaks = filter(None, (peak(measurement, each.device) for each in ranked))
    found = Capacity(
        tuple(each.device for each in ranked),
        tuple(each.device for each in ranked[1:] if load(each) >= (1 - TIE) * load(ranked[0])),
        tuple(each.device for each in unranked),
        {each.device: each for each in every},
        limit,
        interval=_interval(
            [*ranked, *unranked] if ranked or not whole.interval[0] > 0 else [whole], measurement
        ),
        lost=Lost.of(measurement.system),
        peak=max(peaks, key=lambda each: each.utilization, default=None) or peak(measurement, None),
    )
    if withheld := _withheld(found, measurement):
        return _without_a_ceiling(found, withheld)
    if limit is None:
        return found
    most = limit.jobs if by_demand else math.nan
    closed = _closed(measurement, most) if by_demand else None
    return replace(
        found, max_throughput=most, headroom=_headroom(found, limit, most, measurement), closed=closed
    )


def _withheld(found: Capacity, measurement: Measurement) -> Withheld | None:
    limit, lost = found.limit, found.lost
    is_hardware = limit is not None and limit.device.facts.kind in HARDWARE
    if lost.failed + lost.refused > MOSTLY_LOST * (1 - lost.dropped):
        return "mostly_failed"
    if any(device.facts.partial for device in measurement.distinct):
        return "partial_log"
    if limit is None:
        return "too_light" if found.interval else None
    if limit.device.mean.utilization > (_MOST_IN_COUNTERS if is_hardware else MOST_UTILIZATION):
        return "over_full"
    if does_other_work(limit.device, measurement.system):
        return "other_work"
    return None if limit.shown else "too_light"


def _without_a_ceiling(found: Capacity, withheld: Withheld) -> Capacity:
    """A light load, or other work, still leaves a lower bound."""
    interval = found.interval if withheld in ("too_light", "other_work") else None
    interval = (interval[0], math.inf) if interval and withheld == "other_work" else interval
    busiest = found.peak and replace(found.peak, headroom=math.nan)
    return replace(found, interval=interval, withheld=withheld, peak=busiest)


def _headroom(found: Capacity, limit: Ceiling, most: float, measurement: Measurement) -> float:
    """Dropped work counts as offered load. A system that drops much of it has no room, however idle."""
    load = measurement.system.mean.throughput / most if most > 0 else limit.utilization
    if (offered := offered_load(limit.device, limit.utilization)) > max(limit.utilization, 1):
        load = offered
    headroom = (1 - found.lost.dropped) / load - 1
    return min(headroom, 0) if found.lost.dropped >= MANY_LOST else headroom


def _interval(limits: list[Ceiling], measurement: Measurement) -> tuple[float, float] | None:
    """The system saturates when any device does. One that says nothing vouches only for the logged load."""
    lows, highs = ([each.interval[end] for each in limits if each.interval[0] > 0] for end in (0, 1))
    if not limits or not limits[0].interval[0] > 0:
        return None
    unknown = any(math.isnan(each.utilization) and not each.interval[0] > 0 for each in limits)
    return min(lows + [measurement.system.mean.throughput] * unknown), min(highs)


def _may_limit(ceiling: Ceiling, limit: Ceiling | None) -> bool:
    """Whether a device with an unknown utilization could be as busy as the limit. It has a server or more."""
    device, mean = ceiling.device, ceiling.device.mean
    if device.servers == math.inf or not (mean.completions > 0 or mean.busy_time > 0 or mean.arrivals > 0):
        return False
    if device.is_whole_service or (limit and ceiling.interval[0] > limit.jobs):
        return False
    busy_servers = np.fmin(divide(mean.busy_time, mean.seconds), mean.in_system)
    fewest = np.nanmax([device.servers, device.setup.most_in_service, 1])
    return not busy_servers / fewest < (1 - TIE) * (limit.utilization if limit else 0)


def _closed(measurement: Measurement, most: float) -> Closed | None:
    users, think_time = measurement.users, measurement.think_time
    if math.isnan(think_time) or measurement.hides_think_time or (users > 0 and not is_closed(measurement)):
        return None
    if math.isnan(users):
        jobs = measurement.system.mean
        users = jobs.throughput * (jobs.response_time + think_time)
    bounds = Bounds(_total_demand(measurement), most, think_time)
    if math.isnan(users):
        return Closed(users, think_time, bounds.total_demand, bounds.knee, math.nan, math.nan)
    limits = float(bounds.throughput(users)), float(bounds.response_time(users))
    return Closed(users, think_time, bounds.total_demand, bounds.knee, *limits)


def _total_demand(measurement: Measurement) -> float:
    """A job's time with the system to itself. A pool's work holds that of a CPU inside it."""
    demands = {device.name: device.mean.demand for device in measurement.distinct}
    for name, contention in measurement.contention.items():
        if contention.shared and name in demands:
            demands[name] = contention.shared.work * measurement.device(name).mean.visit_ratio
            demands.pop(contention.counted_by or "", None)
    return math.fsum(demand for demand in demands.values() if demand > 0)
