"""Gunther's Universal Scalability Law: X(n) = λn / (1 + σ(n - 1) + κn(n - 1))."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_LONGEST_TABLE = 100_000


@dataclass(frozen=True)
class Scalability:
    """How total speed grows with concurrency, and falls again past a peak."""

    contention: float  # σ: the share of the work that is serial
    coherency: float = 0.0  # κ: the cost of keeping each pair of workers in step

    def speed(self, concurrency: ArrayLike) -> np.ndarray:
        """X(n) / λ."""
        n = np.asarray(concurrency, float)
        return n / (1 + self.contention * (n - 1) + self.coherency * n * (n - 1))

    def speeds(self, most: int) -> np.ndarray:
        """X(n) / λ for n from 1 to `most`."""
        return self.speed(np.arange(1, most + 1))

    @property
    def peak(self) -> float:
        """The concurrency at which throughput is highest. Infinite where it never falls."""
        return max(math.sqrt((1 - self.contention) / self.coherency), 1) if self.coherency else math.inf

    @property
    def full_at(self) -> int:
        """The concurrency past which throughput has stopped growing, or all but."""
        return max(round(min(self.peak, 1000 / max(self.contention, 1e-9), _LONGEST_TABLE)), 1)

    def top_speed(self, slots: float) -> float:
        """The highest X(n) / λ with at most that many at once. The slots may be infinite."""
        most = min(self.peak, slots)
        return (
            float(self.speed(most)) if most < math.inf else 1 / self.contention if self.contention else most
        )


def fit_scalability(concurrency: np.ndarray, throughput: np.ndarray) -> tuple[float, Scalability]:
    """λ, σ and κ by least squares, with σ from 0 to 1 and κ at least 0."""
    from scipy.optimize import least_squares

    most, top = concurrency.max(), throughput.max()

    def law(scaled: np.ndarray) -> Scalability:
        return Scalability(float(scaled[0] / most), float(scaled[1] / most**2))

    def single_rate(speed: np.ndarray) -> float:
        return float(speed @ throughput / (speed @ speed))

    def residuals(scaled: np.ndarray) -> np.ndarray:
        speed = law(scaled).speed(concurrency)
        return (single_rate(speed) * speed - throughput) / top

    found = least_squares(residuals, [min(1, most / 2), 0.5], bounds=(0, [most, np.inf]), method="dogbox")
    best = law(np.where(found.x > 1e-9, found.x, 0))
    return single_rate(best.speed(concurrency)), best
