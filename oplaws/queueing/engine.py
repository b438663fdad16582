"""Replay: what happens to given jobs at given devices. Nothing here is random.

A simulation is a replay of jobs that were drawn beforehand. Times are in seconds. numba loads on first use.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from oplaws.errors import UnstableError, UsageError
from oplaws.queueing.stations import Station, lay_out_queues

AT_ONCE, IN_ORDER = 0, -1  # a step begins with its caller's first call, or after the call before it


class DeadlockError(UnstableError):
    """Jobs hold servers while they wait for servers that the others hold."""


@dataclass(frozen=True)
class Jobs:
    """Jobs as runs of steps: job j takes steps `offsets[j]` up to `offsets[j + 1]`.

    The steps up to a step's `until` are its calls, which it makes once its own work is done. The calls of one
    caller, and a job's outermost steps, come one after another unless `after` says otherwise.
    """

    offsets: np.ndarray
    device: np.ndarray  # an index into the stations
    work: np.ndarray  # seconds, with its servers to itself
    held: np.ndarray | None = None  # servers that the step needs at once; None: one
    until: np.ndarray | None = None  # the last step through which it keeps them; None: itself
    after: np.ndarray | None = None  # how many steps back the one is that it follows; or AT_ONCE, or IN_ORDER

    def __len__(self) -> int:
        return len(self.offsets) - 1


@dataclass(frozen=True)
class Open:
    """Jobs that arrive at given times, which need not be in order."""

    jobs: Jobs
    arrivals: np.ndarray


@dataclass(frozen=True)
class Closed:
    """Users who, from time 0, each take the next job, wait for its think time, and then send it."""

    jobs: Jobs
    users: int
    think_times: np.ndarray  # one for each job


@dataclass(frozen=True)
class Timeline:
    """What happened, for the sources' jobs and steps laid end to end. Times are NaN where a job never came.

    A step completes when it gives up its servers. Its `busy` is the server-seconds of its own work.
    """

    steps: np.ndarray  # with the fields job, device, arrival, start, completion and busy
    jobs: np.ndarray  # with the fields source, arrival and completion
    exhausted: float  # when a user first found no job left, after which the load is too light; else infinite


def replay_queue(arrivals: ArrayLike, services: ArrayLike, servers: float = 1) -> np.ndarray:
    """When each job starts service at one first-come-first-served queue. Arrivals are in order of time."""
    from oplaws.queueing import kernels

    arrivals, services = (np.require(each, np.float64, ["C", "W"]) for each in (arrivals, services))
    if arrivals.ndim != 1 or arrivals.shape != services.shape:
        raise UsageError("Give one service time for each arrival.")
    if not ((arrivals[1:] >= arrivals[:-1]).all() and (services >= 0).all()):
        raise UsageError("Give arrivals in order of time and service times of 0 or more, with no NaN.")
    if not (servers == math.inf or (servers >= 1 and servers % 1 == 0)):
        raise UsageError(f"{servers!r} is not a number of servers.")
    if servers >= len(arrivals):
        return arrivals.copy()
    return kernels.queue_starts(arrivals, services, int(servers))


def replay(
    stations: Sequence[Station],
    sources: Sequence[Open | Closed],
    horizon: float = math.inf,
    limit: int | None = None,
) -> Timeline:
    """Run jobs through a network. None arrives after `horizon` or beyond `limit`; the rest complete."""
    from oplaws.queueing import kernels

    steps, jobs, pools = _lay_out(sources)
    _check_steps(stations, steps, jobs)
    thinkers = int(pools["users"].sum())
    station = steps["device"].copy()
    devices, owners, tables = lay_out_queues(stations, steps, thinkers)
    heaps = np.empty(thinkers + len(steps), kernels.DUE)
    changes = [(time, index, speed) for index, own in enumerate(owners) for time, speed in own.speeds]
    schedule = np.array([*sorted(changes, key=lambda change: change[0]), (math.inf, 0, 1)], kernels.CHANGE)
    most = len(jobs) + 1 if limit is None else int(limit)
    opens = _arrival_order(sources)
    kernels.link(steps, jobs)
    exhausted = kernels.run(devices, steps, jobs, pools, heaps, tables, opens, schedule, float(horizon), most)
    steps["device"] = station
    if stuck := {
        own.name: 0 for own, head in zip(owners, devices["head"], strict=True) if head != kernels.NONE
    }:
        raise DeadlockError(
            f"Deadlock at {', '.join(stuck)}: every server is held by a job that waits for another server. "
            "Add servers there, or lower the load."
        )
    return Timeline(steps, jobs, exhausted)


def _lay_out(sources: Sequence[Open | Closed]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernel's records of the steps, the jobs and the pools of closed jobs."""
    from oplaws.queueing.kernels import JOB, NONE, POOL, STEP

    nan = math.nan
    steps = np.array([(0, 1, nan, nan, nan, nan, 0, 0, 0, IN_ORDER, *[NONE] * 5, 0)], STEP)
    steps = steps.repeat(sum(len(source.jobs.work) for source in sources))
    jobs = np.array([(0, nan, nan, 0, 0, 0, NONE, 0)], JOB).repeat(
        sum(len(source.jobs) for source in sources)
    )
    pools = np.zeros(len(sources), POOL)
    first_step = first_job = 0
    for index, source in enumerate(sources):
        given, count = source.jobs, len(source.jobs.work)
        if given.offsets[0] != 0 or given.offsets[-1] != count:
            raise UsageError("The offsets of the jobs must run from 0 to the number of steps.")
        own_steps, own_jobs = steps[first_step : first_step + count], jobs[first_job : first_job + len(given)]
        own_steps["device"], own_steps["work"] = given.device, given.work
        own_steps["job"] = np.repeat(first_job + np.arange(len(given)), np.diff(given.offsets))
        own_steps["until"] = first_step + (np.arange(count) if given.until is None else given.until)
        if given.held is not None:
            own_steps["held"] = given.held
        if given.after is not None:
            own_steps["after"] = given.after
        own_jobs["source"] = index
        own_jobs["first"], own_jobs["end"] = first_step + given.offsets[:-1], first_step + given.offsets[1:]
        if isinstance(source, Closed) and source.users:
            if not 0 < source.users <= len(given) or not (source.think_times >= 0).all():
                raise UsageError("Give at least one job for each user, and think times of 0 or more.")
            own_jobs["think_time"] = source.think_times
            pools[index] = source.users, first_job, first_job + len(given)
        first_step, first_job = first_step + count, first_job + len(given)
    return steps, jobs, pools


def _check_steps(stations: Sequence[Station], steps: np.ndarray, jobs: np.ndarray) -> None:
    """Compiled code checks no index, so nothing may point outside its array."""
    if not stations or ((steps["device"] < 0) | (steps["device"] >= len(stations))).any():
        raise UsageError("Every step must name one of the stations.")
    if ((steps["until"] < np.arange(len(steps))) | (steps["until"] >= jobs["end"][steps["job"]])).any():
        raise UsageError("A step can keep its servers only until a later step of the same job.")
    if (np.arange(len(steps)) - steps["after"] < jobs["first"][steps["job"]]).any():
        raise UsageError("A step can follow only an earlier step of the same job.")
    if not ((steps["work"] >= 0) & (steps["work"] < math.inf) & (steps["held"] > 0)).all():
        raise UsageError("Every step needs finite work of 0 or more, and must hold more than 0 servers.")


def _arrival_order(sources: Sequence[Open | Closed]) -> np.ndarray:
    """Each open job's arrival and number in order of time, and then an arrival that never comes."""
    from oplaws.queueing.kernels import DUE

    times, numbers, first = [np.array([math.inf])], [np.array([0])], 0
    for source in sources:
        if isinstance(source, Open):
            if len(source.arrivals) != len(source.jobs) or not np.isfinite(source.arrivals).all():
                raise UsageError("Give one finite arrival time for each open job.")
            times.append(source.arrivals)
            numbers.append(first + np.arange(len(source.jobs)))
        first += len(source.jobs)
    arrivals = np.concatenate(times)
    order = np.argsort(arrivals, kind="stable")
    opens = np.empty(len(order), DUE)
    opens["key"], opens["item"] = arrivals[order], np.concatenate(numbers)[order]
    return opens
