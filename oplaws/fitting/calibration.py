"""What a model gives under its log's own load, so that predictions can be corrected by what it misses."""

from dataclasses import replace

import numpy as np

from oplaws.errors import UnstableError
from oplaws.fitting.fitted import MISFIT, Fitted
from oplaws.fitting.logged_jobs import LoggedJobs
from oplaws.fitting.replications import Replications
from oplaws.measure.measurement import Measurement
from oplaws.models.change import Change
from oplaws.models.latencies import MEAN, run, unknown_latency
from oplaws.models.solution import solve_model
from oplaws.queueing.engine import Open

_EFFORT = 0.15


def calibrated(fitted: Fitted, measurement: Measurement, arrivals_logged: bool) -> Fitted:
    """By a replay of the log where it has every arrival, and else by a simulation at its rate."""
    try:
        if fitted.logged_jobs and arrivals_logged:
            return _replayed(fitted, fitted.logged_jobs, measurement)
        return _simulated(fitted)
    except (
        UnstableError
    ):  # the model is overloaded, a job is wider than the cluster, or held workers deadlock
        return fitted


def for_a_file(fitted: Fitted) -> Fitted:
    """A file draws its jobs. Where logged calls overlap, drawn ones need a calibration of their own."""
    if fitted.logged_jobs is None or fitted.logged_jobs.jobs.after is None:
        return fitted
    try:
        drawn = _simulated(replace(fitted, logged_jobs=None)).evidence.system.replayed
    except UnstableError:
        return fitted
    system = replace(fitted.evidence.system, simulated=drawn)
    return replace(fitted, evidence=replace(fitted.evidence, system=system))


def _replayed(fitted: Fitted, logged: LoggedJobs, measurement: Measurement) -> Fitted:
    """Jobs that hold many servers are replayed only where logged waits show that they were taken in turn."""
    latencies = run(fitted.stations(fitted.model), [Open(logged.jobs, logged.arrival)]).latencies(
        len(logged.devices)
    )
    mean = fitted.evidence.system.latency[MEAN]
    in_turn = measurement.system.mean.waiting_time >= 0 and abs(latencies[0, MEAN] - mean) <= MISFIT * mean
    if logged.jobs.held is not None and not in_turn:
        return fitted
    return replace(_with_latencies(fitted, latencies), replayable=True)


def _simulated(fitted: Fitted) -> Fitted:
    """The means are solved where that is exact. Only a log with percentiles needs a simulation then."""
    if fitted.unmodelled:
        return fitted
    solution, closed = solve_model(fitted.model), fitted.model.classes[0].closed
    exact = solution.exact and fitted.logged_jobs is None
    if exact and np.isnan(fitted.evidence.system.latency[MEAN + 1 :]).all():
        latencies = unknown_latency(1 + len(solution.devices))
        means = [solution.classes[0].response_time, *(each.response_time for each in solution.devices)]
        latencies[:, MEAN] = np.array(means, float)
        return fitted if closed else _with_latencies(fitted, latencies)
    return _with_latencies(fitted, Replications(fitted, Change(), _EFFORT).steady_state().latencies)


def _with_latencies(fitted: Fitted, latencies: np.ndarray) -> Fitted:
    """The first row is of whole jobs, and the others of the model's devices."""
    evidence = fitted.evidence
    devices = {
        each.name: replace(fitted.observed(each.name), replayed=row)
        for each, row in zip(fitted.model.devices, latencies[1:], strict=True)
    }
    system = replace(evidence.system, replayed=latencies[0])
    return replace(fitted, evidence=replace(evidence, system=system, devices={**evidence.devices, **devices}))
