"""Stretches in which a quantity left what is usual for the time, further than it does on other days.

Real noise has a long tail, so a standard deviation alone would raise alarms daily. A departure must also lead
the extremes of the other days: the method of block maxima.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from oplaws.anomalies.outliers import runs
from oplaws.anomalies.seasonal import Season, median, running_median
from oplaws.anomalies.signals import LEAST_NOISE
from oplaws.arithmetic import divide
from oplaws.forecast.interventions import NORMAL_MAD

_SURE = 6.0  # standard deviations
_BY_CHANCE = 0.1  # extremes in a log that an exponential tail would put beyond the threshold
_EDGE = 0.25  # of a departure's mean distance: a window nearer than this to the usual is not part of it


@dataclass(frozen=True)
class Expected:
    """What each window would usually hold, with the least and the most that its timing allows."""

    usual: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def of(values: np.ndarray, season: Season, windows: int, shifts: Sequence[int] = ()) -> "Expected":
        """The season, times the median level of that many windows around each, but not across a shift."""
        levels = np.where(season.usual > 0.25, divide(values, season.usual), np.nan)
        level = np.concatenate(
            [running_median(levels[a:b], windows) for a, b in pairwise([0, *shifts, None])]
        )
        level = np.where(np.isnan(level), median(levels), level)
        return Expected(level * season.usual, level * season.low, level * season.high)


def departures(
    values: np.ndarray, expected: Expected, least_noise: np.ndarray, block: int, longest: int, lead: float
) -> list[slice]:
    """Runs of windows that are too high, and runs that are too low, judged by means of up to `longest`.

    `least_noise` is that of each value's square root, by theory. A `block` is that many windows, and a
    departure is `lead` times the median block's extreme.
    """
    roots, usual, low, high = np.sqrt([values, expected.usual, expected.low, expected.high])
    known = np.isfinite(roots - usual)
    if not known.any():
        return []
    floor = np.maximum(np.where(known, least_noise, 0), LEAST_NOISE * roots[known].mean()) * known
    errors, beyond = np.nan_to_num(roots - usual), np.nan_to_num(roots - np.clip(roots, low, high))
    marks = np.zeros((2, len(values)), bool)
    for length in 2 ** np.arange(int(np.log2(longest)) + 1):
        sums, distances, counts, variances = (
            np.convolve(each, np.ones(length), "valid") for each in (errors, beyond, 1.0 * known, floor**2)
        )
        judged = counts > length / 2
        if not judged.any():
            break
        spread = np.maximum(np.median(np.abs(sums[judged])) / NORMAL_MAD, np.sqrt(variances))
        for marked, sign in zip(marks, (1, -1), strict=True):
            extremes = np.maximum.reduceat(
                np.where(judged, sign * sums, -np.inf), np.arange(0, len(sums), block)
            )
            least = np.maximum(_SURE * spread, _rare(extremes[np.isfinite(extremes)], lead))
            for first in np.flatnonzero(judged & (sign * distances > least)):
                own = sign * beyond[first : first + length]
                if np.mean(far := own > _EDGE * own.mean()) > 0.5:  # else a shorter length must show it
                    marked[first : first + length] |= far
    return [slice(first, after) for marked in marks for first, after in _joined(runs(marked), longest // 4)]


def _rare(extremes: np.ndarray, lead: float) -> float:
    """The tail is fitted to the median and the upper fifth, which a few incidents do not move."""
    middle, upper = np.quantile(extremes, [0.5, 0.8])
    tail = (upper - middle) * np.log(0.5 * len(extremes) / _BY_CHANCE) / np.log(0.5 / 0.2)
    return float(max(lead * middle, middle + tail))


def _joined(spans: np.ndarray, apart: int) -> list[list[int]]:
    joined: list[list[int]] = []
    for first, after in spans.tolist():
        if joined and first - joined[-1][1] <= apart:
            joined[-1][1] = after
        else:
            joined.append([first, after])
    return joined
