"""The model behind a report's predictions, which is fitted to the period's busy hours."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oplaws.diagnose.bottleneck import SATURATED
from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.errors import InputError
from oplaws.fitting.caveats import LOAD_CHANGED
from oplaws.fitting.fitted import Fitted
from oplaws.fitting.from_metrics import fit_service
from oplaws.measure.ceilings import ceilings
from oplaws.measure.measurement import Measurement
from oplaws.models.change import Change, total_users
from oplaws.models.latencies import MEAN
from oplaws.prediction.outcome import Outcome, predict_at
from oplaws.reporting.periods import Part, Periods
from oplaws.units import HOUR, NANOSECONDS, duration

EFFORT = 0.15  # of a full prediction's simulation, since a report makes a dozen
BUSY_SECONDS = 3 * HOUR
ENOUGH_REQUESTS = 3000
FEWEST_REQUESTS = 50  # under which nothing is predicted
_FEWEST_IN_AN_HOUR = 20  # arrivals; with fewer, longer stretches are evened out
_BUSY_HOUR = 0.9  # the share of hours that are quieter
_MISFIT = 1.5  # times the measured latency, either way


@dataclass(frozen=True)
class Busy:
    """A model of a steady load, the stretch that it was fitted to, and its prediction for the busy hours."""

    measurement: Measurement
    fitted: Fitted
    load: float | None  # of the busy hours, as a multiple of the stretch's, where they differ
    outcome: Outcome
    misfit: str | None  # why its latencies are not to be trusted


def fit_busy(diagnosis: Diagnosis, periods: Periods) -> Busy | None:
    """None where the logs support no model. One fitted to a whole week would blend nights with peaks."""
    measurement = diagnosis.measurement
    limit = diagnosis.capacity
    if (
        limit.scaling
        or limit.withheld in ("mostly_failed", "partial_log")
        or not (limit.limit or limit.interval)
    ):
        return None
    if not measurement.system.mean.completions >= FEWEST_REQUESTS:
        return None
    try:
        if part := _busiest(diagnosis):
            measurement = periods.between(*part.span)
        fitted = fit_service(measurement)
        outcome = predict_at(fitted, Change(), EFFORT, interval=False)
    except InputError:
        return None
    return _without_nights(Busy(measurement, fitted, None, outcome, _misfit(measurement, outcome)))


def _misfit(measurement: Measurement, outcome: Outcome) -> str | None:
    measured, modelled = measurement.system.mean.response_time, outcome.latency[MEAN]
    if outcome.stable and math.isnan(modelled):
        return "its jobs hold many servers, and their waits depend on a scheduler that is not modelled"
    if outcome.stable is False and not any(each.utilization >= SATURATED for each in ceilings(measurement)):
        return "the model saturates under a load that the system took"
    if modelled > measured * _MISFIT or measured > modelled * _MISFIT:
        return f"the model gives a mean of {duration(modelled)}, against {duration(measured)} measured"
    return None


def _without_nights(busy: Busy) -> Busy:
    """A sparse log needs days to give enough requests. Even out its hours, keeping their bursts."""
    fitted, gaps = busy.fitted, busy.fitted.gaps
    if gaps is None or busy.measurement.windows.end < 2 * BUSY_SECONDS or total_users(fitted.model):
        return busy
    times = np.cumsum(gaps)
    step = max(HOUR, _FEWEST_IN_AN_HOUR * float(np.median(gaps)))
    edges = np.arange(0, times[-1] + step, step)
    arrived = np.searchsorted(times, edges)
    notes = tuple(note for note in fitted.evidence.notes if not note.startswith(LOAD_CHANGED))
    fitted = replace(
        fitted,
        gaps=np.diff(np.interp(times, edges, arrived)) * gaps.mean(),
        arrivals=replace(fitted.arrivals, rates=None),
        evidence=replace(fitted.evidence, notes=notes),
    )
    load = max(float(np.quantile(np.diff(arrived), _BUSY_HOUR) / step * gaps.mean()), 1)
    outcome = predict_at(fitted, Change(load=load), EFFORT, interval=False)
    return replace(busy, fitted=fitted, load=load, outcome=outcome)


def _busiest(diagnosis: Diagnosis) -> Part | None:
    """The hours with the most requests and no anomaly, at the newest level; None for all of the period."""
    measurement, windows = diagnosis.measurement, diagnosis.measurement.windows
    requests = measurement.system.by_window.series("completions").amount
    run = math.ceil(max(BUSY_SECONDS / windows.length, ENOUGH_REQUESTS / requests.mean()))
    since = int(np.argmax(diagnosis.current.seconds > 0)) if diagnosis.new_level else 0
    if run > (len(windows) - since) / 2:
        return Part(measurement, since, len(windows)) if since else None
    odd = np.zeros(len(windows), bool)
    for finding in diagnosis.findings:
        if finding.start is not None and finding.end is not None:
            start, end = ((moment - windows.origin) / NANOSECONDS for moment in (finding.start, finding.end))
            odd |= (windows.edges[1:] > start) & (windows.edges[:-1] < end)
    requests, odd = requests[since:], odd[since:]
    totals, spoilt = (np.convolve(values, np.ones(run), "valid") for values in (requests, odd))
    first = since + int(np.argmax(totals if spoilt.all() else np.where(spoilt, -1, totals)))
    return Part(measurement, first, first + run)
