"""The ranking of several services, for the terminal, for JSON and for a report."""

from typing import Any

from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.diagnose.metrics import throttled_share
from oplaws.diagnose.services import Services
from oplaws.measure.services import Service
from oplaws.render.layout import table
from oplaws.units import UNKNOWN, count, duration, percent, rate

MOST_ROWS = 12
HEADER = ("service", "limited by", "peak", "mean", "instances", "rate", "ceiling", "p95", "throttled")
_NARROW = (0, 2, 3, 4, 5, 6, 7)  # the columns that fit a terminal


def services_text(diagnosis: Diagnosis) -> str:
    """The table of those nearest their limits, or nothing where there is one service."""
    if not isinstance(diagnosis, Services):
        return ""
    header, *rows = (
        [row[at] for at in _NARROW] for row in (HEADER, *map(service_row, diagnosis.services[:MOST_ROWS]))
    )
    more = len(diagnosis.services) - len(rows)
    return table(header, rows) + f"\n{count(more, 'more service')}; --json has them all." * bool(more)


def services_json(diagnosis: Diagnosis) -> list[dict[str, Any]]:
    """Empty where there is one service."""
    return [_figures(service) for service in diagnosis.services] if isinstance(diagnosis, Services) else []


def _figures(service: Service) -> dict[str, Any]:
    capacity, jobs = service.capacity, service.measurement.system.mean
    device = capacity.bottleneck
    return {
        "name": service.name,
        "bottleneck": device and device.name,
        "peak_utilization": service.busiest,
        "utilization": device and capacity.utilization(device),
        "instances": service.instances,
        "throughput": jobs.throughput,
        "max_throughput": capacity.max_throughput,
        "headroom": capacity.headroom,
        "response_time": jobs.response_time,
        "response_time_p95": jobs.response_time_p95,
        "throttled": max(
            (share for d in service.measurement.devices if (share := throttled_share(d)) >= 0), default=None
        ),
        "devices": [each.name for each in service.measurement.devices],
    }


def service_row(service: Service) -> list[str]:
    """Its cell under each column of the HEADER."""
    own = _figures(service)
    return [
        service.name,
        (own["bottleneck"] or UNKNOWN).removeprefix(f"{service.name}/"),
        percent(own["peak_utilization"]),
        percent(own["utilization"]),
        f"{own['instances']:,}",
        rate(own["throughput"]),
        rate(own["max_throughput"]),
        duration(own["response_time_p95"]),
        percent(own["throttled"]),
    ]
