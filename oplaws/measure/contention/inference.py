"""Each pool's inner resource and ceiling, from its log and the CPU counters beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oplaws.arithmetic import divide
from oplaws.measure.autoscaling import server_range
from oplaws.measure.contention import pools
from oplaws.measure.contention.candidates import Candidate, Candidates
from oplaws.measure.contention.from_means import from_means
from oplaws.measure.contention.from_visits import FEWEST_VISITS, from_visits
from oplaws.measure.contention.instruments import Logged, slowed_by_other_queues
from oplaws.measure.contention.levels import level_rates
from oplaws.measure.demands import does_other_work
from oplaws.measure.devices import Device
from oplaws.measure.sample import Sample
from oplaws.measure.service import population
from oplaws.queueing.sharing import Sharing
from oplaws.records import SYSTEM

LOOSEST = 2.5  # the highest plausible ceiling over the lowest, past which the log shows no ceiling
LIGHTER = 0.85  # of the heaviest level's load
COUNTER_ERROR = 0.07  # of a ceiling from CPU time, which other work and hyperthreads distort
_MOST_POOLS = 8  # those where requests spend the most time, which bounds the time taken
_LOWER, _STRETCHED = 0.95, 1.08  # the ceiling and the service time against the pool's own, to matter
_OUTSIDE_REQUESTS = 1.1  # CPU time over a request's whole work, past which it cannot be inside the pool
# Under a light load, several resources look like one tighter one. Below this utilization the interval grows,
# by these shares of the logarithm of the shortfall.
_WELL_LOADED, _DOWN, _UP = 0.55, 0.1, 0.45
_MOST_WIDENING = 0.3


@dataclass(frozen=True)
class Contention:
    """What a pool's log says of sharing. Rates are visits a second."""

    shared: Candidate | None  # the best model; None where no sharing shows that matters
    interval: tuple[float, float]  # of the ceiling, 90%; the upper end may be infinite
    extremes: tuple[Candidate, ...] = ()  # the plausible models that differ the most
    counted_by: str | None = None  # the CPU that is the inner resource
    queues: int = 1  # each with an inner resource of its own
    lighter: Candidate | None = None  # the best model without the heaviest load, where there were several
    from_visits: bool = False  # or else from means, where the log does not show which visits overlapped

    @property
    def shows_ceiling(self) -> bool:
        """Whether the load was heavy enough to give a point, and not only a lower bound."""
        return self.interval[1] <= LOOSEST * self.interval[0]

    def inner_utilization(self, throughput: float) -> float:
        """Of the inner resource."""
        shared = self.shared
        return throughput * shared.demand / (shared.sharing.units * self.queues) if shared else math.nan


def infer(system: Device, devices: Sequence[Device], sample: Sample) -> dict[str, Contention]:
    """By device. Whole requests have an entry too where they cross services whose servers are unknown."""
    timed = [d for d in devices if d.facts.kind in ("service", "client") and d.mean.response_time > 0]
    chosen = [d for d in timed if not (d.overlaps and d.facts.kind == "service") and d.servers != math.inf]
    chosen = sorted(chosen, key=lambda device: -np.nan_to_num(device.mean.in_system))[:_MOST_POOLS]
    if not len(sample.visits) and any(map(server_range, devices)):  # the load on each is not the whole load
        return {}
    cpu = (
        _tightest_cpu(devices, system) if len(timed) == 1 or any(d.is_whole_service for d in timed) else None
    )
    if SYSTEM in sample.labels.devices and not any(d.mean.utilization > 0 for d in devices):
        chosen.append(system)
    found = {device.name: _of_pool(device, sample, cpu) for device in chosen}
    return {name: each for name, each in found.items() if each}


def _tightest_cpu(devices: Sequence[Device], system: Device) -> Device | None:
    """Or any device that logs only its busy time, as a table's CPU does."""
    cpus = [
        d for d in devices if d.facts.kind in ("cpu", "core", "service") and math.isnan(d.mean.completions)
    ]
    cpus = [
        d for d in cpus if d.mean.utilization > 0 and d.mean.demand > 0 and not (d.overlaps or d.impossible)
    ]
    cpu = max(cpus, key=lambda each: each.mean.utilization, default=None)
    return None if cpu is None or does_other_work(cpu, system) else cpu


def _of_pool(device: Device, sample: Sample, cpu: Device | None) -> Contention | None:
    visits = sample.at(device.name)
    visits = visits[visits.whole]
    if pools.shows_overlaps(device, visits):
        return _from_visits(device, pools.logged_visits(device, visits), cpu)
    if device.totals.service_source == "estimated" or pools.makes_calls(device) or (visits.held > 1).any():
        return None
    alone = device.servers == device.instances and device.mean.service_time > 0
    tried = None if alone else from_means(*pools.window_means(device), device.instances)
    if tried is None or not tried.slowed:
        return None
    found = replace(
        _concluded(device, tried, device.mean.throughput, _busiest_rate(device)), queues=device.instances
    )
    is_the_cpu = cpu is not None and found.interval[1] >= _ceiling_of(cpu, device)
    return found if found.shared and not is_the_cpu else None


def _from_visits(device: Device, logged: Logged, cpu: Device | None) -> Contention | None:
    if np.count_nonzero(logged.used) < FEWEST_VISITS or logged.slots == 1:
        return None
    queues = device.instances
    if queues > 1 and slowed_by_other_queues(pools.thinned(logged)):
        logged, queues = replace(logged, queue=np.zeros_like(logged.queue), slots=logged.slots * queues), 1
    cores = max(int(cpu.servers / queues), 1) if cpu else 1
    tried, least = from_visits(pools.thinned(logged), queues, cores), _least_ceiling(logged, queues)
    if tried is None:
        unshown = Contention(None, (min(least, _pool_ceiling(device)), _pool_ceiling(device)))
        return None if cpu else replace(unshown, queues=queues)
    heaviest = float(np.nanmax(level_rates(logged.arrival, logged.level)))
    found = _checked_on_lighter_loads(_concluded(device, tried, least, heaviest), logged, queues)
    found = _with_cpu(found, tried, cpu, device, queues) if cpu else found
    extremes = tried.extremes(found.interval)
    return replace(found, extremes=extremes, queues=queues, from_visits=True)


def _concluded(device: Device, tried: Candidates, least: float, heaviest: float) -> Contention:
    """The likeliest model if it differs from independent servers, and the ceilings that are not ruled out."""
    best, pool, (low, high) = tried.likeliest(), _pool_ceiling(device), tried.plausible_ceilings()
    matters = best.ceiling < _LOWER * pool or tried.work[0] > _STRETCHED * best.work
    margin = math.exp(tried.model_error)
    if not (tried.slowed and matters):
        return Contention(None, (min(max(low / margin, least / margin), pool), pool))
    low, high = max(min(low, best.ceiling), min(least, best.ceiling)), max(high, best.ceiling)
    further = max(math.log(_WELL_LOADED * best.ceiling / heaviest), 0)
    interval = low / margin / math.exp(_DOWN * further), high * margin * math.exp(_UP * further)
    return Contention(best, interval, tried.extremes(interval))


def _checked_on_lighter_loads(found: Contention, logged: Logged, queues: int) -> Contention:
    """Where the lighter loads alone point to another ceiling, the next heavier load may do so again."""
    lighter = logged.used & (logged.load < LIGHTER * np.nanmax(logged.load))
    light = from_visits(pools.thinned(replace(logged, used=lighter)), queues) if found.shared else None
    if found.shared is None or light is None:
        return found
    best = light.likeliest() if light.slowed else light[0]
    low, high = light.plausible_ceilings()
    missed = math.log(max(low / found.shared.ceiling, found.shared.ceiling / high, 1))
    margin = math.exp(min(missed, _MOST_WIDENING))
    return replace(found, interval=(found.interval[0] / margin, found.interval[1] * margin), lighter=best)


def _with_cpu(found: Contention, tried: Candidates, cpu: Device, device: Device, queues: int) -> Contention:
    """The CPU is the inner resource, unless the log shows a tighter one."""
    limit, margin = _ceiling_of(cpu, device), math.exp(COUNTER_ERROR)
    if found.shared and found.interval[1] < limit:
        return found
    for units in np.unique(tried.units[tried.units <= max(cpu.servers / queues, 1)])[::-1]:
        rows = np.flatnonzero((tried.units == units) & (tried.share > 0))
        distance = np.abs(np.log(tried.share[rows] * tried.work[rows] * limit / (units * queues)))
        near = rows[distance <= distance.min() + 0.015]
        nearest = tried[near[np.argmin(tried.misfit[near])]]
        if (share := units * queues / limit / nearest.work) <= _OUTSIDE_REQUESTS:
            sharing = Sharing(min(share, 1.0), int(units), nearest.sharing.in_turn * tried.slowed)
            ceiling = min(sharing.top_speed(device.servers / queues) * queues / nearest.work, limit)
            low = min(ceiling / margin, found.shared.ceiling if found.shared else found.interval[0])
            shared = Candidate(sharing, nearest.work, ceiling)
            return replace(found, shared=shared, interval=(low, ceiling * margin), counted_by=cpu.name)
    return found


def _busiest_rate(device: Device) -> float:
    return (
        float(np.nanquantile(divide(*device.by_window.ratios()["throughput"]), 0.9)) or device.mean.throughput
    )


def _ceiling_of(cpu: Device, device: Device) -> float:
    return cpu.servers / cpu.mean.demand * float(np.nan_to_num(device.mean.visit_ratio, nan=1))


def _pool_ceiling(device: Device) -> float:
    """Were its servers independent. Infinite where their number or their service time is unknown."""
    known = device.servers > 0 and device.mean.service_time > 0
    return device.servers / device.mean.service_time if known else math.inf


def _least_ceiling(logged: Logged, queues: int) -> float:
    """Nothing inside a queue is busy while it is empty, so its ceiling is at least X / P(n > 0)."""
    occupied = 0.0
    for rows in logged.queues:
        times, present = population(logged.start[rows], logged.end[rows])
        occupied += float(np.diff(times) @ (present[:-1] > 0))
    return len(logged.start) * queues / occupied if occupied else math.inf
