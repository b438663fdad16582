"""The services in the metrics, each with its named devices, and the choice of those to measure."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oplaws.errors import UsageError, suggest
from oplaws.facts import DeviceFacts
from oplaws.findings import listed
from oplaws.readers.linux.disks import disk_facts
from oplaws.readers.metrics.presets import Preset
from oplaws.store.assemble.metrics.counts import Counts, Instance
from oplaws.store.assemble.metrics.device_series import Service
from oplaws.store.assemble.metrics.layers import Group, by_device, grouped

MOST_CORES = 256  # of the machines that are measured; with more, only whole CPUs are


@dataclass(eq=False)
class Device:
    """A device under its final name."""

    facts: DeviceFacts
    counts: Counts


@dataclass(eq=False)
class System:
    """A service, or a machine that is no one service's, with all that was measured of it."""

    name: str
    devices: list[Device] = field(default_factory=list)
    requests: Counts | None = None
    group: Group | None = None
    machines: list[str] = field(default_factory=list)
    machine_assumed: bool = False


def systems_of(every: Sequence[Counts], presets: Sequence[Preset]) -> list[System]:
    """A machine's CPU and disks are a service's if that is the only one which runs on it."""
    useful = [each for each in every if _is_useful(each)]
    on_machine: dict[Service, list[Counts]] = defaultdict(list)
    for each in useful:
        if each.preset.machine:
            on_machine[each.source.service].append(each)
    groups = grouped(each for each in useful if not each.preset.machine)
    groups = [g for g in groups if not all(each.preset.fallback for each in g.members)]
    names = _names([group.service for group in groups])
    prefixes = {place: f"{name}/" * (len(on_machine) > 1) for place, name in _names(list(on_machine)).items()}
    tenants = Counter(machine for group in groups for machine in _machines(group))
    systems = []
    for group in groups:
        system = System(names[group.service], requests=group.requests(presets), group=group)
        devices = by_device(group, presets)
        own = [place for place in on_machine if place.name in _machines(group) and tenants[place.name] == 1]
        if any(each.preset.kind == "cpu" and not each.preset.fallback for each in devices.values()):
            own = []
        elif not own and len(groups) == len(prefixes) == 1:
            own, system.machine_assumed = list(on_machine), True
        if len(own) < len(_machines(group)) and not system.machine_assumed:  # its CPU would be only a part
            own = []
        if system.requests:
            system.devices.append(Device(DeviceFacts(system.name), system.requests))
        _add_machines(system, {prefixes[place]: on_machine.pop(place) for place in own})
        has_cpu = any(device.facts.kind == "cpu" for device in system.devices)
        for name, counts in devices.items():
            if not (has_cpu and counts.preset.fallback and counts.preset.kind == "cpu"):
                system.devices.append(
                    Device(DeviceFacts(f"{system.name}/{name}", kind=counts.preset.kind), counts)
                )
        systems.append(system)
    for place, name in _names(list(on_machine)).items():
        taken = name in names.values()
        systems.append(System(f"{name} (machine)" if taken else name))
        _add_machines(
            systems[-1], {f"{systems[-1].name}/" if taken or groups else prefixes[place]: on_machine[place]}
        )
    return systems


def chosen(systems: list[System], service: str | None, logged: Sequence[str]) -> list[System]:
    """The one asked for; or the one that a log is of; or the only one that counts requests; or else all."""
    if service is not None:
        named = [each for each in systems if each.name == service]
        named = named or [each for each in systems if each.name.endswith(f"/{service}")]
        if len(named) != 1:
            among = [each.name for each in named or systems]
            problem = "several services are called" if named else "the metrics have no service"
            hint = f"Choose from: {', '.join(among)}." if named else suggest(service, among)
            raise UsageError(f"--service: {problem} {service!r}. {hint}")
        return named
    serving = [each for each in systems if each.requests]
    if len(serving) == 1:
        return serving
    if logged and len(systems) > 1:
        named = [each for each in systems if each.name.rpartition("/")[2] in logged]
        if len(named) != 1:
            raise UsageError(
                f"The metrics are of {listed([each.name for each in serving or systems])}. Say which of "
                "them the log is of, with --service NAME."
            )
        return named
    return systems


def devices_of(systems: Sequence[System]) -> list[Device]:
    """All their devices, each knowing its service."""
    every = [replace(d, facts=replace(d.facts, service=each.name)) for each in systems for d in each.devices]
    few = sum(device.facts.kind == "core" for device in every) <= MOST_CORES
    return [device for device in every if few or device.facts.kind != "core"]


def _is_useful(counts: Counts) -> bool:
    """An idle disk or backend says nothing, nor does the number of connections to a server with no limit."""
    preset = counts.preset
    if not counts.instances or (preset.proxy and not preset.counts_requests and not counts.has("servers")):
        return False
    if preset.kind == "disk" or (preset.proxy and preset.counts_requests):
        return counts.total("completions") + counts.total("arrivals") + counts.total("busy") > 0
    return (
        preset.counts_requests or counts.has("busy") or counts.has("job_seconds") or counts.has("completions")
    )


def _names(services: Sequence[Service]) -> dict[Service, str]:
    """Each one's name, after its namespace and its cluster where there are several."""
    several = [len({service[part] for service in services} - {""}) > 1 for part in (2, 1)]
    names = {
        s: "/".join(filter(None, [s.cluster * several[0], s.namespace * several[1], s.name]))
        for s in services
    }
    uses = Counter(names.values())
    return {s: name if uses[name] == 1 else "/".join(filter(None, s[::-1])) for s, name in names.items()}


def _machines(group: Group) -> set[str]:
    return {machine for each in group.layers or group.members for machine in each.source.machines}


def _add_machines(system: System, by_prefix: dict[str, list[Counts]]) -> None:
    """Cores make up one CPU, whose instances are the machines."""
    whole = f"{system.name}/cpu" if len(by_prefix) > 1 else f"{next(iter(by_prefix), '')}cpu"
    cpus = []
    for prefix, every in by_prefix.items():
        system.machines.append(every[0].source.service.name)
        cores = [each for each in every if each.preset.kind == "core"]
        for each in every:
            name, kind = each.source.device, each.preset.kind
            facts = disk_facts(name, None, 0) if kind == "disk" else DeviceFacts(name, kind=kind)
            part_of = whole if kind == "core" else facts.part_of and prefix + facts.part_of
            if kind != "core" or len(cores) > 1:
                system.devices.append(Device(replace(facts, name=prefix + name, part_of=part_of), each))
        if cores:
            cpus.append(_whole_cpu(cores, system.machines[-1] * (len(by_prefix) > 1)))
    if cpus:
        pooled = replace(cpus[0], instances=[instance for cpu in cpus for instance in cpu.instances])
        system.devices.append(Device(DeviceFacts(whole, kind="cpu"), pooled))


def _whole_cpu(cores: Sequence[Counts], name: str) -> Counts:
    """A machine's cores are scraped together, so their steps are the same while they are online."""
    every = [instance for core in cores for instance in core.instances]
    longest = max(every, key=lambda instance: len(instance.start))
    amounts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(longest.start)))
    for instance in every:
        steps = np.clip(np.searchsorted(longest.start, instance.start, "right") - 1, 0, None)
        for column, own in instance.amounts.items():
            np.add.at(amounts[column], steps, sum(own.values()))
    whole = Instance(
        name, longest.start, longest.end, {column: {"": each} for column, each in amounts.items()}, {}
    )
    return replace(cores[0], instances=[whole])
