"""What changes while a model is simulated: the load, through the day and the week, and planted faults."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from oplaws.models.faults import Fault
from oplaws.models.model import JobClass, Model
from oplaws.models.workload import Profile, stations
from oplaws.queueing.stations import Station
from oplaws.units import DAY

PEAK = 14 * 3600  # of the daily cycle, in UTC
GROWTH_PERIOD = 30 * DAY
_STEP = 300  # the load is constant for this long, or for longer where there would be too many steps
_MOST_STEPS = 200_000
_EPOCH_WEEKDAY = 3  # a Thursday, with Monday as 0
_SATURDAY = 5


@dataclass(frozen=True)
class Scenario:
    """Times are seconds from the start of the log."""

    model: Model
    start: int  # in nanoseconds since the epoch
    daily_cycle: float = 0.0  # how far the load swings to each side of its mean, as a share of it
    weekend: float = 1.0  # the load on Saturday and Sunday over that on other days
    growth: float = 0.0  # in each GROWTH_PERIOD, compounded
    faults: Sequence[Fault] = ()
    length: float = math.inf  # what the faults' shares are shares of

    @property
    def seasonal(self) -> bool:
        return (self.daily_cycle, self.weekend, self.growth) != (0, 1, 0)

    def load(self, job_class: JobClass, horizon: float) -> Profile:
        """The factor on an open class's arrival rate."""
        load = self._seasons(horizon)
        for start, end, faults in self._phases():
            factor = math.prod(fault.rate_factor(self.model, job_class.name) for fault in faults)
            if factor != 1 and start < horizon:
                load *= Profile(np.array([0, start, min(end, horizon), horizon]), np.array([1, factor, 1]))
        return load

    def stations(self) -> list[Station]:
        """The devices, with their slowdowns and stalls."""
        return [
            replace(
                station, speeds=[(start, _speed(faults, station.name)) for start, _, faults in self._phases()]
            )
            for station in stations(self.model)
        ]

    def models(self, job_class: JobClass) -> Iterator[tuple[float, float, Model]]:
        """Stretches of time, each with the model whose visits an open class then makes."""
        for start, end, faults in self._phases():
            visits = {device.name: device.visits_of(job_class.name) for device in self.model.devices}
            for fault in faults:
                if fault.kind == "visit_shift" and fault.job_class in (None, job_class.name):
                    visits[fault.device or ""] *= fault.factor or 1
            devices = tuple(replace(device, visits=visits[device.name]) for device in self.model.devices)
            yield start, end, replace(self.model, devices=devices)

    def logged(self, steps: np.ndarray) -> np.ndarray:
        """Which of the engine's steps the log shows: those that ran, and neither began nor ended in a gap."""
        shown = ~np.isnan(steps["completion"])
        for gap in (fault for fault in self.faults if fault.kind == "gap"):
            start, end = gap.span(self.length)
            struck = np.array([gap.device in (None, device.name) for device in self.model.devices])
            for moment in (steps["arrival"], steps["completion"]):
                shown &= ~(struck[steps["device"]] & (start <= moment) & (moment < end))
        return shown

    def _phases(self) -> Iterator[tuple[float, float, list[Fault]]]:
        """The stretches in which no fault begins or ends, each with the faults that hold in it."""
        spans = [(*fault.span(self.length), fault) for fault in self.faults]
        for start, end in pairwise(sorted({0.0, math.inf, *(time for span in spans for time in span[:2])})):
            yield start, end, [fault for first, last, fault in spans if first <= start < last]

    def _seasons(self, horizon: float) -> Profile:
        if not self.seasonal:
            return Profile(np.array([0, horizon]), np.ones(1))
        origin = self.start / 1e9
        step = _STEP * math.ceil(horizon / _STEP / _MOST_STEPS)
        edges = np.concatenate([[0], np.arange(step - origin % step, horizon, step), [horizon]])
        middles = (edges[:-1] + edges[1:]) / 2
        levels = 1 + self.daily_cycle * np.cos(2 * np.pi * (origin + middles - PEAK) / DAY)
        levels[((origin + middles) // DAY + _EPOCH_WEEKDAY) % 7 >= _SATURDAY] *= self.weekend
        with np.errstate(over="ignore"):
            return Profile(edges, levels * (1 + self.growth) ** (middles / GROWTH_PERIOD))


def _speed(faults: Sequence[Fault], device: str) -> float:
    here = [fault for fault in faults if fault.device == device]
    if any(fault.kind == "stall" for fault in here):
        return 0.0
    return 1 / math.prod(fault.factor or 1 for fault in here if fault.kind == "slowdown")
