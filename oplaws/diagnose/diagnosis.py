"""All that an analysis concludes from a measurement."""

from dataclasses import dataclass

from oplaws.anomalies import find_anomalies
from oplaws.diagnose.audits import Audit, audit
from oplaws.diagnose.bottleneck import bottleneck, outlook
from oplaws.diagnose.missing_data import missing_data
from oplaws.diagnose.new_level import NewLevel, new_level
from oplaws.findings import SEVERITIES, Finding
from oplaws.fitting.textbook_queue import QueueFit, fit_queue
from oplaws.measure.capacity import Capacity, capacity
from oplaws.measure.demands import ClassDemand, class_demands
from oplaws.measure.measurement import Measurement
from oplaws.measure.routing import Route, routes


@dataclass(frozen=True)
class Diagnosis:
    """The first finding is the answer. The others follow, the most severe first."""

    measurement: Measurement
    capacity: Capacity
    fits: dict[str, QueueFit]
    demands: dict[str, list[ClassDemand]]  # of the devices whose classes' demands had to be estimated
    routes: list[Route]
    audits: list[Audit]
    findings: list[Finding]
    outlook: list[str]
    new_level: NewLevel | None  # if the level moved for good; the capacity and the outlook are then of that

    @property
    def current(self) -> Measurement:
        """The part of the period that the capacity is of."""
        return self.new_level.measurement if self.new_level else self.measurement


def diagnose(measurement: Measurement) -> Diagnosis:
    """Apply the laws, fit each device's queue, and gather the findings."""
    limit = capacity(measurement)
    fits = {device.name: fit_queue(device, measurement) for device in measurement.devices}
    demands = {device.name: found for device in measurement.distinct if (found := class_demands(device))}
    audits = audit(measurement)
    findings = [result.finding() for result in audits if not result.holds]
    if limit.scaling is None:  # whose rows are no history
        findings += find_anomalies(measurement, limit) + missing_data(measurement, limit, fits, demands)
    findings.sort(key=lambda finding: SEVERITIES.index(finding.severity))
    steps = routes(measurement.sample, measurement.paths) if measurement.sample.visits.job.any() else []
    if level := new_level(measurement, limit, findings):
        answer, ahead = level.headline(findings), outlook(level.measurement, level.capacity)
        limit = level.capacity_in(measurement)
    else:
        answer, ahead = bottleneck(measurement, limit, findings), outlook(measurement, limit)
    return Diagnosis(measurement, limit, fits, demands, steps, audits, [answer, *findings], ahead, level)
