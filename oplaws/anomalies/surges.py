"""Load that rose above its usual level for the time of day."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from oplaws.anomalies.cycles import WEEK
from oplaws.anomalies.episodes import SMALLEST_CHANGE, Episode, episodes
from oplaws.anomalies.events import (
    NOTICEABLE,
    Event,
    has,
    inflow,
    is_hardware,
    sole_device,
    span,
    windows_of,
    within,
)
from oplaws.anomalies.flows import Flows
from oplaws.anomalies.gaps import awake_seconds
from oplaws.anomalies.shifts import counts_jobs
from oplaws.anomalies.signals import Signal, rate_signal
from oplaws.arithmetic import divide
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.window_sums import Series
from oplaws.units import DAY, HOUR, number, percent, rate

_FEWEST_EXTRA = 30  # arrivals
_LEAST_WATCHED = 0.25  # of a window, for it to be judged
_WORKING_DAY = 6 * HOUR, 18 * HOUR
_LONGEST_TEST = 12 * HOUR
_LASTING, _TO_THE_END = 0.2, 0.97  # shares of the log
_CLIMB, _STEEP = 1.3, 3.0  # the load of a stretch's last fifth over that of its first
_PRESSED = 0.5  # the utilization from which a surge at a CPU or a disk is a warning

Load = tuple[np.ndarray, np.ndarray]  # an amount in each window, and the seconds that it came in


def surges(devices: Sequence[Device], measurement: Measurement) -> Iterator[Event]:
    """Of whole jobs where they are counted, and else of each device. Long silences are not judged."""
    if measurement.users > 0:
        return  # a closed load is what its test plan makes it
    if counts_jobs(measurement):
        for _, event in _rises("Load", inflow(measurement.system), measurement):
            yield replace(
                event, device=sole_device(measurement), firsthand=has(measurement.system, "arrivals")
            )
        return
    flows = Flows([device for device in devices if not is_hardware(device) and inflow(device).amount.any()])
    seen = [event for device in devices for event in _at_device(device, flows, measurement)]
    yield from seen
    if len(flows.devices) > 1 and flows.is_unsmoothed(flows.total):
        for _, event in _rises("Load on all devices", flows.total, measurement):
            if not any(other.overlap(event.start, event.end) > 0.5 for other in seen):
                yield event


def _rises(what: str, flow: Series, measurement: Measurement) -> Iterator[tuple[Episode, Event]]:
    seconds = np.minimum(flow.watched, awake_seconds(measurement, measurement.windows.length))
    seconds[seconds < _LEAST_WATCHED * measurement.windows.length] = 0
    seconds[np.flatnonzero(flow.amount)[-1] + 1 :] = 0  # the last jobs are draining
    for episode in episodes(rate_signal(flow.amount, seconds), measurement):
        during = within((flow.amount, seconds), episode.windows)
        extra = flow.amount[episode.windows].sum() * (1 - 1 / episode.size)
        if extra >= _FEWEST_EXTRA and _is_surge(episode, (flow.amount, seconds), measurement):
            usual = rate(during / episode.size)
            sentence = f"{what} rose to {rate(during)}, {number(episode.size)} times the usual {usual}"
            yield (episode, Event.during(episode, measurement, "surge", None, sentence))


def _at_device(device: Device, flows: Flows, measurement: Measurement) -> Iterator[Event]:
    """With no count of whole jobs, the other devices tell what a rise at this one means."""
    if not inflow(device).amount.any():
        yield from _of_busy_time(device, measurement)
        return
    for episode, event in _rises(f"Load at {device.name}", inflow(device), measurement):
        own = replace(event, device=device.name)
        if is_hardware(device):
            yield from _by_utilization(own, device, episode)
        elif flows.is_revisited(device, episode):
            sentence = f"{event.sentence}, unlike that at the devices that share its jobs"
            yield replace(own, kind="visit_shift", sentence=sentence)
        elif flows.rose_alone(device, episode):
            yield own
        elif flows.is_unsmoothed(inflow(device)):
            yield event


def _of_busy_time(device: Device, measurement: Measurement) -> Iterator[Event]:
    busy = device.by_window.series("busy")
    load = busy.amount, busy.watched
    signal = Signal(np.sqrt(divide(*load)), busy.watched, 2, calibrated=False, restless=True)
    for episode in episodes(signal, measurement):
        if _is_surge(episode, load, measurement):
            during, servers = within(load, episode.windows), device.servers
            levels = during, round(during / episode.size, 6)
            high, usual = (percent(each / servers) if servers < np.inf else number(each) for each in levels)
            sentence = (
                f"{'Utilization' if servers < np.inf else 'Busy servers'} at {device.name} rose to {high}, "
                f"against the usual {usual}; with no count of requests, the log cannot tell more work from "
                "slower work"
            )
            event = Event.during(episode, measurement, "surge", device.name, sentence)
            yield from _by_utilization(event, device, episode) if is_hardware(device) else [event]


def _by_utilization(event: Event, device: Device, episode: Episode) -> Iterator[Event]:
    utilization = within(device.by_window.ratios()["utilization"], episode.windows)
    if not utilization < NOTICEABLE:
        yield replace(event, severity="info") if utilization < _PRESSED else event


def _is_surge(episode: Episode, load: Load, measurement: Measurement) -> bool:
    if episode.size < 1 or (episode.first == 0 and load[0][episode.windows].sum() > load[0].sum() / 2):
        return False  # the load fell
    may_be_a_test = measurement.windows.end < _LONGEST_TEST
    return not (_is_routine(episode, load, measurement) or (may_be_a_test and _is_ramp(episode, load)))


def _is_routine(episode: Episode, load: Load, measurement: Measurement) -> bool:
    """Whether a day or a week away there is half as much of a rise, or it is the daytime of a lone day."""
    start, end = span(episode, measurement)
    others = [
        within(load, windows_of(start + shift, end + shift, measurement))
        for shift in (-WEEK, -DAY, DAY, WEEK)
        if abs(shift) >= end - start and 0 < (start + end) / 2 + shift < measurement.windows.end
    ]
    if not others:
        return _WORKING_DAY[0] <= end - start <= _WORKING_DAY[1]
    return any(other * episode.size**0.5 > within(load, episode.windows) for other in others)


def _is_ramp(episode: Episode, load: Load) -> bool:
    """Whether it is a stage of a load that climbs: a lasting one amid rises, or one that is later matched."""
    windows = int(np.flatnonzero(load[1])[-1]) + 1
    first, after = episode.first, episode.after

    def ends(start: int, end: int) -> tuple[float, float]:
        part = (end - start) // 5
        return within(load, slice(start, start + part)), within(load, slice(end - part, end))

    if after > _TO_THE_END * windows or after - first > _LASTING * windows:
        return any(late > _CLIMB * early for early, late in (ends(0, first), ends(first, after)))
    opening, closing = ends(0, windows)
    return closing > max(_STEEP * opening, within(load, episode.windows) / SMALLEST_CHANGE)
