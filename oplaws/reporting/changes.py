"""What moved from one stretch of time to the next."""

import math
from dataclasses import dataclass

import numpy as np

from oplaws.anomalies.work import as_work
from oplaws.arithmetic import divide
from oplaws.measure.capacity import Capacity
from oplaws.measure.ceilings import load_by_window
from oplaws.measure.measurement import Measurement
from oplaws.measure.uncertainty import BATCHES, batches, ratio_error, student
from oplaws.records import SYSTEM
from oplaws.reporting.periods import Pair, Part

SMALLEST_CHANGE = 0.02
_SURE = 2.576  # standard errors of the normal: 99%, since many quantities are compared
_WORTH_COMPARING = 0.05  # the utilization under which a device that is not the bottleneck is passed over


@dataclass(frozen=True)
class Moved:
    """One mean in both stretches. It is `clear` if it moved by more than its swings within them explain."""

    device: str
    quantity: str
    before: float
    after: float
    clear: bool

    @property
    def change(self) -> float:
        """As a share of what it was."""
        return self.after / self.before - 1


def changes(pair: Pair, capacity: Capacity) -> list[Moved]:
    """The system's load and latency, then the utilization and the work per request of each busy device."""
    wanted = [(SYSTEM, "throughput"), (SYSTEM, "response_time")]
    for device in capacity.ranked:
        if device is capacity.bottleneck or capacity.utilization(device) >= _WORTH_COMPARING:
            ceiling = capacity.ceilings.get(device)
            if not (ceiling and ceiling.shared and not ceiling.shown):
                wanted.append((device.name, "utilization"))
            wanted.append((device.name, "demand" if device.mean.demand > 0 else "service_time"))
    return [moved for device, quantity in wanted if (moved := _moved(pair, device, quantity))]


def _moved(pair: Pair, device: str, quantity: str) -> Moved | None:
    """Batches at the same place in each stretch are set against each other, so a daily cycle cancels."""
    sides = [_ratio(part, device, quantity, pair.after.measurement) for part in (pair.before, pair.after)]
    before, after = means = [float(divide(top.sum(), bottom.sum())) for top, bottom in sides]
    if not (before > 0 and after >= 0):
        return None
    count = min(BATCHES, *(len(top) for top, _ in sides))
    earlier, later = (
        batches(top - mean * bottom, count) / bottom.sum()
        for (top, bottom), mean in zip(sides, means, strict=True)
    )
    error, degrees = ratio_error((later - earlier) * count, np.ones(count))
    noise = math.inf if math.isnan(error) else student(degrees, _SURE) * error
    return Moved(device, quantity, before, after, abs(after - before) > max(noise, SMALLEST_CHANGE * before))


def _ratio(part: Part, name: str, quantity: str, period: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """What requests share is taken from the `period` for both stretches, so that they are measured alike."""
    for device in (part.measurement.system, *part.measurement.devices):
        if device.name == name:
            if quantity in ("demand", "service_time"):
                device = as_work(device, part.measurement, period.contention.get(name)) or device
            limiting = quantity == "utilization"
            top, bottom = load_by_window(device, period) if limiting else device.by_window.ratios()[quantity]
            return top[part.first : part.after], bottom[part.first : part.after]
    return np.zeros(1), np.zeros(1)
