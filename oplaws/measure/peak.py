"""The busiest stretch of a period."""

import math
from dataclasses import dataclass

import numpy as np

from oplaws.arithmetic import divide
from oplaws.measure.ceilings import load_by_window
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement

JOBS_AT_THE_PEAK = 400  # fewer, and the busiest stretch would be mostly chance
LONGEST_PEAK = 3600.0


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


def peak(measurement: Measurement, device: Device | None) -> Peak | None:
    """A device's busiest stretch: one window if their length was given, else enough not to be chance.

    Stretches that were watched for less than half as long as the others are passed over, unless the rest
    are all quieter than the mean.
    """
    windows, jobs = measurement.windows, measurement.system.by_window.ratios()
    top, bottom = load_by_window(device, measurement) if device else jobs["throughput"]
    first, after = windows.shown, np.append(windows.shown[1:], len(windows))
    if measurement.options.window is None:
        counts = (each.totals.overall.sum("records") for each in (device, measurement.system) if each)
        records = min(filter(None, counts), default=0)
        run = math.ceil(JOBS_AT_THE_PEAK * len(windows) / records) if records else 1
        run = max(1, min(run, len(windows) // 4, int(LONGEST_PEAK / windows.length)))
        first = np.arange(len(windows) - run + 1)
        after = first + run
    first, after = np.append(first, 0), np.append(after, len(windows))  # the last resort is all of the period

    def over_runs(values: np.ndarray) -> np.ndarray:
        running = np.concatenate([[0], np.cumsum(values)])
        return running[after] - running[first]

    watched = over_runs(bottom)
    level = divide(over_runs(top), watched)
    if np.isnan(level[-1]):
        return None
    busy = level >= level[-1] * (1 - 1e-9)
    best = len(level) - 1
    for least in (watched[:-1].max() / 2, watched[:-1].max() / 100):
        if (rows := np.flatnonzero((busy & (watched >= least))[:-1])).size:
            best = int(rows[np.argmax(level[rows])])
            break
    throughput, response = (
        float(divide(*map(over_runs, jobs[name]))[best]) for name in ("throughput", "response_time")
    )
    utilization = float(level[best]) if device else math.nan
    start, end = (windows.moment(windows.edges[edge[best]]) for edge in (first, after))
    name = device.name if device else None
    return Peak(start, end, name, utilization, throughput, response, float(divide(1, utilization)) - 1)
