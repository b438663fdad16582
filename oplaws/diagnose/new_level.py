"""When the level has moved for good, what limits the system since then."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oplaws.anomalies.events import inflow, windows_of, within
from oplaws.diagnose.bottleneck import bottleneck, how_busy
from oplaws.findings import Finding
from oplaws.measure.capacity import Capacity, capacity
from oplaws.measure.ceilings import Ceiling, load_by_window
from oplaws.measure.clock import stretch, zone_name
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.since import since
from oplaws.units import DAY, NANOSECONDS, to_datetime

_KINDS = ("level_shift", "saturation", "slowdown", "surge", "drop", "visit_shift", "mix_shift")
_LASTING = 0.2  # of a log too short to ask for a day
_AT_THE_END = 2  # windows
_MOVED = 1.15  # times the utilization


@dataclass(frozen=True)
class NewLevel:
    """The time since the level moved, measured on its own."""

    start: int  # nanoseconds since the epoch
    measurement: Measurement
    capacity: Capacity
    before: str  # how busy its bottleneck was until then, in words

    @property
    def when(self) -> str:
        """`2026-04-15 01:00 UTC`."""
        if self.measurement.facts.clock in ("none", "relative"):
            return stretch(self.measurement, self.start, self.start).partition(" to ")[0]
        moment = to_datetime(self.start, self.measurement.zone)
        return (
            f"{moment:%Y-%m-%d %H:%M{':%S' * bool(moment.second)}} {zone_name(self.measurement, self.start)}"
        )

    def headline(self, others: Sequence[Finding]) -> Finding:
        """The first finding of the analysis."""
        answer = bottleneck(self.measurement, self.capacity, others)
        moved = f"That is since {self.when}, when the level changed: {self.before} before."
        return replace(answer, message=f"{answer.message} {moved}")

    def capacity_in(self, period: Measurement) -> Capacity:
        """Its capacity, naming the devices of the whole period."""

        def device(own: Device) -> Device:
            return period.system if own is self.measurement.system else period.device(own.name)

        def ceiling(own: Ceiling) -> Ceiling:
            return replace(own, device=device(own.device))

        found = self.capacity
        ranked, ties, unranked = (
            tuple(map(device, each)) for each in (found.ranked, found.ties, found.unranked)
        )
        ceilings = {device(own): ceiling(each) for own, each in found.ceilings.items()}
        limit = found.limit and ceiling(found.limit)
        return replace(found, ranked=ranked, ties=ties, unranked=unranked, ceilings=ceilings, limit=limit)


def new_level(measurement: Measurement, limit: Capacity, findings: Sequence[Finding]) -> NewLevel | None:
    """From the latest incident that has lasted long and to the end, if it moved the bottleneck's load."""
    windows = measurement.windows
    arrivals = np.flatnonzero(inflow(measurement.system).amount)
    end = windows.edges[arrivals[-1] + 1] if len(arrivals) else windows.end  # after that, it only drains
    least = DAY if end >= 2 * DAY else _LASTING * end
    spans = [
        ((finding.start - windows.origin) / NANOSECONDS, (finding.end - windows.origin) / NANOSECONDS)
        for finding in findings
        if finding.kind in _KINDS and finding.start is not None and finding.end is not None
    ]
    starts = [a for a, b in spans if 0 < a <= end - least and b >= end - _AT_THE_END * windows.length]
    if not starts or limit.bottleneck is None:
        return None
    first = windows_of(max(starts), end, measurement).start
    recent = since(measurement, first)
    if (now := capacity(recent)).bottleneck is None:
        return None
    for device in (measurement.device(now.bottleneck.name), limit.bottleneck):
        before = within(load_by_window(device, measurement), slice(first))
        after = now.utilization(recent.device(device.name))
        if before > _MOVED * after or after > _MOVED * before:
            was = f"{device.name} was {how_busy(limit, device, before)}"
            return NewLevel(windows.moment(windows.edges[first]), recent, now, was)
    return None
