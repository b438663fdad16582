"""The stretches of time that a report measures, all from one opening of the sources."""

from dataclasses import dataclass, replace
from typing import Literal

from oplaws.errors import InputError
from oplaws.measure.measurement import Measurement, measure
from oplaws.measure.period import NEARLY_ALL, windows_for
from oplaws.options import Options
from oplaws.store.dataset import Dataset
from oplaws.units import NANOSECONDS
from oplaws.workers import Workers

_FEWEST_WINDOWS = 10  # for halves to be worth comparing


@dataclass(frozen=True)
class Part:
    """The windows of a measurement from `first` up to `after`."""

    measurement: Measurement
    first: int
    after: int

    @property
    def span(self) -> tuple[int, int]:
        """Its start and end, in nanoseconds since the epoch."""
        windows = self.measurement.windows
        return windows.moment(windows.edges[self.first]), windows.moment(windows.edges[self.after])


@dataclass(frozen=True)
class Pair:
    """Two stretches of equal length to compare."""

    basis: Literal["previous", "halves"]
    before: Part
    after: Part


@dataclass(frozen=True)
class Periods:
    """Open sources, and what was asked of them. The dataset must hold all that came before the period."""

    dataset: Dataset
    options: Options
    workers: Workers

    def between(self, start: int, end: int | None) -> Measurement:
        """Any stretch, in windows of the length that suits it."""
        options = replace(self.options, start=start, end=end, last=None, window=None, warm_up=0)
        return measure(self.dataset, options, self.workers)

    def with_servers_of(self, period: Measurement) -> "Periods":
        """Keeping the period's inferred server counts, which another stretch might infer differently."""
        inferred = {d.name: d.servers for d in period.devices if d.setup.servers_source == "inferred"}
        return replace(self, options=replace(self.options, servers={**self.options.servers, **inferred}))

    def period(self) -> Measurement:
        """What the report describes."""
        return measure(self.dataset, self.options, self.workers)

    def history(self, period: Measurement) -> Measurement:
        """All that was logged up to the period's end."""
        whole = all(given is None for given in (self.options.start, self.options.last, self.options.window))
        return period if whole else self.between(self._extent()[0], self.options.end)

    def pair(self, period: Measurement) -> Pair | None:
        """The period and the one before it; or its own halves, where the logs hold none before it."""
        count = len(period.windows)
        if previous := self._previous(period):
            return Pair("previous", Part(previous, 0, len(previous.windows)), Part(period, 0, count))
        if count < _FEWEST_WINDOWS:
            return None
        return Pair("halves", Part(period, 0, count // 2), Part(period, count // 2, count))

    def _previous(self, period: Measurement) -> Measurement | None:
        end, length = period.windows.origin, round(period.windows.end * NANOSECONDS)
        start = max(end - length, self._extent()[0])
        if end - start < NEARLY_ALL * length:
            return None
        try:
            previous = self.between(start, end)
        except InputError:
            return None
        logged = any(device.mean.throughput > 0 or device.mean.busy_time > 0 for device in previous.devices)
        return previous if logged else None

    def _extent(self) -> tuple[int, int]:
        windows = windows_for(self.dataset, replace(self.options, start=None, last=None, window=None), 1)
        return windows.origin, windows.moment(windows.end)
