"""The instances of a workload, whose number may change with time under an autoscaler."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from oplaws.arithmetic import divide
from oplaws.facts import DeviceFacts
from oplaws.measure.devices import Device
from oplaws.measure.service import Setup

_VARIES = 1.1  # the most servers over the fewest
_BRIEF = 0.05  # of the windows, at either extreme, as in a rollout


def servers_by_window(device: Device) -> np.ndarray:
    """NaN where they are not counted."""
    capacity = device.by_window.series("capacity")
    return divide(capacity.amount, capacity.watched)


def server_range(device: Device) -> tuple[float, float] | None:
    """The fewest and the most servers that it had for long, or None if they stayed the same."""
    if "capacity" not in device.totals.overall.amounts:
        return None
    servers = servers_by_window(device)
    if not (servers := servers[servers > 0]).size:
        return None
    low, high = np.quantile(servers, [_BRIEF, 1 - _BRIEF], method="nearest").tolist()
    return (low, high) if high > _VARIES * low else None


def servers_of_an_instance(device: Device) -> float:
    """Such as a pod's CPU limit. Where instances differ, it is their mean over time."""
    counted = device.totals.counted
    known = [each for each in counted.instances.values() if each.servers > 0] if counted else []
    if not known or device.setup.servers_source == "given":
        return device.servers / device.instances
    seconds = math.fsum(each.seconds for each in known)
    return float(f"{math.fsum(each.servers * each.seconds for each in known) / seconds:.6g}")


def most_instances(device: Device) -> int | None:
    """Of a service's own CPU: the most pods or machines that it had for long. None for any other device."""
    counted = device.totals.counted
    if not (device.facts.kind == "cpu" and device.name.startswith(f"{device.facts.service}/") and counted):
        return None
    ends = server_range(device) if len(counted.instances) > 1 else None
    return max(round(ends[1] / servers_of_an_instance(device)), 1) if ends else device.instances


def with_service_instances(setups: Mapping[str, Setup], facts: Mapping[str, DeviceFacts]) -> dict[str, Setup]:
    """A service's requests queue at each instance of its CPU, though a proxy may have counted them as one."""
    found = dict(setups)
    for name, device in facts.items():
        whole = facts.get(device.service or "")
        if device.kind == "cpu" and whole and whole.service and found[whole.name].instances == 1:
            found[whole.name] = replace(found[whole.name], instances=setups[name].instances)
    return found
