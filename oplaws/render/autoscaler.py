"""An autoscaler's target, in words."""

import math

from oplaws.prediction.autoscaler import TOLERANCE, Autoscaler
from oplaws.units import number, percent, rate


def autoscaler_text(found: Autoscaler | None) -> str:
    """The target is rounded down, so that it errs towards more instances."""
    if found is None:
        return ""
    millicores = f"{math.floor(found.target_cores * 1000):,}m"
    if found.target_utilization > 0:
        share = math.floor(found.target_utilization * 100)
        target = (
            f"{share}% of the CPU request of {number(found.requested_cores)} cores (averageUtilization: "
            f"{share}), which is {millicores} a pod"
        )
    else:
        target = f"{millicores} an instance, which is {percent(found.target_cores / found.cores)} of its CPU"
    return (
        f"Autoscaler: each instance keeps that up to {rate(found.most_rate, 'requests')}. Set the CPU "
        f"target to {target}. That allows for the {percent(TOLERANCE)} by which Kubernetes lets usage pass "
        "its target. Go lower if load can jump before a new instance is ready."
    )
