"""The shapes that an ordinary load can take: slow drift, the day, the week, or a cycle of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oplaws.measure.measurement import Measurement
from oplaws.units import DAY, HOUR, NANOSECONDS, to_datetime

WEEK = 7 * DAY
NIGHT = 4 * HOUR, 20 * HOUR  # the shortest and the longest
_MONDAY = 4 * DAY  # the first after the epoch
_DRIFTS = 8  # half waves over the log
_HARMONICS = 12
_FEWEST_CYCLES = 0.5
_REPEATED = 1.4  # cycles
_FINER = 10  # frequencies tried between two that the log's length can tell apart


def clock(measurement: Measurement, seconds: np.ndarray) -> np.ndarray:
    """Seconds into the period as seconds since a Monday's midnight, in the zone where the period starts."""
    origin = measurement.windows.origin
    offset = to_datetime(origin, measurement.zone).utcoffset()
    return seconds + (origin // NANOSECONDS + (offset.total_seconds() if offset else 0) - _MONDAY) % WEEK


def is_weekend(times: np.ndarray) -> np.ndarray:
    """Which times of the `clock` fall on a Saturday or a Sunday."""
    return times % WEEK >= 5 * DAY


@dataclass(frozen=True)
class Calendar:
    """When some windows of length `step` fall on the `clock`."""

    times: np.ndarray
    step: float

    def shapes(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A column for each shape, among them the harmonics of the wave that fits these values best."""
        angle = self._strongest_wave(values, weights)
        turns = (angle[-1] - angle[0]) / (2 * np.pi)
        own = _waves(angle, np.clip(2 * turns, 2, len(angle) / turns / 2))  # a fine shape must recur
        growing = [wave * self._slope for wave in own[:2]]
        return np.column_stack([*own, *growing, self._fixed])

    @cached_property
    def _span(self) -> float:
        return self.times[-1] - self.times[0] + self.step

    @cached_property
    def _slope(self) -> np.ndarray:
        return (self.times - self.times[0] + self.step / 2) / self._span - 0.5

    @cached_property
    def _fixed(self) -> np.ndarray:
        slope, times = self._slope, self.times
        columns = [slope, slope**2, *(np.cos(np.pi * k * (slope + 0.5)) for k in range(1, _DRIFTS + 1))]
        if self._span >= _REPEATED * DAY:
            daily, weekend = _waves(2 * np.pi * times / DAY, DAY / self.step / 2), is_weekend(times)
            columns += [*daily, *(wave * slope for wave in daily[:2])]
            columns += [weekend, *(wave * weekend for wave in daily)]
        if self._span >= _REPEATED * WEEK:
            columns += _waves(2 * np.pi * times / WEEK, WEEK / max(2 * self.step, DAY))
        return np.column_stack(columns)

    def _strongest_wave(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The angle, at each time, of the cosine that least squares chooses among all frequencies."""
        cell, weights = (
            np.round((self.times - self.times[0]) / self.step).astype(int),
            weights / weights.sum(),
        )
        size = 1 << int(_FINER * cell[-1]).bit_length()
        tried = np.arange(np.ceil(_FEWEST_CYCLES * size / cell[-1]), size // 3, dtype=int)
        window = np.fft.fft(np.bincount(cell, weights), size)
        match = np.fft.rfft(np.bincount(cell, weights * (values - weights @ values)), size)[tried]
        spread, skew = 1 - np.abs(window[tried]) ** 2, window[2 * tried] - window[tried] ** 2
        amplitude = (spread * match - skew * match.conj()) / np.maximum(spread**2 - np.abs(skew) ** 2, 1e-9)
        best = int(np.argmax((amplitude * match.conj()).real))
        return 2 * np.pi * tried[best] * cell / size + np.angle(amplitude[best])


def _waves(angle: np.ndarray, harmonics: float) -> list[np.ndarray]:
    return [
        wave(k * angle) for k in range(1, min(_HARMONICS, int(harmonics)) + 1) for wave in (np.cos, np.sin)
    ]
