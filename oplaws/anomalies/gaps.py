"""Time in which nothing was logged, and something should have been."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from oplaws.anomalies.cycles import NIGHT, clock, is_weekend
from oplaws.anomalies.events import Event, has, inflow, is_hardware
from oplaws.anomalies.outliers import most_incidents, over, runs, standing_out
from oplaws.arithmetic import divide
from oplaws.findings import Severity
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.units import DAY, HOUR, count, duration, number, percent

_FEWEST_MISSED = 30  # arrivals that the load on either side would have brought
_LEAD = 3.5  # over the arrivals missed in the log's other silences
_LONG_SECONDS, _LONG_SHARE = 60.0, 0.005  # a gap lasts for this long, or for this share of the period
_FLANK = 5  # windows
_SPELLS_APART = 600.0  # seconds
_MOSTLY, _NEARLY_ALL, _MUCH = 0.5, 0.8, 0.25  # shares of the period
_ROUND = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, HOUR, 2 * HOUR, 6 * HOUR, 12 * HOUR, DAY)


def logged_seconds(measurement: Measurement, shortest: float) -> np.ndarray:
    """Of each window, the time that is in no silence longer than `shortest`."""
    (start, end), windows = measurement.silences.T, measurement.windows
    return np.diff(windows.edges) - windows.spread(start, end, 1.0 * (end - start > shortest))[0]


def gaps(devices: Sequence[Device], measurement: Measurement) -> Iterator[Event]:
    """Of the whole log, and of single devices while the others went on."""
    silences = measurement.silences
    left_out = silences[:, 1] - silences[:, 0] > (measurement.options.max_gap or np.inf)
    if measurement.sample.labels.devices and measurement.options.max_gap is None:
        left_out = measurement.unwatched
        if left_out.any():
            sentence = (
                f"Nothing is logged in {_total(silences[left_out])} between files, or between the steps of a "
                "load test. The results leave that time out: to count it as idle, give a longer --max-gap"
            )
            yield _summary(silences[left_out], sentence, "info")
    elif left_out.any():
        sentence = f"--max-gap leaves out {_total(silences[left_out])} in which nothing was logged"
        yield _summary(silences[left_out], sentence, "info")
    if not measurement.sample.labels.devices and any(d.totals.overall.watched for d in measurement.devices):
        yield from _between_readings(silences[~left_out], measurement)
    elif not left_out.all():
        yield from _between_visits(silences[~left_out], measurement)
    alone = len(measurement.distinct) == 1 and measurement.sample.labels.devices
    services = [device for device in devices if not (alone or is_hardware(device))]
    found = [gap for device in services for gap in _at_device(device, measurement)]
    for gap in found:
        everywhere = sum(gap.overlap(other.start, other.end) > _MOSTLY for other in found) >= len(services)
        yield replace(gap, device=None) if everywhere else gap


def _between_readings(silences: np.ndarray, measurement: Measurement) -> Iterator[Event]:
    """Time that no counter covers is in no result, so it is only pointed out."""
    length = silences[:, 1] - silences[:, 0]
    long = silences[length >= max(_shortest(measurement), measurement.windows.length / 2)]
    if len(long) > most_incidents(len(measurement.windows)):
        yield _summary(long, f"No counter covers {_total(long)}, which the results leave out", "info")
        return
    for start, end in long:
        sentence = f"No counter covers {duration(end - start)}, which the results leave out"
        yield Event("gap", None, start, end, end - start, sentence)


def _between_visits(silences: np.ndarray, measurement: Measurement) -> Iterator[Event]:
    period, length = measurement.seconds.sum(), silences[:, 1] - silences[:, 0]
    arrivals, active = inflow(measurement.system).amount, logged_seconds(measurement, 0)
    unlogged = (silences[:, 0] <= 0) | (silences[:, 1] >= measurement.windows.end)
    routine = _is_routine(silences, measurement) & ~unlogged
    pace = divide(arrivals.sum(), active.sum())
    apart = (length >= _SPELLS_APART) & (length * pace >= _FEWEST_MISSED) & ~unlogged
    share, odd_share = length[apart].sum() / period, length[apart & ~routine].sum() / period
    if apart.sum() > 1 and (share >= _NEARLY_ALL or odd_share >= _MOSTLY):
        yield _summary(silences[apart], _understated(silences[apart], share), "warning")
        routine |= apart
    elif (nights := length[apart & routine].sum() / period) >= _MUCH:
        yield _summary(silences[apart & routine], _understated(silences[apart & routine], nights), "info")
    missed = _missed(silences, arrivals, active, measurement) * ~routine
    outstanding = _outstanding(missed * ~unlogged, measurement.system, measurement)
    for index in np.union1d(outstanding, np.flatnonzero(unlogged & (missed >= _FEWEST_MISSED))):
        if length[index] >= _shortest(measurement):
            cure = "narrow --from and --to" if unlogged[index] else f"give --max-gap {_below(length[index])}"
            sentence = (
                f"Nothing is logged for {duration(length[index])}, when the load nearby would have brought "
                f"{count(missed[index], 'arrival')}. It counts as idle time: to leave it out, {cure}"
            )
            yield Event("gap", None, silences[index, 0], silences[index, 1], length[index], sentence)


def _at_device(device: Device, measurement: Measurement) -> Iterator[Event]:
    flow, edges = inflow(device), measurement.windows.edges
    work = sum(device.by_window.series(name).amount for name in ("completions", "busy", "job_seconds"))
    idle = flow.amount + work < 1e-6
    spans = runs(idle)
    if not len(spans) or not (has(device, "arrivals") or has(device, "completions")):
        return
    active = logged_seconds(measurement, measurement.windows.length)
    if len(started := np.flatnonzero(inflow(measurement.system).amount)) and not device.totals.counted:
        active[started[-1] + 1 :] = 0  # the last jobs are draining
    silences = edges[spans]
    missed = _missed(silences, flow.amount, active * ~idle, measurement) * ~_is_routine(silences, measurement)
    missed *= over(active, spans) > 0.5 * over(np.diff(edges), spans)  # else the whole log is silent
    for index in _outstanding(missed, device, measurement):
        start, end = silences[index]
        sentence = (
            f"Nothing is logged at {device.name} for {duration(end - start)}, when its load nearby would "
            f"have brought {count(missed[index], 'visit')}"
        )
        yield Event("gap", device.name, start, end, end - start, sentence)


def _missed(
    silences: np.ndarray, arrivals: np.ndarray, active: np.ndarray, measurement: Measurement
) -> np.ndarray:
    """The arrivals that each silence would have held, at the lower of the rates before and after it."""
    first, last = np.searchsorted(measurement.windows.edges[1:-1], silences.T)
    flanks = np.column_stack([first - _FLANK, first + 1]), np.column_stack([last, last + _FLANK + 1])
    before, after = (divide(over(arrivals, f), over(active, f)) for f in np.clip(flanks, 0, len(active)))
    before[silences[:, 0] <= 0], after[silences[:, 1] >= measurement.windows.end] = np.nan, np.nan
    return np.nan_to_num(np.fmin(before, after)) * (silences[:, 1] - silences[:, 0])


def _outstanding(missed: np.ndarray, device: Device, measurement: Measurement) -> np.ndarray:
    """Where a log is sampled, it is the records that would have been kept that count."""
    weight = np.fmax(
        divide(device.totals.overall.sum("completions"), device.totals.overall.sum("records")), 1
    )
    return standing_out(missed / weight, _FEWEST_MISSED, most_incidents(len(measurement.windows)), lead=_LEAD)


def _is_routine(silences: np.ndarray, measurement: Measurement) -> np.ndarray:
    """Nights and weekends: silences that the nearest days repeat, or that no other day contradicts."""
    start, end = silences.T
    length, period = end - start, measurement.windows.end
    elapsed = np.repeat(np.concatenate([[0], np.cumsum(length)]), 2)[1:-1]
    shifted = np.clip(silences[None] + DAY * np.array([-2, -1, 1, 2])[:, None, None], 0, period)
    logged = np.diff(shifted)[..., 0].sum(axis=0)
    repeated = np.diff(np.interp(shifted, silences.ravel(), elapsed))[..., 0].sum(axis=0)
    night = np.where(logged > length / 2, repeated > logged / 2, (length >= NIGHT[0]) & (length <= NIGHT[1]))
    weekend = is_weekend(clock(measurement, (start + end) / 2)) & (length >= DAY) & (length <= 3 * DAY)
    return night | weekend


def _shortest(measurement: Measurement) -> float:
    return min(_LONG_SECONDS, _LONG_SHARE * measurement.windows.end)


def _understated(silences: np.ndarray, share: float) -> str:
    return (
        f"Nothing is logged in {_total(silences)}, {percent(share)} of the period. While the log is active, "
        f"utilization and throughput are {number(1 / max(1 - share, 1e-9))} times those shown: to leave the "
        f"silences out, give --max-gap {_below(np.diff(silences).min())}"
    )


def _summary(silences: np.ndarray, sentence: str, severity: Severity) -> Event:
    return Event("gap", None, silences[0, 0], silences[-1, 1], np.diff(silences).sum(), sentence, severity)


def _total(silences: np.ndarray) -> str:
    return f"{count(len(silences), 'gap')} of {duration(np.diff(silences).sum())} in all"


def _below(seconds: float) -> str:
    """A round duration shorter than this, as an option takes it."""
    value = max((each for each in _ROUND if each < seconds), default=seconds / 2)
    scale, unit = (HOUR, "h") if value >= HOUR else (60, "min") if value >= 60 else (1, "s")
    return f"{value / scale:.2g}{unit}"
