"""The stretches in which a quantity left its usual level, sharply and by more than its own noise."""

from dataclasses import dataclass, replace

import numpy as np

from oplaws.anomalies.cycles import Calendar, clock
from oplaws.anomalies.outliers import chance, most_incidents, runs, standing_out, threshold
from oplaws.anomalies.regression import STRETCH_COST, Regression, Stretch
from oplaws.anomalies.signals import LEAST_NOISE, Signal, noise
from oplaws.measure.measurement import Measurement

SMALLEST_CHANGE = 1.2
FEWEST_WINDOWS = 12
_SLIGHT_SECONDS, _SLIGHT_SHARE = 60.0, 0.01  # the log of a change, times its length, must reach either
_WANDER = 0.035  # a change of this share scores one standard error at most, however much data shows it
_WARM_UP = 0.2  # a step within this share of the log begins the usual level, and does not leave it
_SIGNALS_A_DEVICE = 3  # about how many are searched, each with its own chance of a false alarm
_FAINTEST = 1e-6  # the least weight of a window, as a share of the heaviest

_VOLATILE_SHAPE_COST, _STEADY_SHAPE_COST = 9.0, 14.0  # in the units of STRETCH_COST
_TURNS = 3
_GIVE_UP = 2.0  # times the cost of the best explanation so far

_RUN = 5  # windows, over which noise is checked for persistence
_UNSURE = 1.2  # how far off an estimate of the noise's variance may be
_SKEWED = 1.5  # the most by which bursts, whose tail is longer than normal, raise the squared threshold
_STEADY_LEAD, _VOLATILE_LEAD, _LEAD_OVER_BURSTS = 1.8, 2.3, 3.0  # times the score of the next stretch


@dataclass(frozen=True)
class Episode:
    """A run of windows, and the quantity in it over its usual level."""

    first: int
    after: int
    size: float

    @property
    def windows(self) -> slice:
        return slice(self.first, self.after)


def episodes(signal: Signal, measurement: Measurement) -> list[Episode]:
    """Rises and falls, in order of time."""
    seen = np.flatnonzero((signal.weights > _FAINTEST * signal.weights.max()) & np.isfinite(signal.roots))
    if len(seen) < FEWEST_WINDOWS or np.ptp(signal.roots[seen]) == 0:
        return []
    windows, edges = measurement.windows, measurement.windows.edges
    calendar = Calendar(clock(measurement, edges[seen]), windows.length)
    least = threshold(len(seen) * _SIGNALS_A_DEVICE * len(measurement.distinct))
    signal = replace(signal, roots=signal.roots[seen], weights=signal.weights[seen])
    slightest = min(_SLIGHT_SECONDS, _SLIGHT_SHARE * windows.end)
    found = [
        Episode(int(seen[e.first]), int(seen[e.after - 1]) + 1, e.size)
        for e in _search(signal, calendar, least)
    ]
    return [e for e in found if abs(np.log(e.size)) * (edges[e.after] - edges[e.first]) >= slightest]


def _search(signal: Signal, calendar: Calendar, least: float) -> list[Episode]:
    regression = _scaled(signal, signal.roots)
    if not regression.find_stretches(regression.indicators([]), 1, least - 1):
        return []
    regression = _scaled(signal, regression.fit(_shapes(regression, calendar, []))[1])
    most = most_incidents(len(signal.roots), signal.volatile)
    shapes, stretches = _explain(regression, calendar, most + 1, least / _STEADY_LEAD)
    if not (stretches := _unusual(stretches, signal, least, most)):
        return []
    residuals = regression.fit(np.hstack([shapes, regression.indicators(stretches)]))[1]
    least *= _caution(signal, regression, residuals)
    return _departures(regression, shapes, [each for each in stretches if each.score >= least], signal.power)


def _unusual(stretches: list[Stretch], signal: Signal, least: float, most: int) -> list[Stretch]:
    """Those that stand out from the others, which show how far this quantity ordinarily strays."""
    level = np.average(signal.roots, weights=signal.weights)
    sizes = signal.power * np.log1p(np.abs([each.height for each in stretches]) / level)
    scores = np.minimum([each.score for each in stretches], sizes / _WANDER)
    bursty = np.count_nonzero(scores > least - 1) > most
    lead = (_LEAD_OVER_BURSTS if bursty else _VOLATILE_LEAD) if signal.volatile else _STEADY_LEAD
    return [stretches[index] for index in standing_out(scores, least, most, lead, chance(len(signal.roots)))]


def _shapes(regression: Regression, calendar: Calendar, stretches: list[Stretch]) -> np.ndarray:
    """The smooth shapes that are worth their cost beside these stretches."""
    values = regression.values - regression.indicators(stretches) @ [each.height for each in stretches]
    return regression.choose_shapes(calendar.shapes(values, regression.weights), stretches)


def _caution(signal: Signal, regression: Regression, residuals: np.ndarray) -> float:
    """What raises the threshold: noise that persists over windows, is only estimated, or comes in bursts."""
    sums = np.convolve(residuals * np.sqrt(regression.weights), np.ones(_RUN), "valid")
    variance = max(np.mean(sums**2) / _RUN / _UNSURE, 1)
    if not signal.calibrated:
        variance *= _UNSURE
    elif signal.volatile:
        variance *= np.clip(signal.weights[0] / regression.weights[0] / _UNSURE, 1, _SKEWED)
    return np.sqrt(variance)


def _scaled(signal: Signal, residuals: np.ndarray) -> Regression:
    floor = (LEAST_NOISE * np.average(signal.roots, weights=signal.weights)) ** 2 * signal.weights.mean()
    variance = max(noise(residuals, signal.weights), floor, 1.0 if signal.calibrated else 0.0)
    cost = _VOLATILE_SHAPE_COST if signal.volatile else _STEADY_SHAPE_COST
    return Regression(signal.roots, signal.weights / variance, cost)


def _explain(
    regression: Regression, calendar: Calendar, most: int, least: float
) -> tuple[np.ndarray, list[Stretch]]:
    """The cheapest explanation that turns of choosing shapes and stretches reach, starting from either."""
    lowest = np.inf
    tried: list[list[tuple[int, int]]] = [[]]
    for shapes in (_shapes(regression, calendar, []), regression.indicators([])):
        for _ in range(_TURNS):
            stretches = regression.find_stretches(shapes, most, least)
            worthwhile = [each for each in stretches if each.score**2 > STRETCH_COST]
            if (cost := regression.cost(shapes, worthwhile)) < lowest:
                lowest, best = cost, (shapes, stretches)
            edges = sorted((each.first, each.after) for each in worthwhile)
            if edges in tried or cost > _GIVE_UP * lowest:
                break
            tried.append(edges)
            shapes = _shapes(regression, calendar, worthwhile)
    return best


def _departures(
    regression: Regression, shapes: np.ndarray, stretches: list[Stretch], power: int
) -> list[Episode]:
    """The runs in which the stretches, added up, are far from the level that they usually add up to."""
    if not stretches:
        return []
    indicators = regression.indicators(stretches)
    coefficients, residuals = regression.fit(np.hstack([indicators, shapes]))
    offsets = indicators @ coefficients[: len(stretches)]
    offsets -= _usual(offsets)
    fitted = regression.values - residuals
    steps = np.flatnonzero(np.diff(offsets, prepend=np.nan))

    def sizes(starts: np.ndarray) -> np.ndarray:
        during, usual = (
            np.add.reduceat(regression.weights * np.maximum(roots, 1e-9) ** power, starts)
            for roots in (fitted, fitted - offsets)
        )
        return np.repeat(during / usual, np.diff(starts, append=len(offsets)))

    size = sizes(steps)
    spans = np.vstack([runs(size >= SMALLEST_CHANGE), runs(size <= 1 / SMALLEST_CHANGE)])
    size = sizes(np.union1d([0], spans[spans < len(offsets)]))
    return [Episode(first, after, float(size[first])) for first, after in sorted(spans.tolist())]


def _usual(offsets: np.ndarray) -> float:
    """The level of most of the log; or, if that comes only with a step up, the level before the step."""
    commonest = np.quantile(offsets, 0.5, method="lower")
    before = offsets[: np.argmax(offsets == commonest)]
    if len(before) < _WARM_UP * len(offsets):
        return commonest
    return min(commonest, np.quantile(before, 0.5, method="lower"))
