"""Regression on days whose errors are correlated, without knowing how strongly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

DRAWS = 4000

# Errors are a slow swing plus independent noise. Each pair is one guess at them, all equally likely at first:
# the swing's correlation from one day to the next, and its share of the variance.
_MEMORY, _SHARE = (
    grid.ravel() for grid in np.meshgrid([0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.87, 0.92, 0.95], [0.5, 0.8, 1])
)
_EXACT = 1e-12  # a sum of squares that keeps noiseless data from dividing by zero

Problem = tuple[np.ndarray, np.ndarray]  # a design matrix with a row for each day, and the values to explain


@dataclass(frozen=True)
class Draws:
    """Plausible answers, in proportion to how well each explains the data."""

    problem: np.ndarray  # which of the rival problems each draw solves
    coefficients: np.ndarray  # a row for each draw


def posterior(days: np.ndarray, rivals: Sequence[Problem]) -> Draws:
    """Bayesian generalised least squares with flat priors, over rival designs of one size. Repeatable."""
    tables = np.stack([np.column_stack(problem) for problem in rivals], axis=1)
    white, log_variances = _whitened(days, tables)
    design, values = white[..., :-1], white[..., -1:]
    information = design.mT @ design
    best = np.linalg.solve(information, design.mT @ values)
    squares = ((values - design @ best) ** 2).sum(axis=(-2, -1)) + _EXACT
    degrees = len(days) - design.shape[-1]
    evidence = -(log_variances[:, None] + np.linalg.slogdet(information)[1] + degrees * np.log(squares)) / 2
    weights = np.exp(evidence - evidence.max()).ravel()

    rng = np.random.default_rng(0)
    chosen = np.divmod(rng.choice(len(weights), DRAWS, p=weights / weights.sum()), len(rivals))
    scale = np.sqrt(squares[chosen] / rng.chisquare(degrees, DRAWS))
    roots = np.linalg.cholesky(np.linalg.inv(information))[chosen]
    errors = np.einsum("dij,dj->di", roots, rng.standard_normal((DRAWS, design.shape[-1])))
    return Draws(chosen[1], best[chosen][..., 0] + scale[:, None] * errors)


def _whitened(days: np.ndarray, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What each day adds to those before it under each guess, by Kalman's filter, which steps over gaps.

    Gives an array by guess, rival, day and column, and the log-determinant of each guess's covariance.
    """
    swing, doubt = np.zeros((len(_MEMORY), *tables.shape[1:])), _SHARE
    surprises, variances = [], []
    for row, kept in zip(tables, _MEMORY ** np.diff(days, prepend=days[0])[:, None], strict=True):
        swing, doubt = swing * kept[:, None, None], doubt * kept**2 + _SHARE * (1 - kept**2)
        surprise, variance = row - swing, doubt + 1 - _SHARE
        gain = doubt / variance
        swing, doubt = swing + gain[:, None, None] * surprise, doubt * (1 - gain)
        surprises.append(surprise)
        variances.append(variance)
    spread = np.stack(variances, axis=1)
    return np.stack(surprises, axis=2) / np.sqrt(spread)[:, None, :, None], np.log(spread).sum(axis=1)
