"""A model from a measurement."""

from dataclasses import replace

from oplaws.errors import InputError
from oplaws.fitting.calibration import calibrated
from oplaws.fitting.caveats import caveats
from oplaws.fitting.devices import from_visits, has_only_a_mean, is_a_queue, with_extremes, without_circles
from oplaws.fitting.evidence import Evidence
from oplaws.fitting.fitted import CLASS, Fitted
from oplaws.fitting.from_counters import counted_devices, counter_model, job_throughput, slowed_services
from oplaws.fitting.from_scaling import scaling_model
from oplaws.fitting.load import fit_load
from oplaws.fitting.logged_jobs import logged_jobs_of
from oplaws.fitting.observing import observe
from oplaws.fitting.validation import validate
from oplaws.fitting.whole_requests import as_one_pool
from oplaws.measure.capacity import Capacity, capacity
from oplaws.measure.measurement import Measurement
from oplaws.models.model import Model


def fit_model(measurement: Measurement) -> Fitted:
    """One class of jobs, whose service times keep their shape and whose arrivals keep their bursts.

    Services that slow each other more than any one of them explains are taken as one pool.
    """
    limit = capacity(measurement)
    if limit.scaling:
        return scaling_model(limit.scaling, measurement)
    if limit.limit and limit.limit.device is measurement.system:
        fitted, measurement = fit_as_one_pool(measurement), as_one_pool(measurement)
    else:
        fitted = fit_devices(measurement, limit)
    evidence = replace(fitted.evidence, validation=validate(fitted, measurement))
    return replace(
        fitted, evidence=replace(evidence, notes=caveats(replace(fitted, evidence=evidence), measurement))
    )


def fit_as_one_pool(measurement: Measurement) -> Fitted:
    """The model of whole requests. The evidence of each service is kept, so that a check can name one."""
    pool = as_one_pool(measurement)
    fitted = fit_devices(pool, capacity(pool))
    throughput = measurement.system.mean.throughput
    services = observe(measurement, logged_jobs_of(measurement), throughput, Capacity()).devices
    return replace(fitted, evidence=replace(fitted.evidence, devices={**services, **fitted.evidence.devices}))


def fit_devices(measurement: Measurement, limit: Capacity) -> Fitted:
    """The model of each device as it was logged, with no notes."""
    logged, counted = logged_jobs_of(measurement), counted_devices(measurement)
    if not (logged or counted or slowed_services(measurement)):
        raise InputError(
            f"{measurement.sources[0].path}: no model can be fitted, since no request is logged from start "
            "to end in the period, and no device has both busy time and completions. Add a request log."
        )
    throughput = job_throughput(measurement, counted)
    load = fit_load(measurement, logged, throughput)
    evidence = observe(measurement, logged, throughput, limit)
    evidence = replace(evidence, arrivals=load.pattern.kind, steady=load.steady)
    if logged and (not counted or any(is_a_queue(name, measurement) for name in logged.devices)):
        devices = [from_visits(logged, index, measurement, evidence) for index in range(len(logged.devices))]
        fitted = Fitted(Model((load.jobs,), without_circles(devices)), evidence, arrivals=load.pattern)
        if not any(has_only_a_mean(name, measurement) for name in logged.devices):
            fitted = replace(fitted, logged_jobs=logged, gaps=load.gaps, steady_gaps=load.steady_gaps)
    else:
        fitted = Fitted(counter_model(measurement, counted, load.jobs), evidence, arrivals=load.pattern)
    fitted = replace(fitted, evidence=_as_fitted(fitted, measurement))
    return calibrated(fitted, measurement, load.is_logged)


def can_be_fitted(measurement: Measurement) -> bool:
    """Whether `fit_devices` would find anything to fit."""
    return bool(counted_devices(measurement) or logged_jobs_of(measurement) or slowed_services(measurement))


def _as_fitted(fitted: Fitted, measurement: Measurement) -> Evidence:
    """With the model's own figures, so that edits to it show."""
    observed = {
        each.name: replace(
            with_extremes(fitted.observed(each.name), each, measurement.contention.get(each.name)),
            service_time=each.service_time_of(CLASS),
            visit_ratio=each.visits_of(CLASS),
        )
        for each in fitted.model.devices
    }
    return replace(fitted.evidence, devices={**fitted.evidence.devices, **observed})
