"""A quantity by window, in a form whose noise can be judged."""

from dataclasses import dataclass

import numpy as np

LEAST_NOISE = 0.005  # that a root is believed to have, as a share of its mean
_KEPT, _KEPT_VARIANCE = 0.9, 0.623  # the share of a normal sample nearest to zero, and its variance


@dataclass(frozen=True)
class Signal:
    """A root of some quantity in each window, chosen so that its noise is even and close to normal."""

    roots: np.ndarray
    weights: np.ndarray  # the inverse of each root's variance; zero where there is nothing to go by
    power: int  # the quantity is the root to this power
    calibrated: bool  # theory gives the weights, so that the noise is no less; else only their ratios hold
    volatile: bool = False  # it is ordinary for the quantity to swing, and to jump now and then


def rate_signal(counts: np.ndarray, exposure: np.ndarray) -> Signal:
    """Events for each unit of exposure, with the noise of Poisson's law or more."""
    roots = np.sqrt((counts + 0.25) / np.where(exposure > 0, exposure, 1))
    return Signal(roots, 4.0 * exposure, 2, calibrated=True, volatile=True)


def noise(values: np.ndarray, weights: np.ndarray) -> float:
    """The variance of a value of weight 1, from the differences of near windows without the largest.

    Neighbours may share one reading of a counter, so windows two apart are compared.
    """
    squares = np.sort((values[2:] - values[:-2]) ** 2 / (1 / weights[2:] + 1 / weights[:-2]))
    return float(squares[: round(_KEPT * len(squares))].mean() / _KEPT_VARIANCE)
