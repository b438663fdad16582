"""What is usual for the hour and the weekday, in a log of several days. Medians keep incidents out of it."""

from dataclasses import dataclass

import numpy as np

from oplaws.arithmetic import divide
from oplaws.forecast.peaks import local_times
from oplaws.measure.measurement import Measurement
from oplaws.units import DAY

FEWEST_DAYS = 4
_MONDAY, _SATURDAY = 4, 5  # the first Monday's number of days since the epoch; and a weekday
_WEEKS = 4  # for each weekday to have a shape of its own
_REPEATS = 3  # days, for their median to be trusted
_NEAREST = 5  # working days, against which a day's mean is set
_BUSIEST_WEEKEND = 1.5  # times a working day, where there is no other weekend to compare with
_WHOLE = 0.6  # of a day, for it to count


@dataclass(frozen=True)
class Season:
    """For each window, the usual level as a share of a working day's mean.

    `low` and `high` allow for a recurring event, such as a nightly job, that comes a window early or late.
    """

    usual: np.ndarray
    low: np.ndarray
    high: np.ndarray


def has_seasons(measurement: Measurement) -> bool:
    """Whether the log has enough days to compare, in windows that can show them."""
    windows = measurement.windows
    timed = measurement.facts.clock != "none"
    return timed and windows.length <= DAY and windows.end >= FEWEST_DAYS * max(DAY, 6 * windows.length)


def season(values: np.ndarray, measurement: Measurement) -> Season:
    """From a value for each window, or NaN. Flat where the log is too short to tell."""
    if not has_seasons(measurement):
        return Season(*np.ones((3, len(values))))
    day, second = local_times(measurement)
    slots = min(round(DAY / measurement.windows.length), 24)
    row, slot = day - day.min(), second * slots // DAY
    weekdays = (np.arange(day.min(), day.max() + 1) - _MONDAY) % 7
    cells, seen, size = row * slots + slot, np.isfinite(values), len(weekdays) * slots
    table = divide(np.bincount(cells[seen], values[seen], size), np.bincount(cells[seen], minlength=size))
    table = table.reshape(-1, slots)
    logged = np.isfinite(table).sum(axis=1)
    whole = logged >= _WHOLE * np.quantile(logged, 0.75)
    means = np.where(whole, divide(np.nansum(table, axis=1), logged), np.nan)
    shapes = _shapes(divide(table, means[:, None]), weekdays)
    usual, *others = (each[weekdays[row], slot] * _factors(means, weekdays)[weekdays[row]] for each in shapes)
    near = [usual, *others, *([np.roll(usual, 1), np.roll(usual, -1)] if slots > 6 else [])]
    return Season(usual, np.fmin.reduce(near), np.fmax.reduce(near))


def median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of the values that are known; NaN where none is."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered, known = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, np.concatenate([(known - 1) // 2, known // 2]), 0).mean(axis=0)


def running_median(values: np.ndarray, windows: int) -> np.ndarray:
    """Of the known values among that many around each, or at an end among the first or last so many."""
    import pandas as pd

    windows = min(windows, len(values))
    trailing = pd.Series(values).rolling(windows, min_periods=1).median().to_numpy()
    return trailing[np.clip(np.arange(len(values)) + windows // 2, windows - 1, len(values) - 1)]


def _shapes(shares: np.ndarray, weekdays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each weekday; and the same, but with every day's shape where too few days are alike."""
    known, overall = np.isfinite(shares).any(axis=1), median(shares)
    shapes, fallbacks = [], []
    for weekday in range(7):
        alike = known & (weekdays == weekday)
        if alike.sum() < _WEEKS:
            alike = known & ((weekdays >= _SATURDAY) == (weekday >= _SATURDAY))
        shapes.append(median(shares[alike]) if alike.any() else overall)
        fallbacks.append(shapes[-1] if alike.sum() >= _REPEATS else overall)
    return np.array(shapes), np.array(fallbacks)


def _factors(means: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """Each weekday's mean over that of the working days near it. One week shows only its weekend."""
    working = np.flatnonzero((weekdays < _SATURDAY) & (means > 0))
    if not len(working):
        return np.ones(7)
    nearest = np.minimum(np.searchsorted(working, np.arange(len(means))), len(working) - 1)
    ratios, factors = means / running_median(means[working], _NEAREST)[nearest], np.ones(7)
    for weekday in range(7):
        own = ratios[(weekdays == weekday) & np.isfinite(ratios)]
        if len(own) >= 2:
            factors[weekday] = np.median(own if len(own) >= _REPEATS else [*own, 1])
        elif weekday >= _SATURDAY:
            factors[weekday] = min(own[0], _BUSIEST_WEEKEND) if len(own) else np.nan
    return factors
