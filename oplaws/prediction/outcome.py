"""What a fitted model says will happen under a change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from oplaws.errors import UnstableError, UsageError
from oplaws.fitting.evidence import corrected
from oplaws.fitting.fitted import Fitted
from oplaws.fitting.replications import Replications, SteadyState
from oplaws.measure.contention.result import LOOSEST
from oplaws.models.change import Change, total_rate, total_users
from oplaws.models.latencies import MEAN, unknown_latency
from oplaws.models.model import Model
from oplaws.prediction.cautions import cautions, method_of, unlogged_waits
from oplaws.prediction.intervals import is_a_table, latency_interval
from oplaws.prediction.saturation import DeviceOutcome, Saturation, saturation
from oplaws.units import rate

MOST_USERS = 100_000


@dataclass(frozen=True)
class Outcome:
    """A prediction. Latencies are each of `latencies.STATISTICS`, or NaN where the method is bounds."""

    stable: bool | None  # None where the load is past any that the log vouches for
    method: str  # exact, replay or simulation; or bounds, where there are no latencies
    reason: str
    load: float  # as a multiple of the fitted one
    arrival_rate: float
    users: float
    throughput: float
    max_throughput: float  # NaN where the log supports none
    max_throughput_interval: tuple[float, float] | None
    bottleneck: str | None
    devices: tuple[DeviceOutcome, ...]
    notes: tuple[str, ...]
    latency: np.ndarray = field(default_factory=unknown_latency)
    interval: np.ndarray = field(default_factory=lambda: unknown_latency(2))  # the lows, and the highs
    interval_requests: int | None = None  # 95% of runs of this many requests fall inside the interval


def predict_at(fitted: Fitted, change: Change, effort: float = 1.0, interval: bool = True) -> Outcome:
    """Predict. `effort` scales the length of the simulations, and the interval costs five times the rest."""
    replications = Replications(fitted, change, effort)
    model = replications.model
    fitted.require_service_times((d.name for d in model.devices if d.capacity < math.inf), "--with-servers")
    Fitted(model, fitted.evidence).require_capacity()
    if total_users(model) > MOST_USERS or not total_rate(model) + total_users(model) > 0:
        raise UsageError(f"Give a load above 0, with at most {MOST_USERS:,} users.")
    outcome = _by_the_laws(
        replications, saturation(replications, replications.throughputs), total_rate(model)
    )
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


def max_load(fitted: Fitted, change: Change) -> float:
    """The multiple of the fitted load at which the system saturates, with the change's servers and speeds.

    Where nothing is known to limit it, this is the most that the log vouches for.
    """
    replications = Replications(fitted, replace(change, load=None, rate=None, users=None))
    limit = saturation(replications, replications.throughputs)
    most = limit.interval[0] if limit.ceiling == math.inf and limit.interval else limit.ceiling
    return most / replications.throughputs.sum()


def _by_the_laws(replications: Replications, limit: Saturation, offered: float) -> Outcome:
    """The outcome with no latencies. `offered` is the open load, or with users, the throughput found."""
    fitted, model, (low, high) = (
        replications.fitted,
        replications.model,
        limit.interval or (math.inf, math.inf),
    )
    stable: bool | None = total_rate(model) < limit.ceiling * (1 - 1e-9)
    reason = (
        f"{limit.bottleneck} saturates at {rate(limit.ceiling, 'requests')}, so its queue would "
        "grow without end"
    )
    unshown = fitted.evidence.withheld == "too_light" and limit.interval is not None and high > LOOSEST * low
    demanded = float(replications.throughputs.sum())
    if (unshown and not stable and demanded < high) or (limit.ceiling == math.inf and demanded > low):
        stable, reason = None, f"the log shows only that the system can take {rate(low, 'requests')}"
    return Outcome(
        stable=stable,
        method="bounds",
        reason=reason,
        load=_multiple(model, fitted.model),
        arrival_rate=total_rate(model) or math.nan,
        users=total_users(model) or math.nan,
        throughput=math.nan if stable is None else min(offered, limit.ceiling),
        max_throughput=math.nan if unshown else limit.ceiling,
        max_throughput_interval=limit.interval,
        bottleneck=limit.bottleneck,
        devices=limit.devices,
        notes=(*fitted.evidence.notes, *cautions(replications, limit, offered)),
    )


def _with_latencies(replications: Replications, interval: bool) -> Outcome:
    fitted, state = replications.fitted, replications.steady_state()
    limit = saturation(
        replications, replications.throughputs * state.throughput / replications.throughputs.sum()
    )
    latency, table = corrected(state.latencies[0], fitted.whole_jobs), is_a_table(fitted)
    if table:
        latency[MEAN + 1 :] = state.latencies[:, MEAN + 1 :] = np.nan
    outcome = _by_the_laws(replications, limit, state.throughput)
    method, reason = method_of(replications, state.exact)
    return replace(
        outcome,
        method=method,
        reason=reason,
        throughput=state.throughput,
        notes=(*outcome.notes, *unlogged_waits(replications, state.run)),
        devices=(*_simulated(replications, limit, state), *limit.devices[len(fitted.model.devices) :]),
        latency=latency,
        interval=latency_interval(replications, latency, limit, state.throughput)
        if interval
        else outcome.interval,
        interval_requests=replications.short_jobs if interval and not table else None,
    )


def _simulated(replications: Replications, limit: Saturation, state: SteadyState) -> Iterator[DeviceOutcome]:
    """The model's devices with their latencies. Visits that slow each other keep servers busy for longer."""
    for index, (device, row) in enumerate(zip(replications.model.devices, limit.devices, strict=False)):
        if device.contention and row.utilization > 0 and not (device.calls or device.shares_processor):
            row = replace(
                row, utilization=min(row.throughput * state.run.service_at(index) / device.capacity, 1)
            )
        yield replace(
            row, latency=corrected(state.latencies[1 + index], replications.fitted.observed(device.name))
        )


def _multiple(model: Model, fitted: Model) -> float:
    """The load as a multiple of the fitted one. NaN where one is open and the other closed."""
    if total_users(model):
        return total_users(model) / (total_users(fitted) or math.nan)
    return total_rate(model) / (total_rate(fitted) or math.nan)
