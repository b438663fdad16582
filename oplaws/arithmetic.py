"""Arithmetic in which NaN means unknown."""

import numpy as np


def divide(top: np.ndarray | float, bottom: np.ndarray | float) -> np.ndarray:
    """A ratio that is NaN, meaning unknown, wherever there is nothing to divide by."""
    return np.divide(
        top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=np.greater(bottom, 0)
    )
