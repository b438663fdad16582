"""Regression on days whose errors are correlated and may wander, without knowing how much."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oplaws.forecast.kalman import GUESSES, Guesses, kalman_filter

DRAWS = 2000
_EXACT = 1e-14  # a variance that keeps noiseless data from dividing by zero

Problem = tuple[np.ndarray, np.ndarray]  # a design matrix with a row for each day, and the values to explain


@dataclass(frozen=True)
class Draws:
    """Plausible answers, in proportion to how well each explains the data. Arrays have a row for each."""

    problem: np.ndarray  # which of the rival problems it solves
    guesses: Guesses
    noise: np.ndarray  # the standard deviation that is the unit of its guess
    coefficients: np.ndarray
    state: np.ndarray  # how far the level and the slope have wandered from the regression's, by the last day
    scatter: np.ndarray  # for each day instead: what neither the regression nor the wandering level explains
    likeliest: tuple[int, Guesses]  # the problem and the one guess


def posterior(days: np.ndarray, rivals: Sequence[Problem], guesses: Guesses = GUESSES) -> Draws:
    """Bayesian generalised least squares with flat priors, over rival designs of one size. Repeatable."""
    tables = np.stack([np.column_stack(problem) for problem in rivals], axis=1)
    columns, places = np.unique(tables.reshape(len(days), -1), axis=1, return_inverse=True)
    places = places.reshape(len(rivals), -1)  # the rivals share most columns, which are filtered once
    filtered = kalman_filter(days, columns, guesses)
    white = np.ascontiguousarray(filtered.innovations.T)
    products = (white @ white.mT)[:, places[:, :, None], places[:, None, :]]
    information = products[..., :-1, :-1]
    best = np.linalg.solve(information, products[..., :-1, -1:])[..., 0]
    remainder = np.zeros((*best.shape[:2], columns.shape[1]))  # weights on the columns that give the residual
    for rival, place in enumerate(places):
        remainder[:, rival, place[:-1]] = -best[:, rival]
        remainder[:, rival, place[-1]] += 1
    degrees = len(days) - best.shape[-1]
    squares = np.square(remainder @ white).sum(axis=-1) + _EXACT * degrees
    deviance = (
        filtered.log_determinant[:, None] + np.linalg.slogdet(information)[1] + degrees * np.log(squares)
    )
    weights = np.exp((deviance.min() - deviance) / 2) * guesses.prior(days[-1] - days[0])[:, None]
    weights /= weights.sum()

    rng = np.random.default_rng(0)
    guess, problem = chosen = np.divmod(rng.choice(weights.size, DRAWS, p=weights.ravel()), len(rivals))
    noise = np.sqrt(squares[chosen] / rng.chisquare(degrees, DRAWS))
    coefficients = best[chosen] + _errors(np.linalg.inv(information), chosen, noise, rng)
    states = filtered.state.T[guess[:, None], places[problem]]
    state = states[:, -1] - np.einsum("dc,dcs->ds", coefficients, states[:, :-1])
    state += _errors(filtered.covariance.T + _EXACT * np.eye(2), guess, noise, rng)
    mean = np.einsum("gr,grc->cg", weights, remainder)
    scatter = columns @ mean.sum(axis=1) - np.tensordot(filtered.levels, mean)
    top_guess, top_problem = divmod(int(weights.argmax()), len(rivals))
    return Draws(
        problem, guesses[guess], noise, coefficients, state, scatter, (top_problem, guesses[[top_guess]])
    )


def _errors(
    covariances: np.ndarray, chosen: np.ndarray | tuple, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    roots = np.linalg.cholesky(covariances)[chosen]
    return noise[:, None] * np.einsum("dij,dj->di", roots, rng.standard_normal(roots.shape[:2]))
