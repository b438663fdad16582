"""What to know of one prediction, beside the notes of its fit."""

import math
from collections.abc import Iterator

from oplaws.findings import listed
from oplaws.fitting.replications import Replications
from oplaws.models.change import total_users
from oplaws.models.latencies import MEAN, Run
from oplaws.models.model import Device
from oplaws.prediction.saturation import NEAR_SATURATION, Saturation
from oplaws.units import count, duration, number, percent

_CONTENDED = 0.7  # the utilization at which a CPU or a disk slows the work that it does


def cautions(replications: Replications, limit: Saturation, throughput: float) -> Iterator[str]:
    """Sentences on what the model takes for granted at this load, and in this change."""
    fitted, model = replications.fitted, replications.model
    if names := [device.name for device in model.devices if device.servers is None and not device.slowing]:
        yield (
            f"The servers of {listed(names)} are unknown, so {'it is' if len(names) == 1 else 'they are'} "
            "taken not to queue. Give them with --servers."
        )
    if NEAR_SATURATION <= (
        load := throughput / limit.ceiling if limit.ceiling else math.inf
    ) < 1 and not total_users(model):
        yield (
            f"At {percent(load)} of saturation, a small error in any service time changes the answer greatly."
        )
    for device in limit.devices:
        if device.name in fitted.beside and device.utilization > _CONTENDED:
            yield (
                f"{device.name} would be {percent(device.utilization)} busy, which slows service in a way "
                "that is not modelled."
            )
    for before, after in zip(fitted.model.devices, model.devices, strict=True):
        if fitted.observed(before.name).latency[MEAN] > 0:
            yield from _of_the_change(before, after)


def _of_the_change(before: Device, after: Device) -> Iterator[str]:
    old, new = before.contention, after.contention
    if after.instances > before.instances and after.queues > 1:
        yield (
            f"Each instance of {after.name} is taken to have resources of its own. If they share the "
            "bottleneck, such as a database, more of them will not help."
        )
    elif after.instances != before.instances and old:
        yield f"The instances of {after.name} slow each other, so more of them add no capacity."
    elif old is None and before.capacity < after.capacity:
        yield (
            f"The added servers of {after.name} are taken to share nothing. If they share cores or a lock, "
            "they will gain less: the log cannot show that."
        )
    if old and new and old.name is None and new.units != old.units:
        yield (
            f"The log shows the capacity of {before.inner_name}, but hardly its number of units. It "
            "was taken as "
            f"{count(old.units * before.queues, 'unit')}, so this is {number(new.units / old.units)} "
            "times as much."
        )


def unlogged_waits(replications: Replications, run: Run) -> Iterator[str]:
    """A trace begins once a worker has the request, but its user waits for the worker too."""
    for index, device in enumerate(replications.model.devices):
        observed = replications.fitted.observed(device.name)
        unlogged = device.calls and observed.latency[MEAN] > 0 and math.isnan(observed.waiting_time)
        if unlogged and (wait := run.wait_at(index)) > 0:
            yield (
                f"This includes a mean wait of {duration(wait)} for a worker at {device.name}, which the log "
                "does not show."
            )


def method_of(replications: Replications, exact: bool) -> tuple[str, str]:
    """The name of the method, and why it was used."""
    fitted = replications.fitted
    if exact:
        return "exact", "the model is of product form, so its means are solved and its percentiles simulated"
    if fitted.logged_jobs is None:
        return "simulation", "no formula is exact for this model"
    if total_users(replications.model):
        load = "users who each wait for an answer"
    elif replications.gaps is None:
        load = "Poisson arrivals" + ", as the log's own are" * (fitted.evidence.arrivals == "poisson")
    else:
        load = "the log's own gaps between arrivals, which are not steady and Poisson"
    how = "replayed in order" if fitted.logged_jobs.comes_in_spells else "resampled"
    return "replay", f"the log has single service times, so they are {how} against {load}"
