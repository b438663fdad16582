"""The model file's [routing] table: chances of the next device, turned into visits."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from oplaws.errors import UsageError
from oplaws.models.model import (
    Device,
    PerClass,
    for_class,
)
from oplaws.models.toml import Entry
from oplaws.queueing import visit_ratios

OUTSIDE = "system"  # where jobs come from
_ROUNDING = 1e-9


def per_class(entry: Entry, classes: Sequence[str], read: Callable[[Entry], float]) -> PerClass:
    """One value, or a table with one for each class."""
    if isinstance(entry.value, dict):
        return {name: read(each) for name, each in entry.table(classes, "class").items()}
    return read(entry)


def routed(file: Entry, devices: Sequence[Device], classes: Sequence[str]) -> tuple[Device, ...]:
    """The devices with the visits that the routing probabilities imply."""
    names = [device.name for device in devices]
    for entry in file.child("devices").table().values():
        if "visits" in entry.value or entry.keys[-1] == OUTSIDE:
            raise entry.mistake(f"with [routing], no device has visits of its own or is named {OUTSIDE!r}.")
    routing = file.child("routing")
    routing.table([OUTSIDE, *names], "device")
    visits = {}
    for job_class in classes:
        first, *onward = (
            _chances(routing.child(row, {}), names, classes, job_class) for row in (OUTSIDE, *names)
        )
        if sum(first) < 1 - _ROUNDING:
            problem = f"the chances of where a job of {job_class!r} begins add up to {sum(first):.4g}, not 1."
            raise routing.child(OUTSIDE).mistake(problem)
        try:
            visits[job_class] = visit_ratios(first, onward).tolist()
        except UsageError as error:
            raise routing.mistake(f"class {job_class!r}. {error}") from None
    return tuple(
        replace(device, visits={name: visits[name][i] for name in classes})
        for i, device in enumerate(devices)
    )


def _chances(row: Entry, devices: Sequence[str], classes: Sequence[str], job_class: str) -> list[float]:
    row.table(devices, "device")
    cells = (per_class(row.child(name, 0), classes, lambda cell: cell.number(1)) for name in devices)
    chances = [for_class(cell, job_class) for cell in cells]
    if sum(chances) > 1 + _ROUNDING:
        raise row.mistake(f"the chances for class {job_class!r} add up to {sum(chances):.4g}, more than 1.")
    return chances
