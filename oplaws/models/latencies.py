"""Running jobs through a model's devices, and the latencies that come of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oplaws.queueing.engine import Closed, Open, replay, replay_queue
from oplaws.queueing.stations import Station

STATISTICS = ("mean", "p50", "p95", "p99")
MEAN = 0


def unknown_latency(*shape: int) -> np.ndarray:
    """NaN for each of the STATISTICS, in rows of that shape."""
    return np.full((*shape, len(STATISTICS)), np.nan)


def latency(responses: np.ndarray) -> np.ndarray:
    """Each of the STATISTICS, in seconds."""
    if not len(responses):
        return unknown_latency()
    return np.array([responses.mean(), *np.quantile(responses, (0.5, 0.95, 0.99))])


@dataclass(frozen=True)
class Run:
    """The response times of jobs and of their steps. NaN marks those that were left out."""

    response: np.ndarray
    step_device: np.ndarray
    step_response: np.ndarray
    step_wait: np.ndarray
    throughput: float

    def wait_at(self, device: int) -> float:
        """The mean wait for a server there."""
        waits = self.step_wait[(self.step_device == device) & ~np.isnan(self.step_response)]
        return float(waits.mean()) if len(waits) else math.nan

    def service_at(self, device: int) -> float:
        """The mean time in service there."""
        times = (self.step_response - self.step_wait)[self.step_device == device]
        return float(np.nanmean(times)) if np.isfinite(times).any() else math.nan

    def latencies(self, devices: int) -> np.ndarray:
        """A row of STATISTICS for whole jobs, and then one for each device."""
        jobs = latency(self.response[~np.isnan(self.response)])
        if devices == 1 and len(self.response) == len(self.step_response):
            return np.array([jobs, jobs])
        counted = np.flatnonzero(~np.isnan(self.step_response))
        device = self.step_device[counted].astype(np.int16 if devices < 2**15 else np.int32)
        responses = self.step_response[counted[np.argsort(device, kind="stable")]]
        ends = np.cumsum(np.bincount(device, minlength=devices))
        return np.array([jobs, *map(latency, np.split(responses, ends[:-1]))])


def is_one_queue(stations: Sequence[Station], sources: Sequence[Open | Closed]) -> bool:
    """Whether the engine's fast path will do, which runs more than ten times as many jobs a second."""
    jobs = sources[0].jobs
    simple = len(stations) == len(sources) == 1 and isinstance(sources[0], Open)
    simple = simple and not (stations[0].shared or stations[0].total_speeds or stations[0].queues > 1)
    return simple and jobs.held is None and bool((np.diff(jobs.offsets) == 1).all())


def run(stations: Sequence[Station], sources: Sequence[Open | Closed], warm_up: float = 0.0) -> Run:
    """Replay, leaving out the first `warm_up` share of the time, and any after users ran out of jobs."""
    source = sources[0]
    if isinstance(source, Open) and is_one_queue(stations, sources):
        arrival, work = source.arrivals, source.jobs.work
        wait = replay_queue(arrival, work, stations[0].servers) - arrival
        response = wait + work
        device, job, end = source.jobs.device, None, arrival[-1]
    else:
        timeline = replay(stations, sources)
        arrival, steps = timeline.jobs["arrival"], timeline.steps
        response, device, job = timeline.jobs["completion"] - arrival, steps["device"], steps["job"]
        wait = steps["start"] - steps["arrival"]
        opens = [each.arrivals[-1] for each in sources if isinstance(each, Open) and len(each.arrivals)]
        end = min(timeline.exhausted, max(opens, default=math.inf), np.nanmax(arrival))
    start = np.nanmin(arrival) + warm_up * (end - np.nanmin(arrival))
    counted = (arrival >= start) & (arrival <= end)
    response = np.where(counted, response, np.nan)
    step_response = (
        response if job is None else np.where(counted[job], steps["completion"] - steps["arrival"], np.nan)
    )
    return Run(response, device, step_response, wait, np.count_nonzero(counted) / max(end - start, 1e-300))
