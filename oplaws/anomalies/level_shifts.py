"""The moments at which a quantity moved to another level and stayed there for days."""

from dataclasses import dataclass, replace

import numpy as np

from oplaws.anomalies.episodes import SMALLEST_CHANGE
from oplaws.anomalies.outliers import runs
from oplaws.anomalies.seasonal import Season, median, running_median
from oplaws.anomalies.signals import noise
from oplaws.arithmetic import divide
from oplaws.forecast.interventions import NORMAL_MAD
from oplaws.units import DAY

_FEWEST_WINDOWS = 7  # on each side
_LASTING = 3  # times as many windows stay at the new level, unless the log ends first
_EARLIER = 10  # times as many show whether the change only ends a short spell, such as a holiday
_SURE = 5.0  # standard deviations of the change from one day to the next
_ACTIVE = 0.25  # of a day's mean: quieter hours say little of the level
_FLOOR = 0.05  # of the mean, added so that a level of nothing has a logarithm
_MEDIAN_ERROR = 1.25  # a median's standard error over a mean's


@dataclass(frozen=True)
class Shift:
    """The windows at a new level, and the level of a working day before them and in them."""

    first: int
    end: int  # the window in which it came back or shifted again, or else the number of windows
    before: float
    after: float
    came_back: bool


def level_shifts(values: np.ndarray, season: Season, length: float) -> list[Shift]:
    """In order of time, from a value for each window of that length, or NaN.

    The median of the day after is set against that of the day before, and against the log's other days.
    """
    seen = np.flatnonzero(np.isfinite(values) & (season.usual >= _ACTIVE))
    span = max(_FEWEST_WINDOWS, round(DAY / length * len(seen) / len(values)))
    if len(seen) < 3 * span or not values[seen].any():
        return []
    levels = divide(values, season.usual)[seen]
    logs = np.log(levels + _FLOOR * levels.mean())
    medians = running_median(logs, span)[(span - 1) // 2 : len(logs) - span // 2]  # of each run of `span`
    changes = medians[span:] - medians[:-span]
    chance = _MEDIAN_ERROR * np.sqrt(2 * noise(logs, np.ones(len(logs))) / span)
    least = max(_SURE * _ordinary(np.abs(changes), span), _SURE * chance, np.log(SMALLEST_CHANGE) / 2)
    found: dict[int, Shift] = {}
    for sign in (1, -1):
        for start, end in runs(sign * changes >= least):
            peak = start + int(np.argmax(sign * changes[start:end]))
            middle = (medians[peak] + medians[peak + span]) / 2
            edge = (
                peak + 1 + int(np.argmin(np.cumsum(np.sign(sign * (logs[peak : peak + 2 * span] - middle)))))
            )
            sides = levels[max(edge - _LASTING * span, 0) : edge], levels[edge : edge + _LASTING * span]
            before, after = (float(median(side)) for side in sides)
            earlier = float(median(levels[max(edge - _EARLIER * span, 0) : edge]))
            clear = all(_exceeds(*(after, old)[::sign]) for old in (before, earlier))
            if clear and _lasts(sign * (medians - middle), edge, span):
                stay = _stay(sign * (logs[edge:] - middle), sign * changes[peak] / 2, span)
                last = int(np.append(seen, len(values))[edge + stay])
                found[edge] = Shift(int(seen[edge]), last, before, after, last < len(values))
    return _in_turn([found[edge] for edge in sorted(found)], span * len(values) // len(seen))


def _stay(beyond: np.ndarray, half: float, span: int) -> int:
    """The windows until it is back past half way for days, or all the way back in the log's last hours."""
    back = np.flatnonzero(running_median(beyond, _LASTING * span)[span:] < 0)
    if len(back):
        return span + int(back[0])
    return 1 + int(np.argmax(np.cumsum(beyond))) if np.median(beyond[-(span // 2) :]) < -half else len(beyond)


def _exceeds(level: float, other: float) -> bool:
    return level >= SMALLEST_CHANGE * other


def _ordinary(sizes: np.ndarray, span: int) -> float:
    """The standard deviation of the changes, without the largest, which can fill half of a short log."""
    others = sizes[np.abs(np.arange(len(sizes)) - np.argmax(sizes)) > span]
    return float(np.median(others if len(others) >= span else sizes) / NORMAL_MAD)


def _in_turn(shifts: list[Shift], slack: int) -> list[Shift]:
    """Each ends at the next. One that only undoes the last is no shift of its own."""
    kept: list[Shift] = []
    for shift in shifts:
        if kept and shift.first <= kept[-1].end + slack:
            last = kept[-1]
            sign = 1 if last.after < last.before else -1  # the direction of the way back
            back = sign * (shift.after - shift.before) > 0
            if back and last.came_back and not _exceeds(*(shift.after, last.before)[::sign]):
                continue
            kept[-1] = replace(last, end=shift.first, came_back=False)
        kept.append(shift)
    return kept


def _lasts(beyond: np.ndarray, edge: int, span: int) -> bool:
    """Whether the medians of all runs before the edge fall short of half way, and all after it are beyond."""
    before = beyond[max(edge - _LASTING * span, 0) : max(edge - span + 1, 0)]
    after = beyond[edge : edge + (_LASTING - 1) * span + 1]
    return bool(len(before) and len(after) and (before < 0).all() and (after > 0).all())
