"""An analysis for the terminal: the answer, the figures behind it, and the findings that could change it."""

import math

from oplaws.diagnose.details import Detail
from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.findings import Finding
from oplaws.measure.clock import stretch
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.quantities import Quantities
from oplaws.render.layout import bullets, paragraph, sections, servers_text, table
from oplaws.render.scaling import scaling_text
from oplaws.render.services import services_text
from oplaws.units import UNKNOWN, count, duration, number, percent, rate

MOST_ROWS = 12
MOST_FINDINGS = 12


def analysis_text(diagnosis: Diagnosis) -> str:
    """What `oplaws analyze` prints."""
    measurement = diagnosis.measurement
    answer, *findings = diagnosis.findings
    if scaling := diagnosis.capacity.scaling:
        return sections(paragraph(answer.message), scaling_text(scaling))
    if ranking := services_text(diagnosis):
        return sections(
            paragraph(answer.message), ranking, paragraph(overview(measurement)[0]), _findings(findings)
        )
    return sections(
        "\n".join(paragraph(text) for text in (answer.message, *diagnosis.outlook)),
        "\n".join(paragraph(text) for text in overview(measurement)),
        _devices(busiest_first(diagnosis)),
        _classes(measurement),
        _demands(diagnosis),
        _findings(findings),
    )


def busiest_first(diagnosis: Diagnosis) -> list[Device]:
    """The devices in order of how near they are to limiting the system, those that overlap others last."""
    ranked = diagnosis.capacity.ranked
    others = sorted(
        set(diagnosis.measurement.devices) - set(ranked),
        key=lambda d: (d.overlaps, *(-_or_zero(x) for x in (d.mean.utilization, d.mean.throughput)), d.name),
    )
    return [*ranked, *others]


def main_classes(measurement: Measurement) -> list[tuple[str, Quantities]]:
    """The classes of whole requests by total response time, highest first. Empty unless there are several."""
    classes = measurement.system.classes if len(measurement.system.classes) > 1 else {}
    ranked = sorted(classes, key=lambda name: -classes[name].window_sums.sum("response"))
    return [(name, mean) for name in ranked if (mean := classes[name].quantities()).throughput > 0]


def overview(measurement: Measurement) -> list[str]:
    """Sentences on the period, the input, and whole jobs."""
    windows, jobs = measurement.windows, measurement.system.mean
    rejected = sum(source.rejected for source in measurement.sources)
    length = "" if measurement.facts.clock == "none" else f" ({duration(measurement.seconds.sum())})"
    records = count(sum(source.records for source in measurement.sources), "record")
    basis = f", from {records}" if windows.open_start and windows.open_end else f", of logs with {records}"
    period = stretch(measurement, windows.origin, windows.moment(windows.end))
    sentences = [f"Period: {period}{length}{basis}" + (f"; {rejected:,} more rejected." if rejected else ".")]
    if jobs.completions > 0:
        lost = [
            f"{n:,.0f} {what}" for n, what in ((jobs.failures, "failed"), (jobs.drops, "dropped")) if n > 0
        ]
        text = (
            f"Requests: {jobs.completions:,.0f} at {rate(jobs.throughput)}"
            + f" ({', '.join(lost)})" * bool(lost)
        )
        if jobs.response_time >= 0:
            text += f". Mean response {_with_interval(jobs.response_time, jobs.intervals['response_time'])}"
        if jobs.response_time_p95 >= 0:
            text += f", p95 {duration(jobs.response_time_p95)}, p99 {duration(jobs.response_time_p99)}"
        sentences.append(text + ".")
    return sentences


def _with_interval(seconds: float, interval: tuple[float, float] | None) -> str:
    if interval is None or duration(interval[0]) == duration(interval[1]):
        return duration(seconds)
    return f"{duration(seconds)} (95% interval {duration(interval[0])} to {duration(interval[1])})"


def _or_zero(value: float) -> float:
    return 0 if math.isnan(value) else value


def _devices(devices: list[Device]) -> str:
    shown = [d for d in devices if d.mean.throughput > 0 or d.mean.utilization > 0] or devices
    shown = shown[:MOST_ROWS]
    one_visit = all(not abs(device.mean.visit_ratio - 1) > 0.005 for device in shown)
    rows = [
        (
            device.name + " *" * device.overlaps,
            servers_text(device.servers),
            percent(mean.utilization),
            rate(mean.throughput),
            UNKNOWN if one_visit else number(mean.visit_ratio),
            duration(mean.service_time),
            UNKNOWN if one_visit and mean.service_time >= 0 else duration(mean.demand),
            duration(mean.response_time),
            duration(mean.response_time_p95) if one_visit else UNKNOWN,
        )
        for device in shown
        for mean in [device.mean]
    ]
    lines = [
        table(("device", "servers", "busy", "rate", "visits", "service", "demand", "response", "p95"), rows)
    ]
    lines += ["* Its work is counted by another device too."] * any(device.overlaps for device in shown)
    if any(device.facts.kind == "cluster" and device.mean.service_time > 0 for device in shown):
        lines.append("A cluster's service time is core time: a job's run time, times its cores.")
    if hidden := len(devices) - len(shown):
        lines.append(f"{count(hidden, 'quieter device')} not shown; --json has them all.")
    return "\n".join(lines) if any(cell != UNKNOWN for row in rows for cell in row[1:]) else ""


def _classes(measurement: Measurement) -> str:
    classes, total = main_classes(measurement), measurement.system.mean.throughput
    rows = [
        (
            name,
            percent(mean.throughput / total),
            rate(mean.throughput),
            duration(mean.response_time),
            duration(mean.response_time_p95),
        )
        for name, mean in classes[: MOST_ROWS // 2]
    ]
    hidden = len(classes) - len(rows)
    more = f"\n{hidden:,} more, with less total response time; --json has them." * bool(hidden)
    return table(("class", "share", "rate", "response", "p95"), rows) + more if rows else ""


def _demands(diagnosis: Diagnosis) -> str:
    device = diagnosis.capacity.bottleneck
    known = (
        [each for each in diagnosis.demands.get(device.name, []) if each.demand_interval] if device else []
    )
    rows = [
        (each.name, duration(each.demand), " to ".join(map(duration, each.demand_interval or ())))
        for each in known
    ]
    return table(("class", "demand on the bottleneck", "95% interval"), rows) if rows else ""


def _findings(findings: list[Finding]) -> str:
    shown = [finding for finding in findings if not isinstance(finding, Detail)][:MOST_FINDINGS]
    lines = [
        f"{finding.severity.capitalize()}: " * (finding.severity != "info")
        + " ".join([finding.message, *finding.effects])
        for finding in shown
    ]
    if shown and (hidden := len(findings) - len(shown)):
        lines.append(f"{hidden:,} more; --json has them all.")
    return bullets("Findings", lines)
