"""Why a prediction from a fit may not hold."""

import math
from collections.abc import Iterator

from oplaws.fitting.fitted import CLASS, MISFIT, Fitted
from oplaws.fitting.whole_requests import ALL_SERVICES
from oplaws.measure.demands import does_other_work
from oplaws.measure.measurement import Measurement
from oplaws.models.latencies import MEAN
from oplaws.models.model import ELSEWHERE
from oplaws.units import count, duration, percent, rate

LOAD_CHANGED = "The load changed"  # how that note begins
_FEW_REQUESTS = 100
_MANY_FAILED = 0.05
_WORTH_A_NOTE = 0.5  # a device's utilization, as a share of the highest


def caveats(fitted: Fitted, measurement: Measurement) -> tuple[str, ...]:
    """Each is a sentence or two."""
    about_latency = () if fitted.unmodelled else (*_of_the_load(fitted), *_of_latency(fitted))
    return (*_of_the_log(fitted, measurement), *_of_devices(fitted, measurement), *about_latency)


def _of_the_log(fitted: Fitted, measurement: Measurement) -> Iterator[str]:
    evidence, jobs = fitted.evidence, measurement.system.mean
    if evidence.requests < _FEW_REQUESTS:
        yield f"The fit rests on {count(evidence.requests, 'request')}, too few for its intervals to hold."
    if not jobs.throughput > 0 and len(fitted.model.devices) > 1:
        yield "No log counts whole requests, so each visit to any device is taken as one."
    if measurement.hides_think_time:
        yield "Latencies include any sleep in the script. Give its length, or 0, with --think-time."
    if jobs.failures > _MANY_FAILED * jobs.completions:
        yield f"{percent(evidence.failed)} of the requests failed, and are taken to go on failing."


def _of_devices(fitted: Fitted, measurement: Measurement) -> Iterator[str]:
    known = [device for device in measurement.distinct if device.mean.utilization > 0]
    highest = max((device.mean.utilization for device in known), default=0)
    for device in (device for device in known if device.mean.utilization >= _WORTH_A_NOTE * highest):
        if device.is_parallel_disk:
            yield f"{device.name} serves requests in parallel, so it can take more than its ceiling here."
        elif does_other_work(device, measurement.system):
            yield (
                f"Much of the busy time of {device.name} seems to be other work. It is taken to grow with "
                "the load, so its ceiling here is too low."
            )
    for device in (device for device in measurement.distinct if device.hot_instance):
        yield (
            f"The instances of {device.name} are loaded unevenly in the log. Predictions take them "
            "as balanced."
        )
    if ALL_SERVICES in fitted.evidence.devices:
        yield (
            "Requests slow each other more than any one service explains, so the services are taken as one "
            "pool. For a prediction of each, give their servers with --servers."
        )
    for name in (device.name for device in fitted.model.devices if fitted.observed(device.name).held > 1):
        yield (
            f"Jobs at {name} hold many servers, so its service time is core time. `solve` and `simulate` "
            "give that to one server: trust their utilization, and not their latency."
        )
    for name in filter(fitted.holds_waiting, (device.name for device in fitted.model.devices)):
        yield f"The service time of {name} is its response time, waiting included."


def _of_the_load(fitted: Fitted) -> Iterator[str]:
    pattern = fitted.arrivals
    if fitted.model.classes[0].closed:
        return
    if pattern.kind == "unknown" and fitted.gaps is None:
        yield (
            "The log does not show how arrivals are spaced, so they are taken to be Poisson. Bursts would "
            "wait longer."
        )
    if pattern.rates:
        yield (
            f"{LOAD_CHANGED} from {rate(pattern.rates[0])} to {rate(pattern.rates[1])}, and predictions "
            "are means over such a period, unless --rate gives a steady load."
        )


def _of_latency(fitted: Fitted) -> Iterator[str]:
    if tested := fitted.evidence.validation:
        yield (
            f"As a test, the lighter loads alone predict {duration(tested.predicted)} at the heaviest, "
            f"{rate(tested.throughput)}, where {duration(tested.measured)} was measured: an error of "
            f"{math.expm1(tested.error):+.0%}. Intervals at heavier loads are widened by that."
        )
    logged, modelled = fitted.whole_jobs.latency[MEAN], fitted.whole_jobs.replayed[MEAN]
    for device in fitted.model.devices:
        if device.name == ELSEWHERE and logged > 0:
            yield (
                f"{percent(device.demand_of(CLASS) / logged)} of the response time is spent at no logged "
                "device, and is taken not to grow with load."
            )
    if fitted.logged_jobs is None:
        yield "Single service times are not logged, so they are taken to be exponential."
    elif fitted.logged_jobs.jobs.held is not None:
        yield "Jobs hold many servers, and are started strictly in turn."
    elif fitted.logged_jobs.comes_in_spells:
        yield "Slow requests cluster in time. Predictions from the log keep that, and a model file does not."
    if abs(modelled - logged) > MISFIT * logged:
        cause = "work overlaps, or is more even" if modelled > logged else "it misses some of the waiting"
        yield (
            f"The model gives {duration(modelled)} where the log has {duration(logged)}: {cause}. "
            "Predictions are corrected for that, but trust them less."
        )
