"""What a fitted model says will happen under a change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from oplaws.arithmetic import divide
from oplaws.errors import UnstableError, UsageError
from oplaws.fitting.evidence import Observed
from oplaws.fitting.fitted import Fitted
from oplaws.models.change import Change, total_rate, total_users
from oplaws.models.latencies import MEAN, Run, unknown_latency
from oplaws.models.model import Model
from oplaws.models.solution import solve_model
from oplaws.prediction.replications import Replications
from oplaws.units import duration, percent, rate

NEAR_SATURATION = 0.95
MOST_USERS = 100_000
_CONTENDED = 0.7  # the utilization at which a CPU or a disk slows the work that it does


@dataclass(frozen=True)
class DeviceOutcome:
    """A device under the change. Past saturation, its utilization is the work offered, and exceeds 1."""

    name: str
    servers: float | None
    utilization: float
    throughput: float = math.nan
    latency: np.ndarray = field(default_factory=unknown_latency)


@dataclass(frozen=True)
class Outcome:
    """A prediction. Latencies are each of `latencies.STATISTICS`, or NaN where the method is bounds."""

    stable: bool
    method: str  # exact, replay or simulation; or bounds, where there are no latencies
    reason: str
    load: float  # as a multiple of the fitted one
    arrival_rate: float
    users: float
    throughput: float
    max_throughput: float
    bottleneck: str
    devices: tuple[DeviceOutcome, ...]
    notes: tuple[str, ...]
    latency: np.ndarray = field(default_factory=unknown_latency)
    interval: np.ndarray = field(default_factory=lambda: unknown_latency(2))  # the lows, and the highs
    interval_requests: int | None = None  # 95% of runs of this many requests fall inside the interval


def predict_at(fitted: Fitted, change: Change, effort: float = 1.0, interval: bool = True) -> Outcome:
    """Predict. `effort` scales the length of the simulations, and the interval costs four times the rest."""
    replications = Replications(fitted, change, effort)
    model = replications.model
    fitted.require_service_times((d.name for d in model.devices if d.capacity < math.inf), "--with-servers")
    Fitted(model, fitted.evidence).require_capacity()
    if total_users(model) > MOST_USERS or not total_rate(model) + total_users(model) > 0:
        raise UsageError(f"Give a load above 0, with at most {MOST_USERS:,} users.")
    outcome = _bounds(replications, np.array([each.arrival_rate or 0.0 for each in model.classes]))
    if not outcome.stable:
        return outcome
    if fitted.unmodelled:
        reason = (
            f"jobs at {fitted.unmodelled} hold many servers, and their waits depend on a scheduler that is "
            "not modelled. Servers that no waiting job fits stand idle, so it saturates sooner than this"
        )
        return replace(outcome, reason=reason)
    try:
        return _with_latencies(replications, interval)
    except UnstableError as error:
        return replace(outcome, stable=False, reason=str(error))


def _with_latencies(replications: Replications, interval: bool) -> Outcome:
    fitted, model = replications.fitted, replications.model
    run = replications.long_run()
    throughput, latencies, exact = _steady_state(replications, run)
    short = (
        np.array([each.latencies(0)[0] for each in replications.short_runs()])
        if interval
        else unknown_latency(1)
    )
    latency, short = (corrected(each, fitted.whole_jobs) for each in (latencies[0], short))
    low, high = np.quantile(short, 0.025, 0, method="lower"), np.quantile(short, 0.975, 0, method="higher")
    rows = {
        device.name: corrected(row, fitted.observed(device.name))
        for device, row in zip(model.devices, latencies[1:], strict=True)
    }
    outcome = _bounds(replications, replications.throughputs * throughput / replications.throughputs.sum())
    method, reason = _method(fitted, model, exact)
    return replace(
        outcome,
        stable=True,
        method=method,
        reason=reason,
        throughput=throughput,
        notes=(*outcome.notes, *_unlogged_waits(replications, run)),
        devices=tuple(
            replace(each, latency=rows.get(each.name, unknown_latency())) for each in outcome.devices
        ),
        latency=latency,
        interval=np.array([np.minimum(low, latency), np.maximum(high, latency)]),
        interval_requests=replications.short_jobs if interval else None,
    )


def _steady_state(replications: Replications, run: Run) -> tuple[float, np.ndarray, bool]:
    """The throughput, the latencies of jobs and then of each device, and whether the means are exact.

    Simulated percentiles are scaled to exact means, since near saturation no run is long enough.
    """
    model = replications.model
    latencies = run.latencies(len(model.devices))
    solution = solve_model(model) if replications.fitted.logged_jobs is None else None
    if not (solution and solution.exact):
        return run.throughput if total_users(model) else total_rate(model), latencies, False
    throughput = sum(each.throughput for each in solution.classes)
    jobs = sum(each.in_system for each in solution.classes) / throughput
    means = np.array([jobs, *(each.response_time for each in solution.devices)], float)
    latencies *= np.nan_to_num(divide(means, latencies[:, MEAN]), nan=1)[:, None]
    latencies[:, MEAN] = means
    return throughput, latencies, True


def _unlogged_waits(replications: Replications, run: Run) -> Iterator[str]:
    """A trace begins once a worker has the request, but its user waits for the worker too."""
    for index, device in enumerate(replications.model.devices):
        observed = replications.fitted.observed(device.name)
        unlogged = device.calls and observed.latency[MEAN] > 0 and math.isnan(observed.waiting_time)
        if unlogged and (wait := run.wait_at(index)) > 0:
            yield (
                f"This includes a mean wait of {duration(wait)} for a worker at {device.name}, which the log "
                "does not show."
            )


def corrected(latency: np.ndarray, observed: Observed) -> np.ndarray:
    """A modelled latency, with what the model got wrong of the log itself.

    Time that it missed, such as the network's, is added. Where it overshot, as it does for calls made in
    parallel, it is scaled down. Percentiles that could not be compared move in proportion to the mean.
    """
    missed = observed.latency - observed.replayed
    moved = np.where(missed >= 0, latency + missed, latency * divide(observed.latency, observed.replayed))
    as_the_mean = np.nan_to_num(divide(moved[..., [MEAN]], latency[..., [MEAN]]), nan=1)
    return np.where(np.isnan(moved), latency * as_the_mean, moved)


def max_load(fitted: Fitted, change: Change) -> float:
    """The multiple of the fitted load at which the system saturates, with the change's servers and speeds."""
    replications = Replications(fitted, replace(change, load=None, rate=None, users=None))
    return _bounds(replications, replications.throughputs).max_throughput / replications.throughputs.sum()


def _bounds(replications: Replications, throughputs: np.ndarray) -> Outcome:
    """What the laws alone say at these throughputs of the classes: utilizations, and whether it saturates."""
    fitted, model, total = replications.fitted, replications.model, float(throughputs.sum())
    devices = []
    for device in model.devices:
        visits, work = (
            throughputs @ [of(each.name) for each in model.classes]
            for of in (device.visits_of, device.demand_of)
        )
        utilization = work / device.capacity if device.capacity < math.inf else math.nan
        devices.append(DeviceOutcome(device.name, device.servers, float(utilization), float(visits)))
    devices += _counted_beside(fitted, replications.change, total)
    busiest = max(
        (device for device in devices if device.utilization >= 0), key=lambda device: device.utilization
    )
    ceiling, bottleneck = (total / busiest.utilization if busiest.utilization else math.inf), busiest.name
    if (
        total_rate(model)
        and (holder := _holder(fitted, model))
        and (held := replications.saturated_throughput()) < NEAR_SATURATION * ceiling
    ):
        ceiling, bottleneck = held, holder
    return Outcome(
        stable=total < ceiling * (1 - 1e-9),
        method="bounds",
        reason=f"{bottleneck} saturates at {rate(ceiling, 'requests')}, so its queue would grow without end",
        load=_multiple(model, fitted.model),
        arrival_rate=total_rate(model) or math.nan,
        users=total_users(model) or math.nan,
        throughput=min(total, ceiling),
        max_throughput=ceiling,
        bottleneck=bottleneck,
        devices=tuple(devices),
        notes=(*fitted.evidence.notes, *_cautions(model, devices, total / ceiling if ceiling else math.inf)),
    )


def _counted_beside(fitted: Fitted, change: Change, throughput: float) -> Iterator[DeviceOutcome]:
    """Only a change that names such a device applies to it."""
    for name, observed in fitted.beside.items():
        servers = change.servers.get(name, observed.servers)
        utilization = throughput * observed.demand / change.speed.get(name, 1) / servers
        yield DeviceOutcome(name, servers, utilization, throughput * observed.visit_ratio)


def _multiple(model: Model, fitted: Model) -> float:
    """The load as a multiple of the fitted one. NaN where one is open and the other closed."""
    if total_users(model):
        return total_users(model) / (total_users(fitted) or math.nan)
    return total_rate(model) / (total_rate(fitted) or math.nan)


def _holder(fitted: Fitted, model: Model) -> str | None:
    """A device whose servers can be taken while they do no work."""
    wide = fitted.replayable and fitted.logged_jobs is not None and fitted.logged_jobs.jobs.held is not None
    return next((d.name for d in model.devices if d.capacity < math.inf and (d.calls or wide)), None)


def _cautions(model: Model, devices: list[DeviceOutcome], load: float) -> Iterator[str]:
    for name in (device.name for device in model.devices if device.servers is None):
        yield (
            f"The servers of {name} are unknown, so it is taken never to saturate. Give them with --servers."
        )
    if NEAR_SATURATION <= load < 1 and not total_users(model):
        yield (
            f"At {percent(load)} of saturation, a small error in any service time changes the answer greatly."
        )
    for device in devices[len(model.devices) :]:
        if device.utilization > _CONTENDED:
            yield (
                f"{device.name} would be {percent(device.utilization)} busy, which slows service in a way "
                "that is not modelled."
            )


def _method(fitted: Fitted, model: Model, exact: bool) -> tuple[str, str]:
    if exact:
        return "exact", "the model is of product form, so its means are solved and its percentiles simulated"
    if fitted.logged_jobs is None:
        return "simulation", "no formula is exact for this model"
    if total_users(model):
        load = "users who each wait for an answer"
    elif fitted.gaps is None or fitted.model.classes[0].closed:
        load = "Poisson arrivals" + ", as the log's own are" * (fitted.evidence.arrivals == "poisson")
    else:
        load = "the log's own gaps between arrivals, which are not steady and Poisson"
    how = "replayed in order" if fitted.logged_jobs.comes_in_spells else "resampled"
    return "replay", f"the log has single service times, so they are {how} against {load}"
