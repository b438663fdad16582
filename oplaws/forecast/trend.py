"""The trend of daily peaks: linear or compound growth, times a factor for each day of the week.

All fitting is on the logarithms of the peaks, so that noise grows with the level.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from oplaws.forecast.peaks import Peaks
from oplaws.forecast.regression import Problem, posterior

WEEK = 7
_FEWEST_DAYS = 21  # from the first day to the last: three of each day of the week
FEWEST_PEAKS = 15  # three weeks of working days
_GROWING = 0.99  # the share of paths that must rise
_ODD = 4.0  # standard deviations from its neighbours, past which a day is a one-off
_SMALLEST_SHIFT = 0.1  # of the level: anything less is neither a one-off nor a change
_QUIETER = 3.0  # standard errors under the busiest weekday, past which a weekday has a factor of its own
_SURE = 4.5  # standard errors, for a change whose day was searched for
_SETTLED = 4  # days on each side of a step
_MOST_CHANGES = 4
_STEEPEST = 8.0  # the logarithm of the growth over the history
_NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class Trend:
    """Plausible paths of the peak on the week's busiest days. The arrays have an entry for each path."""

    used: Peaks
    odd_days: np.ndarray  # left out as one-offs
    steps: tuple[int, ...]  # the days on which the level jumped and stayed
    bend: int | None  # the day on which growth changed pace, before which no day is used
    weekdays: np.ndarray  # each one's peak over that of the busiest, by day number modulo 7; NaN if unseen
    level: np.ndarray  # on the last day used
    growth: np.ndarray  # in a day, as a share of that level
    compound: np.ndarray  # or else linear

    @property
    def grows(self) -> bool:
        """Whether growth can be told from noise."""
        return bool(np.mean(self.growth > 0) >= _GROWING)

    def at(self, days: np.ndarray) -> np.ndarray:
        """A row for each of these days, with the level on each path."""
        gained = np.outer(days - self.used.days[-1], self.growth)
        return self.level * np.where(self.compound, np.exp(np.minimum(gained, 50)), np.maximum(1 + gained, 0))

    def reaches(self, limit: np.ndarray | float) -> np.ndarray:
        """The day on which each path is first at the limit from the last day on, or infinity."""
        ratio = np.maximum(limit / self.level, 1)
        needed = np.where(self.compound, np.log(ratio), ratio - 1)
        never = np.where(needed > 0, np.inf, 0)
        return self.used.days[-1] + np.divide(needed, self.growth, out=never, where=self.growth > 0)


@dataclass(frozen=True)
class _History:
    days: np.ndarray
    logs: np.ndarray
    busy: tuple[int, ...]  # the weekdays that share the highest level
    steps: tuple[int, ...] = ()

    def __getitem__(self, kept: np.ndarray) -> "_History":
        days = self.days[kept]
        steps = tuple(step for step in self.steps if step > days[0])
        return replace(self, days=days, logs=self.logs[kept], steps=steps)

    @property
    def quiet(self) -> np.ndarray:
        return np.setdiff1d(self.days % WEEK, self.busy)

    def problem(self, compound: bool) -> Problem:
        """The columns are growth, level, each quiet weekday and each step.

        Growth is the logarithm of the last day's trend over the first's, whichever the shape, so that one
        prior serves both. A linear trend is not linear in that, and is expanded about its best fit.
        """
        days = self.days[:, None]
        others = np.hstack([np.ones_like(days), days % WEEK == self.quiet, days < np.array(self.steps)])
        ago = (self.days[-1] - self.days) / (self.days[-1] - self.days[0])
        slope, values = -ago, self.logs
        for _ in range(0 if compound else 6):
            growth = np.linalg.lstsq(np.column_stack([slope, others]), values)[0][0]
            growth = np.clip(growth, -_STEEPEST, _STEEPEST)
            path = 1 + np.expm1(-growth) * ago
            slope = -ago * np.exp(-growth) / path
            values = self.logs - np.log(path) + growth * slope
        return np.column_stack([slope, others]), values

    def rivals(self) -> list[Problem]:
        return [self.problem(compound) for compound in (False, True)]

    def nearest(self) -> Problem:
        """The shape that ordinary least squares prefers."""
        return min(self.rivals(), key=lambda problem: np.square(_residuals(*problem)).sum())


def is_enough(days: np.ndarray) -> bool:
    """Whether these days can show a weekly pattern and a trend."""
    return len(days) >= FEWEST_PEAKS and days[-1] - days[0] + 1 >= _FEWEST_DAYS


def fit_trend(peaks: Peaks) -> Trend:
    """Leave out one-off days, allow for lasting changes, and draw the paths. There must be enough days."""
    history = _History(peaks.days, np.log(peaks.levels), (int(peaks.days[-1] % WEEK),))
    odd = _one_offs(history)
    history = _pooled(history[~odd])
    for _ in range(_MOST_CHANGES):
        if (changed := _with_change(history)) is None:
            break
        history = _pooled(changed)
    draws = posterior(history.days, history.rivals())
    growth, level, *others = draws.coefficients.T
    compound = draws.problem == 1
    growth = np.clip(growth, -_STEEPEST, _STEEPEST)
    daily = np.where(compound, growth, -np.expm1(-growth)) / (history.days[-1] - history.days[0])
    weekdays = np.full(WEEK, np.nan)
    weekdays[list(history.busy)] = 1
    weekdays[history.quiet] = [np.exp(np.median(drawn)) for drawn in others[: len(history.quiet)]]
    used = Peaks(history.days, np.exp(history.logs))
    bend = int(used.days[0]) if used.days[0] > peaks.days[~odd][0] else None
    return Trend(used, peaks.days[odd], history.steps, bend, weekdays, np.exp(level), daily, compound)


def _residuals(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - design @ np.linalg.lstsq(design, values)[0]


def _one_offs(history: _History) -> np.ndarray:
    """The days far from the week around them, by medians, which neither a spike nor a step drags along."""
    weekday, pattern = history.days % WEEK, np.zeros(WEEK)
    around = np.clip(np.arange(len(weekday)) - WEEK // 2, 0, len(weekday) - WEEK)
    weekly = (history.logs[WEEK:] - history.logs[:-WEEK]) / (history.days[WEEK:] - history.days[:-WEEK])
    flat = history.logs - np.median(weekly) * (history.days - history.days[0])
    for _ in range(3):
        level = np.median(sliding_window_view(flat - pattern[weekday], WEEK), axis=1)[around]
        for day in np.unique(weekday):
            pattern[day] = np.median((flat - level)[weekday == day])
    distance = np.abs(flat - level - pattern[weekday])
    spread = np.median(np.sort(distance)[len(distance) // WEEK + WEEK :]) / _NORMAL_MAD  # medians give zeros
    return distance > max(_ODD * spread, _SMALLEST_SHIFT)


def _pooled(history: _History) -> _History:
    """With one level for the weekdays that are as busy as any: the highest of five equals is only luck."""
    apart = replace(history, busy=(int(history.days[-1] % WEEK),))
    design, values = apart.nearest()
    effects = np.full(WEEK, -np.inf)
    effects[list(apart.busy)] = 0
    effects[apart.quiet] = np.linalg.lstsq(design, values)[0][2 : 2 + len(apart.quiet)]
    noise = np.sqrt(np.square(np.diff(_residuals(design, values))).sum() / 2 / (len(values) - len(design.T)))
    counts = np.maximum(np.bincount(history.days % WEEK, minlength=WEEK), 1)
    errors = noise * np.sqrt(1 / counts + 1 / counts[effects.argmax()])
    return replace(history, busy=tuple(np.flatnonzero(effects >= effects.max() - _QUIETER * errors).tolist()))


def _with_change(history: _History) -> _History | None:
    """The history with its plainest step allowed for, or cut where its growth changed; None if neither."""
    days, (design, values) = history.days, history.nearest()
    steps = [day for day in days[_SETTLED : 1 - _SETTLED] if day not in history.steps]
    bends = [day for first, day in enumerate(days) if first >= WEEK and is_enough(days[first:])]
    columns = np.hstack([days[:, None] < np.array(steps), np.minimum(days[:, None] - np.array(bends), 0)])
    new = _residuals(design, columns)
    sizes = values @ new / (np.square(new).sum(axis=0) + 1e-9)
    best = int(np.argmax(sizes * (values @ new)))  # the one that explains the most
    if abs(sizes[best]) * np.ptp(columns[:, best]) < _SMALLEST_SHIFT:
        return None
    rivals = [(np.column_stack([known, columns[:, best]]), logs) for known, logs in history.rivals()]
    size = posterior(days, rivals).coefficients[:, -1]
    if abs(size.mean()) < _SURE * size.std():
        return None
    if best < len(steps):
        return replace(history, steps=tuple(sorted([*history.steps, int(steps[best])])))
    return history[days >= bends[best - len(steps)]]
