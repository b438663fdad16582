"""How days depart from a smooth trend, as a local linear trend with autocorrelated noise, and its filter.

A day's departure is the sum of a level, a swing that dies away, and independent noise. The level is a random
walk, and moves by a slope that wanders too. Their sizes are unknown, so many guesses are filtered at once.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

SLOPE_MEMORY = 1 - 1 / 180  # from one day to the next: a change in the rate of growth fades in half a year

# Pairs of (memory, share). Where nothing wanders, they alone set the range's width, so the grid is finer.
_NOISES = ((0, 1), *product((0.35, 0.6, 0.78, 0.89), (0.65, 0.95)))
_FINE_NOISES = (*[(0, 1)] * 3, *product((0.2, 0.35, 0.48, 0.6, 0.7, 0.78, 0.84, 0.89), (0.6, 0.8, 1)))
_WALKS = {0: 2, 0.06: 1, 0.12: 1, 0.24: 1, 0.5: 1, 1.2: 0.5}  # each size, with its prior weight
_SLOPES = {0: 3, 0.015: 1, 0.05: 1, 0.2: 0.5, 1: 0.25}
_SMOOTH = (28, 84, 182, 364), (0.9, 0.81, 0.75, 0.1)  # by days of history: the chance that nothing wanders


@dataclass(frozen=True)
class Guesses:
    """An entry for each guess. Sizes are standard deviations, over that of the swing plus the noise."""

    memory: np.ndarray  # the swing's correlation from one day to the next
    share: np.ndarray  # the swing's share of their variance
    walk: np.ndarray  # the size of the level's daily step
    slope: np.ndarray  # the size of the slope, a day
    weight: np.ndarray  # among the guesses that are smooth, or among those that are not

    def __getitem__(self, chosen: np.ndarray | list[int]) -> "Guesses":
        return Guesses(*(values[chosen] for values in vars(self).values()))

    @property
    def smooth(self) -> np.ndarray:
        """Those in which nothing wanders."""
        return (self.walk == 0) & (self.slope == 0)

    def prior(self, days: float) -> np.ndarray:
        """The probability of each, for a history of that length."""
        smooth, chance = self.smooth, np.interp(days, *_SMOOTH)
        alike = np.where(smooth, self.weight[smooth].sum(), self.weight[~smooth].sum())
        return np.where(smooth, chance, 1 - chance) * self.weight / alike

    def scatter(self, days: int) -> np.ndarray:
        """The standard deviation of the swing and the noise, in a mean of that many days."""
        lags = np.arange(1, days)
        pairs = self.memory[:, None] ** lags @ (1 - lags / days)
        return np.sqrt((1 + 2 * self.share * pairs) / days)


GUESSES = Guesses(
    *np.array(
        [
            (*noise, w, s, _WALKS[w] * _SLOPES[s])
            for w, s in product(_WALKS, _SLOPES)
            for noise in (_NOISES if w or s else _FINE_NOISES)
        ]
    ).T
)


@dataclass(frozen=True)
class Filtered:
    """Columns of values after Kalman's filter. The last axis of each array is the guess."""

    innovations: np.ndarray  # by day and column: what the day adds to those before it, with unit variance
    log_determinant: np.ndarray  # of the days' covariance
    levels: np.ndarray  # by day and column, as known on that day
    state: np.ndarray  # the level and the slope on the last day, by column
    covariance: np.ndarray  # of those two


def kalman_filter(days: np.ndarray, columns: np.ndarray, guesses: Guesses) -> Filtered:
    """`columns` has a row for each of the days, between which there may be gaps."""
    count, diagonal = len(guesses.memory), np.diag_indices(3)
    state, covariance = np.zeros((3, columns.shape[1], count)), np.zeros((3, 3, count))
    covariance[diagonal] = guesses.share, np.zeros(count), guesses.slope**2
    shocks = np.zeros_like(covariance)
    shocks[diagonal] = (
        guesses.share * (1 - guesses.memory**2),
        guesses.walk**2,
        guesses.slope**2 * (1 - SLOPE_MEMORY**2),
    )
    innovations, levels = np.empty((2, *columns.shape, count))
    variances = np.empty((len(days), count))
    for day, elapsed in enumerate(np.diff(days, prepend=days[0])):
        for _ in range(elapsed):
            for swing, level, slope in (state, covariance, covariance.swapaxes(0, 1)):
                swing *= guesses.memory
                level += slope
                slope *= SLOPE_MEMORY
            covariance += shocks
        shared = covariance[0] + covariance[1]
        variances[day] = shared[0] + shared[1] + 1 - guesses.share
        innovations[day] = columns[day, :, None] - state[0] - state[1]
        gain = (shared / variances[day])[:, None]
        state += gain * innovations[day]
        covariance -= gain * shared
        levels[day] = state[1]
    innovations /= np.sqrt(variances)[:, None]
    return Filtered(innovations, np.log(variances).sum(axis=0), levels, state[1:], covariance[1:, 1:])
