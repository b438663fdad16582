"""The answer in words: what limits the system, and how much more it can take."""

import math
from collections.abc import Sequence

from oplaws.diagnose.audits import MOST_UTILIZATION
from oplaws.findings import Finding, Severity, listed
from oplaws.measure.capacity import Capacity, offered_load
from oplaws.measure.clock import stretch
from oplaws.measure.demands import does_other_work
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.units import count, duration, number, percent, rate

BUSY, SATURATED = 0.8, 0.95
_MOSTLY_SILENT = 0.25  # of the period


def bottleneck(measurement: Measurement, capacity: Capacity, others: Sequence[Finding]) -> Finding:
    """The first finding of every analysis, with whatever among the `others` would make it mislead."""
    device = capacity.bottleneck
    if device is None:
        return Finding("bottleneck", "info", None, _none_named(measurement))
    load = max(device.mean.utilization, capacity.peak.utilization if capacity.peak else 0)
    severity: Severity = "critical" if device.mean.utilization >= SATURATED else "info"
    sentences = [f"Bottleneck: {device.name}, {percent(device.mean.utilization)} busy{_made_of(device)}."]
    if capacity.ties:
        sentences.append(f"It is tied with {listed([tie.name for tie in capacity.ties])}.")
    if does_other_work(device, measurement.system):
        sentences.append(
            "But much of that seems to be other work than these requests, so the logs cannot tell how much "
            "more load it can take. Measure it with that work stopped."
        )
    else:
        sentences.append(_ceiling(device, capacity))
    if (silent := _unwatched(measurement, others)) > _MOSTLY_SILENT:
        sentences.append(
            f"But that counts as idle the {percent(silent)} of the period in which nothing is logged. If "
            "nobody "
            "was watching then, leave it out with --max-gap."
        )
    if capacity.unranked:
        names = listed([other.name for other in capacity.unranked])
        sentences.append(f"But {names} could not be ranked, and may limit the system first.")
    severity = "warning" if severity == "info" and load >= BUSY else severity
    return Finding("bottleneck", severity, device.name, " ".join(sentences))


def outlook(measurement: Measurement, capacity: Capacity) -> list[str]:
    """Sentences on the peak, the next bottleneck and the knee."""
    sentences = []
    peak, following, closed = capacity.peak, capacity.next_bottleneck, capacity.closed
    if peak and len(measurement.windows) > 1:
        levels = [f"{peak.device} {percent(peak.utilization)} busy"] if peak.device else []
        levels += [rate(peak.throughput, "requests")] if peak.throughput >= 0 else []
        own = peak.device and not does_other_work(measurement.device(peak.device), measurement.system)
        room = f", with {room_for(peak.headroom)}" if own else ""
        sentences.append(
            f"Busiest, {stretch(measurement, peak.start, peak.end)}: {' at '.join(levels)}{room}."
        )
    if following:
        ceiling = following.servers / following.mean.demand if following.mean.demand > 0 else math.nan
        limit = f", which saturates at {rate(ceiling, 'requests')}" if ceiling > 0 else ""
        sentences.append(f"Next: {following.name}, {percent(following.mean.utilization)} busy{limit}.")
    if closed:
        now = f"There are {number(closed.users)} users" if closed.users > 0 else "The users are not logged"
        sentences.append(
            f"{now}, thinking for {duration(closed.think_time)}. Past {number(closed.knee)} users (the "
            "knee), more of them add waiting and little throughput."
        )
    return sentences


def room_for(headroom: float) -> str:
    """Headroom as a phrase."""
    if headroom < 0.005:
        return "no room for more load"
    return (
        f"room for {percent(headroom)} more load"
        if headroom < 2
        else f"room for {number(headroom + 1)} times the load"
    )


def _unwatched(measurement: Measurement, findings: Sequence[Finding]) -> float:
    """The share of the period in gaps that were warned of. Time that no counter covers is in no result."""
    gaps = [f.size for f in findings if (f.kind, f.severity, f.device) == ("gap", "warning", None)]
    return math.fsum(gaps) / measurement.windows.end if measurement.sample.labels.devices else 0.0


def _made_of(device: Device) -> str:
    mean = device.mean
    if not mean.demand > 0:
        work = f"{duration(mean.service_time)} a visit" if mean.service_time > 0 else ""
    elif device.facts.kind == "cluster":
        work = f"{duration(mean.demand)} of core time per job"
    elif mean.visit_ratio > 0 and abs(mean.visit_ratio - 1) > 0.005:
        work = f"{number(mean.visit_ratio)} visits x {duration(mean.service_time)} per request"
    else:
        work = f"{duration(mean.demand)} per request"
    inferred = device.setup.servers_source == "inferred"
    servers = (
        count(device.servers, "server") + ", inferred" * inferred if inferred or device.servers > 1 else ""
    )
    parts = "; ".join(filter(None, [work, servers]))
    return f" ({parts})" if parts else ""


def _ceiling(device: Device, capacity: Capacity) -> str:
    limit = rate(capacity.max_throughput, "requests")
    if device.mean.utilization > MOST_UTILIZATION:
        return "That is more than its servers can do, so their number or the log is wrong."
    if (load := offered_load(device)) > 1.005:
        most = f" at {limit}" if capacity.max_throughput > 0 else ""
        return f"It is overloaded: it saturates{most}, and {percent(load - 1)} more work arrives than that."
    if capacity.max_throughput > 0:
        return f"It saturates at {limit}, which leaves {room_for(capacity.headroom)}."
    return f"That leaves {room_for(capacity.headroom)}."


def _none_named(measurement: Measurement) -> str:
    if not measurement.devices:
        return "No bottleneck can be named: 'system' counts whole jobs, and no other device is logged."
    if all(device.servers == math.inf for device in measurement.devices):
        return "No bottleneck: every device has unlimited servers."
    if any(device.mean.utilization == 0 for device in measurement.distinct):
        return "No bottleneck: the devices that could be measured were idle."
    return (
        "No bottleneck can be named, since no device's utilization is known. The findings say what is "
        "missing."
    )
