"""The shape of service times: kept as it was measured, and matched to the nearest family."""

import math
from dataclasses import dataclass

import numpy as np

from oplaws.measure.measurement import Measurement

FEWEST_TIMES = 50
_SLICES = np.concatenate([np.arange(0, 0.9, 0.025), 1 - np.geomspace(0.1, 0.0005, 18), [1]])
_JUMPS = 3
_CONSTANT = 0.01  # the highest squared coefficient of variation that counts as none
_CLOSE = 0.03  # a distance between distribution functions that changes no answer
_KOLMOGOROV = 1.3  # over the root of the count: the distance that chance passes once in a hundred fits

Shape = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Family:
    """The family nearest to some service times, with the same mean."""

    name: str  # constant, exponential, gamma, lognormal or hyperexponential
    fits: bool  # or else none does, and only the measured shape describes them
    mean: float
    scv: float
    distance: float  # the greatest difference between its distribution function and theirs

    def cdf(self, times: np.ndarray) -> np.ndarray:
        """The share of service times that are no longer than each of these."""
        from scipy.special import gammainc, ndtr

        x = np.maximum(times / self.mean, 1e-300)
        if self.name == "constant":
            return (x >= 1).astype(float)
        if self.name == "exponential":
            return -np.expm1(-x)
        if self.name == "gamma":
            return gammainc(1 / self.scv, x / self.scv)
        if self.name == "lognormal":
            variance = math.log1p(self.scv)
            return ndtr((np.log(x) + variance / 2) / math.sqrt(variance))
        share = (1 + math.sqrt((self.scv - 1) / (self.scv + 1))) / 2  # two phases with balanced means
        return 1 - share * np.exp(-2 * share * x) - (1 - share) * np.exp(-2 * (1 - share) * x)


def family(times: np.ndarray, resolution: float) -> Family | None:
    """The simplest family that fits, or else the nearest. The times were rounded to `resolution`."""
    if len(times) < FEWEST_TIMES or not times.mean() > 0:
        return None
    mean, scv = float(times.mean()), float(times.var() / times.mean() ** 2)
    if is_constant(scv):
        return Family("constant", True, mean, scv, 0.0)
    values, counts = np.unique(np.round(times, 9), return_counts=True)
    upto = np.cumsum(counts) / len(times)
    near = max(_CLOSE, _KOLMOGOROV / math.sqrt(len(times)))
    tried = []
    for name in ("exponential", "gamma", "lognormal", *(["hyperexponential"] if scv > 1 else [])):
        cdf = Family(name, False, mean, scv, 0.0).cdf
        over, under = upto - cdf(values + resolution), cdf(values - resolution) - (upto - counts / len(times))
        distance = float(max(over.max(), under.max(), 0))
        tried.append(Family(name, distance <= near, mean, scv, distance))
    if tried[0].fits and is_exponential(scv, len(times)):
        return tried[0]
    return min(tried[1:], key=lambda candidate: candidate.distance)


def families(measurement: Measurement) -> dict[str, Family]:
    """The family of each device whose single service times are known."""
    found = {}
    for device in measurement.devices:
        times = measurement.sample.at(device.name).service
        if nearest := family(times[np.isfinite(times)], device.facts.resolution):
            found[device.name] = nearest
    return found


def is_exponential(scv: float, count: float) -> bool:
    """Whether that many times with this variability could be exponential, or are near enough."""
    return abs(scv - 1) <= max(0.1, 3 * math.sqrt(4 / max(count, 1)))


def is_constant(scv: float) -> bool:
    """Whether times with this variability are as good as all the same."""
    return scv < _CONSTANT


def shape(times: np.ndarray) -> Shape:
    """Slices of the sorted times, thinner towards the tail: each one's share, and its relative mean."""
    ordered = np.sort(times)
    below = np.arange(1, len(ordered)) / len(ordered)
    steepness = np.diff(ordered) * below * (1 - below)
    jumps = np.argsort(steepness)[-_JUMPS:] + 1  # so that no slice spans two modes
    cuts = np.union1d(np.round(_SLICES * len(ordered)).astype(int), jumps)
    sums, counts = np.add.reduceat(ordered, cuts[:-1]), np.diff(cuts)
    values, slices = np.unique(
        [float(f"{v:.4g}") for v in sums / counts / ordered.mean()], return_inverse=True
    )
    shares = np.bincount(slices, counts) / len(ordered)
    return tuple((float(f"{share:.4g}"), float(value)) for share, value in zip(shares, values, strict=True))
