"""The bottleneck, and what it leaves room for."""

import math
from dataclasses import dataclass

import numpy as np

from oplaws.arithmetic import divide
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.queueing import asymptotic_bounds

TIE = 0.05  # devices within this share of the highest demand per server are tied with it
JOBS_AT_THE_PEAK = 400  # fewer, and the busiest stretch would be mostly chance
LONGEST_PEAK = 3600.0
_OVERLOADED = 0.9  # the least utilization at which a surplus of arrivals is believed to be overload
_FEWEST_GAPS = 30


@dataclass(frozen=True)
class Peak:
    """The stretch in which any device was busiest. Times are nanoseconds since the epoch."""

    start: int
    end: int
    device: str | None  # None where no utilization is known, and it is the highest throughput
    utilization: float
    throughput: float
    response_time: float
    headroom: float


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
class Capacity:
    """What limits the system. Headroom is the share by which the load can grow until that saturates."""

    ranked: tuple[Device, ...]  # by demand per server, highest first; only those whose servers are known
    ties: tuple[Device, ...]  # with the bottleneck
    unranked: tuple[Device, ...]  # may be as busy as the bottleneck, for all that the logs say
    max_throughput: float
    headroom: float
    peak: Peak | None
    closed: Closed | None

    @property
    def bottleneck(self) -> Device | None:
        """The device with the highest demand per server."""
        return self.ranked[0] if self.ranked else None

    @property
    def next_bottleneck(self) -> Device | None:
        """The device that would limit the system once the bottleneck and its ties did not."""
        return next(iter(self.ranked[1 + len(self.ties) :]), None)


def offered_load(device: Device) -> float:
    """Work arriving per server: above 1 where it is overloaded, and otherwise the utilization.

    A backlog that drains at the end of a log hides overload from A/T, so the time between arrivals is used.
    """
    mean, window_sums = device.mean, device.totals.overall
    if not mean.utilization >= _OVERLOADED:
        return mean.utilization
    rate = mean.arrival_rate * (1 - np.nan_to_num(divide(mean.drops, mean.arrivals)))
    if window_sums.sum("gap_count") >= _FEWEST_GAPS:
        rate = max(
            rate, rate * divide(window_sums.sum("gap_count"), window_sums.sum("gap")) / mean.arrival_rate
        )
    return float(np.fmax(rate * mean.service_time / device.servers, mean.utilization))


def capacity(measurement: Measurement) -> Capacity:
    """Apply the laws to the devices that do not overlap."""
    known = [device for device in measurement.distinct if device.mean.utilization > 0]
    by_demand = all(device.mean.demand > 0 for device in known)

    def load(device: Device) -> float:
        return device.mean.demand / device.servers if by_demand else device.mean.utilization

    ranked = sorted(known, key=lambda device: -load(device))
    top = ranked[0].mean.utilization if ranked else 0
    unranked = tuple(d for d in measurement.distinct if math.isnan(d.mean.utilization) and _may_reach(d, top))
    if not ranked:
        return Capacity((), (), unranked, math.nan, math.nan, peak(measurement, None), None)
    ties = tuple(device for device in ranked[1:] if load(device) >= (1 - TIE) * load(ranked[0]))
    ceiling = 1 / load(ranked[0]) if by_demand else math.nan
    throughput = measurement.system.mean.throughput
    headroom = ceiling / throughput - 1 if by_demand else 1 / top - 1
    if (offered := offered_load(ranked[0])) > max(top, 1):
        headroom = 1 / offered - 1
    busiest = max(
        filter(None, (peak(measurement, d) for d in ranked)), key=lambda p: p.utilization, default=None
    )
    closed = _closed(measurement, ranked) if by_demand else None
    return Capacity(tuple(ranked), ties, unranked, ceiling, headroom, busiest, closed)


def peak(measurement: Measurement, device: Device | None) -> Peak | None:
    """A device's busiest stretch: one window if their length was given, else enough not to be chance."""
    windows, jobs = measurement.windows, measurement.system.by_window.ratios()
    top, bottom = device.by_window.ratios()["utilization"] if device else jobs["throughput"]
    first, after = windows.shown, np.append(windows.shown[1:], len(windows))
    if measurement.options.window is None:
        counts = (each.totals.overall.sum("records") for each in (device, measurement.system) if each)
        records = min(filter(None, counts), default=0)
        run = math.ceil(JOBS_AT_THE_PEAK * len(windows) / records) if records else 1
        run = max(1, min(run, len(windows) // 4, int(LONGEST_PEAK / windows.length)))
        first = np.arange(len(windows) - run + 1)
        after = first + run

    def over_runs(values: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(values)])
        return running[after] - running[first]

    watched = over_runs(bottom)
    level = np.where(watched >= watched.max() / 2, divide(over_runs(top), watched), np.nan)
    if np.isnan(level).all():
        return None
    best = int(np.nanargmax(level))
    throughput, response = (
        float(divide(*map(over_runs, jobs[name]))[best]) for name in ("throughput", "response_time")
    )
    utilization = float(level[best]) if device else math.nan
    start, end = (windows.moment(windows.edges[edge[best]]) for edge in (first, after))
    name = device.name if device else None
    return Peak(start, end, name, utilization, throughput, response, float(divide(1, utilization)) - 1)


def _may_reach(device: Device, utilization: float) -> bool:
    """Whether a device with an unknown utilization could be that busy. It has at least one server."""
    mean = device.mean
    if device.servers == math.inf or not (mean.completions > 0 or mean.busy_time > 0 or mean.arrivals > 0):
        return False
    busy_servers = np.fmin(divide(mean.busy_time, mean.seconds), mean.in_system)
    fewest = np.nanmax([device.servers, device.setup.most_in_service, 1])
    return not busy_servers / fewest < (1 - TIE) * utilization


def _closed(measurement: Measurement, ranked: list[Device]) -> Closed | None:
    users, think_time = measurement.users, measurement.think_time
    if math.isnan(think_time) or measurement.hides_think_time:
        return None
    if math.isnan(users):
        jobs = measurement.system.mean
        users = jobs.throughput * (jobs.response_time + think_time)
    counted = [device for device in measurement.distinct if device.mean.demand > 0]
    servers = [device.servers if device in ranked else math.inf for device in counted]
    bounds = asymptotic_bounds([device.mean.demand for device in counted], servers, think_time)
    if math.isnan(users):
        return Closed(users, think_time, bounds.total_demand, bounds.knee, math.nan, math.nan)
    limits = float(bounds.throughput(users)), float(bounds.response_time(users))
    return Closed(users, think_time, bounds.total_demand, bounds.knee, *limits)
