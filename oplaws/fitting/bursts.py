"""Bursty arrivals as a Poisson process whose rate switches between two levels, fitted to counts."""

import math

import numpy as np

from oplaws.models.model import Bursts

_SHORTEST, _LONGEST = 1, 2000  # mean gaps in a counting window
_FEWEST_WINDOWS = 40


def fit_bursts(gaps: np.ndarray) -> Bursts | None:
    """Match how the variance of counts grows with the window, and then their skew.

    The first gives the variance of the rate and how fast it switches, and the second the share of bursts.
    """
    times = np.cumsum(gaps) / gaps.mean()
    longest = min(_LONGEST, times[-1] / _FEWEST_WINDOWS)
    widths = np.geomspace(_SHORTEST, max(longest, 2 * _SHORTEST), 12)
    dispersion = np.array([_counts(times, width).var() / width for width in widths])
    switching = np.geomspace(0.3 / widths[-1], 10, 120)[:, None, None]
    variance = np.geomspace(0.005, 200, 160)[:, None]
    x = switching * widths
    fitted = 1 + 2 * variance / switching * (1 + np.expm1(-x) / x)
    misfit = (np.log(fitted / np.maximum(dispersion, 1e-3)) ** 2 / np.sqrt(widths)).sum(axis=2)
    row, column = np.unravel_index(np.argmin(misfit), misfit.shape)
    if not column:
        return None
    rate, spread = float(switching[row, 0, 0]), float(variance[column, 0])
    skew = _skew_of_rate(times, float(np.clip(1 / rate, _SHORTEST, widths[-1])), rate, spread)
    share = min(max(0.5 * (1 - skew / math.hypot(skew, 2)), 0.001), 1 / (1 + spread))
    share = float(f"{share:.3g}")
    ratio = min(1 + math.sqrt(spread * (1 - share) / share), 1 / share)
    return Bursts(math.floor(ratio * 1000) / 1000, share, float(f"{gaps.mean() / rate / (1 - share):.3g}"))


def _counts(times: np.ndarray, width: float) -> np.ndarray:
    """Arrivals in windows of one width, which overlap by three quarters."""
    before = np.searchsorted(times, np.arange(0, times[-1], width / 4))
    return before[4:] - before[:-4]


def _skew_of_rate(times: np.ndarray, width: float, switching: float, variance: float) -> float:
    counts = _counts(times, width)
    second, third = (float(np.mean((counts - counts.mean()) ** power)) for power in (2, 3))
    x = switching * width
    smoothing = 6 * (x - 2 + (x + 2) * math.exp(-x)) / x**3
    return (third - 3 * second + 2 * counts.mean()) / (width**3 * smoothing * variance**1.5)
