"""The answer in words: what limits the system, and how much more it can take."""

import math
from collections.abc import Iterator, Sequence

from oplaws.diagnose.scaling import scaling_sentences
from oplaws.findings import Finding, Severity, listed
from oplaws.measure.capacity import MANY_LOST, MOSTLY_LOST, Capacity
from oplaws.measure.ceilings import Ceiling, imbalance, offered_load
from oplaws.measure.clock import stretch
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.units import count, duration, number, percent, rate

BUSY, SATURATED = 0.8, 0.95
_MOSTLY_SILENT = 0.25  # of the period
_STEP_UP = 1.5  # times the busiest load so far: the least that a load test must bring to show anything new
_REQUESTS_TO_SETTLE = 5000
_UNVOUCHED = 0.7  # of the ceiling: a lower end under this needs explaining


def bottleneck(measurement: Measurement, capacity: Capacity, others: Sequence[Finding]) -> Finding:
    """The first finding of every analysis, with whatever among the `others` would make it mislead."""
    if capacity.scaling:
        return Finding("bottleneck", "info", None, " ".join(scaling_sentences(capacity.scaling)))
    sentences = [*losses(capacity), *_named(measurement, capacity), *ceiling_sentences(measurement, capacity)]
    if capacity.limit and (silent := _unwatched(measurement, others)) > _MOSTLY_SILENT:
        sentences.append(
            f"But that counts as idle the {percent(silent)} of the period in which nothing is logged. If "
            "nobody was watching then, leave it out with --max-gap."
        )
    if capacity.bottleneck and capacity.unranked:
        names = listed([other.name for other in capacity.unranked])
        sentences.append(f"But {names} could not be ranked, and may limit the system first.")
    device = capacity.bottleneck
    return Finding("bottleneck", _severity(capacity), device.name if device else None, " ".join(sentences))


def losses(capacity: Capacity) -> list[str]:
    """A sentence on the requests that were not served, where they are many. It leads any summary."""
    lost = capacity.lost
    shares = {"failed": lost.failed, "were dropped before service": lost.dropped}
    if lost.refused > MOSTLY_LOST / 2:
        shares["got a client error (4xx)"] = lost.refused
    if sum(shares.values()) < MANY_LOST:
        return []
    (what, share), *rest = sorted(shares.items(), key=lambda item: -item[1])
    also = "".join(f", and {percent(share)} {what}" for what, share in rest if share >= 0.005)
    return [f"{percent(share)} of the requests {what}{also}."]


def ceiling_sentences(measurement: Measurement, capacity: Capacity) -> Iterator[str]:
    """The ceiling and the headroom, or why the logs give none and what would."""
    limit, most = capacity.limit, rate(capacity.max_throughput, "requests")
    within = within_interval(capacity.max_throughput, capacity.interval)
    if capacity.withheld:
        yield _why_withheld(measurement, capacity)
    elif limit and offered_load(limit.device, limit.utilization) > max(limit.utilization, 1) + 0.005:
        at = f" at {most}" if capacity.max_throughput > 0 else ""
        yield (
            f"It is overloaded: it saturates{at}, and {percent(1 / (1 + capacity.headroom) - 1)} more work "
            "arrives than that."
        )
    elif limit and capacity.lost.dropped >= MANY_LOST:
        at = f"It saturates at {most}{within}, but it" if capacity.max_throughput > 0 else "It"
        yield f"{at} already drops requests, so there is no room for more load."
    elif limit and capacity.max_throughput > 0:
        yield f"It saturates at {most}{within}, which leaves {room_for(capacity.headroom)}."
        if (
            capacity.interval
            and capacity.interval[0] < _UNVOUCHED * capacity.max_throughput
            and measurement.contention
        ):
            low = rate(capacity.interval[0], "requests")
            yield f"The load was too light to rule out a lock or another limit above {low}."
    elif limit:
        yield f"That leaves {room_for(capacity.headroom)}."


def outlook(measurement: Measurement, capacity: Capacity) -> list[str]:
    """Sentences on the peak, the next bottleneck and the knee."""
    sentences = []
    peak, following, closed = capacity.peak, capacity.next_bottleneck, capacity.closed
    if peak and len(measurement.windows) > 1:
        levels = [rate(peak.throughput, "requests")] if peak.throughput >= 0 else []
        if peak.device and not (
            capacity.withheld and capacity.ceilings[measurement.device(peak.device)].shared
        ):
            levels.insert(
                0, f"{peak.device} {how_busy(capacity, measurement.device(peak.device), peak.utilization)}"
            )
        room = f", with {room_for(peak.headroom)}" if peak.headroom > -1 and capacity.headroom > 0 else ""
        sentences.append(
            f"Busiest, {stretch(measurement, peak.start, peak.end)}: {' at '.join(levels)}{room}."
        )
    if following:
        ceiling = capacity.ceilings[following]
        stated = ceiling.jobs > 0 and ceiling.shown and not capacity.withheld
        limit = f", which saturates at {rate(ceiling.jobs, 'requests')}" if stated else ""
        sentences.append(f"Next: {following.name}, {how_busy(capacity, following)}{limit}.")
    if closed:
        now = f"There are {number(closed.users)} users" if closed.users > 0 else "The users are not logged"
        sentences.append(
            f"{now}, thinking for {duration(closed.think_time)}. Past {number(closed.knee)} users (the "
            "knee), more of them add waiting and little throughput."
        )
    return sentences


def how_busy(capacity: Capacity, device: Device, utilization: float | None = None) -> str:
    """`72% busy`; or `50% full`, where the limit is an inner resource or a hot instance."""
    share = capacity.utilization(device) if utilization is None else utilization
    if device in capacity.ceilings and (capacity.ceilings[device].shared or device.hot_instance):
        return f"{percent(min(share, 1))} full"
    return f"{percent(share if capacity.withheld == 'over_full' else min(share, 1))} busy"


def room_for(headroom: float) -> str:
    """Headroom as a phrase."""
    if headroom < 0.005:
        return "no room for more load"
    return (
        f"room for {percent(headroom)} more load"
        if headroom < 2
        else f"room for {number(headroom + 1)} times the load"
    )


def _severity(capacity: Capacity) -> Severity:
    lost, limit = capacity.lost, capacity.limit
    load = limit.utilization if limit and limit.shown else 0
    if load >= SATURATED or capacity.withheld == "mostly_failed" or lost.dropped >= MOSTLY_LOST:
        return "critical"
    at_the_peak = capacity.peak.utilization if capacity.peak and load else 0
    return "warning" if max(load, at_the_peak) >= BUSY or losses(capacity) else "info"


def _named(measurement: Measurement, capacity: Capacity) -> Iterator[str]:
    """What limits the system, as far as the logs name it."""
    limit = capacity.limit
    if capacity.withheld in ("mostly_failed", "partial_log"):
        return
    if limit is None:
        yield "The logs show no ceiling." if capacity.withheld else _none_named(measurement)
    elif limit.shared:
        yield from _shared(limit, measurement)
    else:
        device = limit.device
        busy = device.mean.utilization if capacity.withheld else min(device.mean.utilization, 1)
        yield f"Bottleneck: {device.name}, {percent(busy)} busy{_made_of(device)}."
    if limit and (factor := imbalance(limit.device, measurement)) > 1 and (hot := limit.device.hot_instance):
        yield f"Its instance {hot.name} has {number(factor)} times its share of the work, and fills first."
    if capacity.ties:
        yield f"It is tied with {listed([tie.name for tie in capacity.ties])}."


def _shared(limit: Ceiling, measurement: Measurement) -> Iterator[str]:
    device, contention = limit.device, measurement.contention[limit.device.name]
    yield (
        "No one service is the bottleneck." if device is measurement.system else f"Bottleneck: {device.name}."
    )
    if not (limit.shown and contention.shared):
        yield "Requests slow each other, so they share something, such as cores or a lock."
        return
    used = contention.inner_utilization(device.mean.throughput)
    what = contention.counted_by or "something shared"
    like = "such as a lock" if contention.shared.sharing.in_turn >= 0.5 else "such as a CPU"
    yield (
        f"Requests slow each other: about {duration(contention.shared.demand)} of each is spent at {what}"
        f"{'' if contention.counted_by else f' ({like})'}, which is {percent(used)} used."
    )
    if device.mean.utilization > 0:
        more = "they run out first" if limit.by_servers else "more of them would not help"
        yield (
            f"Its {count(device.servers, 'server')} are {percent(device.mean.utilization)} busy, and {more}."
        )


def _why_withheld(measurement: Measurement, capacity: Capacity) -> str:
    if capacity.withheld == "mostly_failed":
        return "So these logs say nothing of capacity. Mend the errors, and measure again."
    if capacity.withheld == "partial_log":
        names = listed([device.name for device in measurement.distinct if device.facts.partial])
        return f"The log holds only part of the work of {names}, so it gives no ceiling. Log every request."
    if capacity.withheld == "over_full":
        return "That is more than its servers can do, so their number or the log is wrong."
    if capacity.withheld == "other_work":
        return (
            "But much of that seems to be other work than these requests, so the logs cannot tell how much "
            "more load it can take. Measure it with that work stopped."
        )
    if capacity.interval is None:
        return "The load was too light to show how much more it can take. Log a heavier load."
    (low, high), limit = capacity.interval, capacity.limit
    said = f"It can take at least {rate(low, 'requests')}"
    if limit and not limit.shared and high < math.inf:
        said += f", and {rate(limit.jobs, 'requests')} if its servers share nothing"
    if fixed := [
        each.fixed_concurrency for each in measurement.contention.values() if each.fixed_concurrency > 0
    ]:
        return (
            f"{said}. There were always about {count(fixed[0], 'request')} in progress, so the log "
            "cannot tell "
            "whether that is its limit. Add runs with half and with twice as many users."
        )
    busiest = capacity.peak.throughput if capacity.peak else measurement.system.mean.throughput
    test = max(low, _STEP_UP * busiest)
    return (
        f"{said}; the load was too light to tell more. A load test at {rate(test, 'requests')} for "
        f"{duration(max(_REQUESTS_TO_SETTLE / test, 60))} would show the limit, or raise that bound."
    )


def within_interval(ceiling: float, interval: tuple[float, float] | None) -> str:
    """A ceiling's interval in brackets, in the unit in which that is shown."""
    if interval is None or interval[1] == math.inf:
        return ""
    scale = 1 if rate(ceiling).endswith("/s") else 3600
    return " (90% interval {} to {})".format(*(number(end * scale) for end in interval))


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
    servers = _servers(device) + ", inferred" * inferred if inferred or device.servers != 1 else ""
    parts = "; ".join(filter(None, [work, servers]))
    return f" ({parts})" if parts else ""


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


def _servers(device: Device) -> str:
    if device.facts.kind != "cpu" or device.servers % 1 == 0:
        return count(device.servers, "server") if device.servers >= 1 else ""
    return f"{number(device.servers)} cores" + f" on {device.instances:,} instances" * (device.instances > 1)
