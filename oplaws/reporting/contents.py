"""All that a report holds, worked out from open sources."""

from collections.abc import Sequence
from dataclasses import dataclass

from oplaws.diagnose.diagnosis import Diagnosis, diagnose
from oplaws.errors import UsageError
from oplaws.measure.measurement import Measurement
from oplaws.prediction.limits import UTILIZATION, Limit, check_devices
from oplaws.reporting.advice import Advice, advise
from oplaws.reporting.busy_hours import Busy, fit_busy
from oplaws.reporting.changes import Moved, changes
from oplaws.reporting.periods import Pair, Periods
from oplaws.reporting.runway import Runway, runways, strictest

USUAL_LIMIT = Limit(UTILIZATION, 0.8)


@dataclass(frozen=True)
class Contents:
    """The period's diagnosis, and what the history and a model add to it."""

    diagnosis: Diagnosis
    history: Measurement
    targets: tuple[Limit, ...]
    busy: Busy | None
    runways: list[Runway]
    pair: Pair | None
    changes: list[Moved]
    advice: Advice | None


def contents(periods: Periods, limits: Sequence[Limit]) -> Contents:
    """Unless a limit covers the utilization of every device, the usual one does."""
    if any(target.measure == UTILIZATION and target.most > 1 for target in limits):
        raise UsageError("--limit: no device can be over 100% busy. Write it like utilization=80%.")
    period = periods.period()
    check_devices(limits, (device.name for device in period.devices), "--limit")
    covered = any(target.measure == UTILIZATION and target.device is None for target in limits)
    targets = tuple(dict.fromkeys(limits if covered else (USUAL_LIMIT, *limits)))
    diagnosis, pair, as_today = diagnose(period), periods.pair(period), periods.with_servers_of(period)
    pair = None if diagnosis.capacity.scaling else pair  # whose rows are no history
    history, busy = as_today.history(period), fit_busy(diagnosis, as_today)
    limited = runways(diagnosis, history, busy, targets)
    return Contents(
        diagnosis,
        history,
        targets,
        busy,
        limited,
        pair,
        changes(pair, diagnosis.capacity) if pair else [],
        advise(diagnosis, busy, strictest(limited)),
    )
