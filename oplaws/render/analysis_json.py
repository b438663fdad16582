"""An analysis as the plain values of its JSON output."""

import math
from typing import Any

from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.findings import Finding
from oplaws.measure.ceilings import inner_resource
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.quantities import COUNTS, Quantities
from oplaws.plain import SCHEMA, plain
from oplaws.render.scaling import scaling_json
from oplaws.render.services import services_json
from oplaws.units import iso

_OF_A_DEVICE = ("utilization", "service_time", "service_scv", "visit_ratio", "demand")


def analysis_json(diagnosis: Diagnosis) -> dict[str, Any]:
    """What `oplaws analyze --json` prints."""
    measurement = diagnosis.measurement
    return plain(
        {
            "schema": SCHEMA,
            "period": period_json(measurement),
            "input": _input(measurement),
            "system": _system(diagnosis),
            "services": services_json(diagnosis),
            "devices": [_device(device, diagnosis) for device in measurement.devices],
            "routing": diagnosis.routes,
            "audits": [
                {k: v for k, v in vars(audit).items() if k != "severity"} for audit in diagnosis.audits
            ],
            "findings": [_finding(finding, measurement) for finding in diagnosis.findings],
        }
    )


def period_json(measurement: Measurement) -> dict[str, Any]:
    """`seconds` is the time that counts, which is less than the span where there are gaps."""
    windows, timed = measurement.windows, measurement.facts.clock != "none"
    return {
        **_times(measurement, windows.origin, windows.moment(windows.end)),
        "seconds": round(float(measurement.seconds.sum()), 6) if timed else None,
        "window": (measurement.options.window or windows.length) if timed else None,
        "clock": measurement.facts.clock,
    }


def _times(measurement: Measurement, start: int | None, end: int | None) -> dict[str, str | None]:
    timed = measurement.facts.clock != "none"
    return {"start": iso(start) if timed else None, "end": iso(end) if timed else None}


def _input(measurement: Measurement) -> dict[str, Any]:
    counts = ("records", "rejected", "skipped")
    return {
        **{name: sum(getattr(source, name) for source in measurement.sources) for name in counts},
        "sources": [
            {name: getattr(s, name) for name in ("path", "format", *counts)} for s in measurement.sources
        ],
        "rejects": measurement.rejects,
    }


def _quantities(quantities: Quantities, without: tuple[str, ...] = ()) -> dict[str, Any]:
    values = {name: value for name, value in vars(quantities).items() if name not in ("intervals", *without)}
    values |= {name: _whole(values[name]) for name in COUNTS}
    return values | {
        f"{name}_interval": ends for name, ends in quantities.intervals.items() if name in values
    }


def _whole(value: float) -> float:
    return round(value) if math.isfinite(value) and abs(value - round(value)) < 1e-6 else value


def _system(diagnosis: Diagnosis) -> dict[str, Any]:
    measurement, capacity = diagnosis.measurement, diagnosis.capacity
    jobs, peak = measurement.system, capacity.peak
    busy = [device.mean.busy_time for device in measurement.distinct if device.mean.busy_time >= 0]
    classes = [
        {"name": name, **_quantities(own.quantities(), (*_OF_A_DEVICE, "busy_time"))}
        for name, own in jobs.classes.items()
    ]
    return {
        **_quantities(jobs.mean, _OF_A_DEVICE),
        "busy_time": sum(busy) if busy else None,
        "bottleneck": capacity.bottleneck and capacity.bottleneck.name,
        "bottleneck_ties": [device.name for device in capacity.ties],
        "next_bottleneck": capacity.next_bottleneck and capacity.next_bottleneck.name,
        "max_throughput": capacity.max_throughput,
        "max_throughput_interval": capacity.interval,
        "headroom": capacity.headroom,
        "since": diagnosis.new_level and _times(measurement, diagnosis.new_level.start, None)["start"],
        "withheld": capacity.withheld,
        "peak": peak and vars(peak) | _times(measurement, peak.start, peak.end),
        "users": measurement.users,
        "closed": capacity.closed,
        "scalability": capacity.scaling and scaling_json(capacity.scaling),
        "classes": classes,
    }


def _device(device: Device, diagnosis: Diagnosis) -> dict[str, Any]:
    fit = diagnosis.fits[device.name]
    model = {name: value for name, value in vars(fit).items() if name != "arrivals"}
    return {
        "name": device.name,
        "servers": _whole(device.servers),
        "servers_source": device.setup.servers_source,
        "service_source": device.totals.service_source,
        "overlaps": device.overlaps,
        **_quantities(device.mean),
        "contention": inner_resource(diagnosis.measurement.contention.get(device.name), device),
        "model": model | {"arrivals": fit.arrivals.kind},
        "classes": [{"name": name, **_quantities(own.quantities())} for name, own in device.classes.items()],
        "estimated_demands": diagnosis.demands.get(device.name, []),
    }


def _finding(finding: Finding, measurement: Measurement) -> dict[str, Any]:
    return vars(finding) | _times(measurement, finding.start, finding.end)
