"""A model from a measurement."""

import math
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import numpy as np

from oplaws.errors import InputError, UnstableError
from oplaws.fitting.arrivals import ArrivalPattern, pattern_of
from oplaws.fitting.bursts import fit_bursts
from oplaws.fitting.caveats import caveats
from oplaws.fitting.evidence import Evidence, rounded
from oplaws.fitting.fitted import CLASS, MISFIT, Fitted
from oplaws.fitting.from_counters import counted_devices, counter_model, job_throughput
from oplaws.fitting.logged_jobs import LoggedJobs, logged_jobs_of
from oplaws.fitting.observing import observe
from oplaws.fitting.service_shape import shape
from oplaws.fitting.textbook_queue import shares_processor
from oplaws.measure.measurement import Measurement
from oplaws.models.latencies import MEAN, run, unknown_latency
from oplaws.models.model import ELSEWHERE, PS, Device, JobClass, Model
from oplaws.models.solution import solve_model
from oplaws.models.workload import stations
from oplaws.queueing.engine import Open


def fit_model(measurement: Measurement) -> Fitted:
    """One class of jobs, whose service times keep their shape and whose arrivals keep their bursts."""
    logged_jobs, counted = logged_jobs_of(measurement), counted_devices(measurement)
    if not (logged_jobs or counted):
        raise InputError(
            f"{measurement.sources[0].path}: no model can be fitted, since no request is logged from start "
            "to end in the period, and no device has both busy time and completions. Add a request log."
        )
    gaps, throughput = _gaps(measurement, logged_jobs), job_throughput(measurement, counted)
    pattern = pattern_of(gaps, measurement.system)
    jobs = _job_class(measurement, throughput, pattern, gaps)
    evidence = replace(observe(measurement, logged_jobs, throughput), arrivals=pattern.kind)
    if logged_jobs and (not counted or any(_is_a_queue(name, measurement) for name in logged_jobs.devices)):
        logged = [
            _from_visits(logged_jobs, index, measurement, evidence)
            for index in range(len(logged_jobs.devices))
        ]
        fitted = Fitted(Model((jobs,), _without_circles(logged)), evidence, arrivals=pattern)
        if not any(_has_only_a_mean(name, measurement) for name in logged_jobs.devices):
            steady = not len(gaps) or (pattern.kind in ("poisson", "unknown") and not pattern.rates)
            fitted = replace(fitted, logged_jobs=logged_jobs, gaps=None if steady else gaps)
    else:
        fitted = Fitted(counter_model(measurement, counted, jobs), evidence, arrivals=pattern)
    fitted = _as_fitted(fitted)
    if fitted.logged_jobs is None:
        fitted = _with_own_solution(fitted)
    elif len(gaps):
        fitted = _with_own_replay(fitted, fitted.logged_jobs, measurement)
    return replace(fitted, evidence=replace(fitted.evidence, notes=caveats(fitted, measurement)))


def can_be_fitted(measurement: Measurement) -> bool:
    """Whether `fit_model` would find anything to fit."""
    return bool(counted_devices(measurement) or logged_jobs_of(measurement))


def _is_a_queue(name: str, measurement: Measurement) -> bool:
    """Whether a device's own visits give it service times, and it has a number of servers to run out of."""
    if name == ELSEWHERE:
        return False
    device = measurement.device(name)
    return device.totals.service_source not in (None, "counters") and device.servers < math.inf


def _has_only_a_mean(name: str, measurement: Measurement) -> bool:
    """Whether a device's mean service time is known, and not that of each visit."""
    return name != ELSEWHERE and measurement.device(name).totals.service_source in ("estimated", "counters")


def _gaps(measurement: Measurement, logged_jobs: LoggedJobs | None) -> np.ndarray:
    """The times between jobs, or none where sampling or coarse stamps hide them."""
    if logged_jobs is None or (measurement.sample.visits.weight != 1).any():
        return np.empty(0)
    if any(device.setup.coarse for device in measurement.devices if device.name in logged_jobs.devices):
        return np.empty(0)
    gaps = measurement.sample.gaps(logged_jobs.arrival)
    return gaps[gaps <= (measurement.options.max_gap or math.inf)] if gaps.any() else np.empty(0)


def _job_class(
    measurement: Measurement, throughput: float, pattern: ArrivalPattern, gaps: np.ndarray
) -> JobClass:
    if measurement.users > 0 and measurement.think_time >= 0:
        return JobClass(
            CLASS, users=max(1, round(measurement.users)), think_time=rounded(measurement.think_time)
        )
    uneven = pattern.kind == "bursty" or (pattern.rates and pattern.kind != "unknown")
    return JobClass(
        CLASS,
        arrival_rate=rounded(throughput),
        arrival_scv=round(pattern.scv, 3) if pattern.kind == "regular" else 1.0,
        bursts=fit_bursts(gaps) if uneven else None,
    )


def _from_visits(logged_jobs: LoggedJobs, index: int, measurement: Measurement, evidence: Evidence) -> Device:
    name, observed = logged_jobs.devices[index], evidence.devices[logged_jobs.devices[index]]
    steps = logged_jobs.jobs.device == index
    work, visits = logged_jobs.jobs.work[steps], rounded(np.count_nonzero(steps) / len(logged_jobs.jobs))
    form = shape(work) if work.any() else ()
    if name == ELSEWHERE:
        return Device(name, rounded(work.mean()), visits, math.inf, service_shape=form)
    device = measurement.device(name)
    if _has_only_a_mean(name, measurement) and observed.service_time >= 0:
        return Device(
            name, rounded(observed.service_time), visits, device.servers if device.servers >= 1 else None
        )
    known = device.totals.service_source in ("logged", "recovered") and device.servers >= 1
    all_logged = measurement.sample.whole and logged_jobs.jobs.held is None
    return Device(
        name,
        rounded(observed.service_time if known and not all_logged else work.mean()),
        visits,
        device.servers if known else None,
        PS if shares_processor(device, measurement) else None,
        service_shape=form,
        calls=tuple(callee for callee in measurement.calls.get(name, ()) if callee in logged_jobs.devices),
    )


def _without_circles(devices: list[Device]) -> tuple[Device, ...]:
    try:
        TopologicalSorter({device.name: device.calls for device in devices}).prepare()
    except CycleError:
        return tuple(replace(device, calls=()) for device in devices)
    return tuple(devices)


def _as_fitted(fitted: Fitted) -> Fitted:
    """With the model's own figures among the evidence, so that edits to it show."""
    observed = {
        each.name: replace(
            fitted.observed(each.name),
            service_time=each.service_time_of(CLASS),
            visit_ratio=each.visits_of(CLASS),
        )
        for each in fitted.model.devices
    }
    return replace(fitted, evidence=replace(fitted.evidence, devices={**fitted.evidence.devices, **observed}))


def _with_own_replay(fitted: Fitted, logged_jobs: LoggedJobs, measurement: Measurement) -> Fitted:
    """With the latency that the model gives for the log's own arrivals and service times.

    Jobs that hold many servers are replayed only where logged waits show that they were taken in turn.
    """
    try:
        replay = run(stations(fitted.model), [Open(logged_jobs.jobs, logged_jobs.arrival)])
    except UnstableError:  # a job is wider than the cluster, or held workers deadlock
        return fitted
    latencies, logged = replay.latencies(len(logged_jobs.devices)), fitted.evidence.system.latency[MEAN]
    in_turn = (
        measurement.system.mean.waiting_time >= 0 and abs(latencies[0, MEAN] - logged) <= MISFIT * logged
    )
    if logged_jobs.jobs.held is not None and not in_turn:
        return fitted
    return replace(_with_latencies(fitted, latencies), replayable=True)


def _with_own_solution(fitted: Fitted) -> Fitted:
    """With the means that the model gives under the log's own load, where that is open and can be solved."""
    try:
        solution = solve_model(fitted.model)
    except UnstableError:
        return fitted
    if not solution.exact or fitted.model.classes[0].closed:
        return fitted
    latencies = unknown_latency(1 + len(solution.devices))
    means = [solution.classes[0].response_time, *(each.response_time for each in solution.devices)]
    latencies[:, MEAN] = np.array(means, float)
    return _with_latencies(fitted, latencies)


def _with_latencies(fitted: Fitted, latencies: np.ndarray) -> Fitted:
    """The first row is of whole jobs, and the others of the model's devices."""
    evidence = fitted.evidence
    devices = {
        each.name: replace(fitted.observed(each.name), replayed=row)
        for each, row in zip(fitted.model.devices, latencies[1:], strict=True)
    }
    system = replace(evidence.system, replayed=latencies[0])
    return replace(fitted, evidence=replace(evidence, system=system, devices={**evidence.devices, **devices}))
