"""The findings that only metrics give: CPU throttling, and how fine a histogram's percentiles are."""

import math
from collections.abc import Iterator

import numpy as np

from oplaws.arithmetic import divide
from oplaws.findings import Finding, listed
from oplaws.measure.autoscaling import server_range, servers_of_an_instance
from oplaws.measure.clock import stretch
from oplaws.measure.devices import Device
from oplaws.measure.histograms import histogram_of
from oplaws.measure.measurement import Measurement
from oplaws.units import duration, number, percent, rate

NOTICEABLE, HEAVY = 0.05, 0.25  # shares of the scheduler's periods that were throttled
_WIDE = 1.25  # a bucket's upper bound over its lower


def throttled_share(device: Device) -> float:
    """Of the periods in which a container ran, the share in which it reached its CPU limit."""
    return device.by_window.series("throttled_periods").per(device.by_window.series("periods"))


def metric_findings(measurement: Measurement) -> Iterator[Finding]:
    """The most throttled CPU, and the bucket in which the p95 lies."""
    found = [finding for device in measurement.distinct if (finding := _throttling(device, measurement))]
    found.sort(key=lambda finding: -finding.size)
    yield from found[:1]
    if others := [finding.device or "" for finding in found[1:]]:
        yield Finding("throttling", found[1].severity, None, f"Also throttled: {listed(others)}.")
    if measurement.system.mean.throughput > 0:
        yield from filter(None, map(_scaling, measurement.distinct))
    whole = next((device for device in measurement.devices if device.is_whole_service), None)
    if (
        whole
        and measurement.system.mean.throughput > 0
        and any(device.mean.demand > 0 and device.servers > 0 for device in measurement.distinct)
    ):
        message = (
            f"A limit of {whole.name} that has no metric here, such as a lock, a single thread or a "
            "database, may be reached before the ceiling. A load test, or a log of its requests, would "
            "show one."
        )
        yield Finding("assumption", "info", whole.name, message)
    if histogram := histogram_of(measurement.system.totals.overall):
        low, high = histogram.bucket_of(0.95)
        if math.isinf(high):
            message = (
                f"The p95 is unknown: it is above {duration(low)}, where the histogram's buckets end. Add "
                "higher ones."
            )
            yield Finding("missing", "warning", None, message)
        elif high > _WIDE * low:
            message = (
                "Percentiles are interpolated within a histogram's buckets, so the p95 may be anywhere from "
                f"{duration(low)} to {duration(high)}. Add buckets in that range to narrow it."
            )
            yield Finding("assumption", "info", None, message)


def _scaling(device: Device) -> Finding | None:
    if not (device.mean.demand > 0 and (ends := server_range(device))):
        return None
    each = servers_of_an_instance(device)
    message = (
        f"{device.name} had from {number(ends[0])} to {number(ends[1])} servers, and its ceiling is that of "
        f"their mean number. With {number(ends[1])} it saturates at "
        f"{rate(ends[1] / device.mean.demand, 'requests')}, and each instance adds "
        f"{rate(each / device.mean.demand, 'requests')}."
    )
    return Finding("assumption", "info", device.name, message)


def _throttling(device: Device, measurement: Measurement) -> Finding | None:
    if "throttled_periods" not in device.totals.overall.amounts:
        return None
    share, windows = throttled_share(device), measurement.windows
    throttled, periods = device.by_window.series("throttled_periods").beside(
        device.by_window.series("periods")
    )
    by_window = np.nan_to_num(np.where(periods >= periods.mean() / 2, divide(throttled, periods), 0))
    worst = int(np.argmax(by_window))
    if not (share >= NOTICEABLE or by_window[worst] >= HEAVY):
        return None
    start, end = (windows.moment(edge) for edge in windows.edges[worst : worst + 2])
    message = (
        f"{device.name} was throttled at its CPU limit in {percent(share)} of the periods in which it ran"
    )
    if by_window[worst] > 1.5 * share:
        message += f", and in {percent(by_window[worst])} at worst ({stretch(measurement, start, end)})"
    message += (
        ". Its requests then stall until the next period, usually up to 100 ms, however low its mean "
        "utilization is. Raise the limit, or add replicas."
    )
    return Finding(
        "throttling", "warning" if share >= NOTICEABLE else "info", device.name, message, size=share
    )
