"""Limits that a run must keep, whatever its baseline."""

import math
from collections.abc import Sequence
from dataclasses import replace

from oplaws.checking.verdicts import FAIL, INCONCLUSIVE, Comparison, Reason
from oplaws.measure.ceilings import ceiling_of
from oplaws.measure.devices import Device
from oplaws.measure.measurement import Measurement
from oplaws.measure.visits import OK
from oplaws.models.latencies import STATISTICS, latency
from oplaws.prediction.limits import UTILIZATION, Limit
from oplaws.records import SYSTEM

LIMIT_RANK = 5  # a broken limit is the cause only where there is no other
_FEW_UNSERVED = 0.005


def apply_limits(
    measurement: Measurement, targets: Sequence[Limit], busier: bool
) -> tuple[list[Comparison], list[Reason]]:
    """Utilization is that of whatever limits a device. Latency is that of the requests that were served."""
    loads = {device: ceiling_of(device, measurement).utilization for device in measurement.devices if targets}
    known = [device for device in measurement.distinct if loads.get(device, math.nan) >= 0]
    busiest, limits, reasons = max(known, key=loads.__getitem__, default=None), [], []
    for target in targets:
        whole = busiest if target.measure == UTILIZATION else None
        device = measurement.device(target.device) if target.device else whole or measurement.system
        is_load = target.measure == UTILIZATION
        measured = loads.get(device, math.nan) if is_load else _served(device, target, measurement)
        limits.append(limit := Comparison(device.name, target.measure, measured, limit=target.most))
        if math.isnan(measured):
            cure = "Give --servers." if is_load else "Log each request."
            reasons.append(Reason(INCONCLUSIVE, f"The log cannot tell whether it keeps {target}. {cure}"))
        elif limit.exceeded:
            named = busiest if device.name == SYSTEM else device
            shown = replace(target, device=device.name if whole else target.device)
            message = f"It does not keep {shown}: it is {target.shown(measured)}."
            kind = "surge" if is_load or busier else "slowdown"
            reasons.append(Reason(FAIL, message, named.name if named else None, kind, rank=LIMIT_RANK))
    return limits, reasons


def _served(device: Device, target: Limit, measurement: Measurement) -> float:
    """The longer of the latency of all requests and of those served, since errors may be quick or slow."""
    every, sample = getattr(device.mean, target.field), measurement.sample
    lone = (
        device is measurement.system and SYSTEM not in sample.labels.devices and not sample.visits.job.any()
    )
    visits = sample.visits if lone else sample.at(device.name)
    served = visits.response[visits.outcome == OK]
    if not 0 < len(served) < (1 - _FEW_UNSERVED) * visits.whole.sum():
        return every
    return max(every, float(latency(served)[STATISTICS.index(target.measure)]))
