"""A report on several unrelated services: all of them ranked, and the one nearest its limit in full."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.diagnose.services import Services, diagnose_each
from oplaws.measure.services import only_services, service_names
from oplaws.options import EVERY_DEVICE
from oplaws.prediction.limits import UTILIZATION, Limit, check_devices
from oplaws.reporting.contents import USUAL_LIMIT, Contents, contents
from oplaws.reporting.periods import Periods
from oplaws.reporting.runway import Runway, runways


@dataclass(frozen=True, kw_only=True)
class ServicesContents(Contents):
    """The contents of a report on the first service, and the ranking that comes before them."""

    ranking: Services
    all_runways: list[Runway]  # of every service's utilization, and of the first one's latency


def contents_of_each(periods: Periods, limits: Sequence[Limit]) -> Contents:
    """Plain contents, unless the sources are of several services."""
    if len(service_names(periods.dataset.facts)) < 2:
        return contents(periods, limits)
    period = periods.period()
    check_devices(limits, (device.name for device in period.devices), "--limit")
    ranking = diagnose_each(period)
    if not isinstance(ranking, Services):
        return contents(periods, limits)
    first = ranking.services[0]
    own = {None, EVERY_DEVICE, *(device.name for device in first.measurement.devices)}
    options = replace(periods.options, servers=_only(periods.options.servers, own))
    dataset = only_services(periods.dataset, [first.name])
    found = contents(
        replace(periods, dataset=dataset, options=options), [t for t in limits if t.device in own]
    )
    targets = [target for target in limits if target.measure == UTILIZATION]
    targets += [USUAL_LIMIT] * all(target.device for target in targets)
    latencies = [runway for runway in found.runways if runway.target.measure != UTILIZATION]
    every = [*runways(ranking, periods.history(period), None, targets), *latencies]
    return ServicesContents(**vars(found), ranking=ranking, all_runways=every)


def whole_diagnosis(found: Contents) -> Diagnosis:
    """That of all the sources, for programs to read."""
    return found.ranking if isinstance(found, ServicesContents) else found.diagnosis


def every_runway(found: Contents) -> list[Runway]:
    """Those of all the sources, for programs to read."""
    return found.all_runways if isinstance(found, ServicesContents) else found.runways


def _only(servers: Mapping[str, float], names: set[str | None]) -> dict[str, float]:
    return {name: count for name, count in servers.items() if name in names}
