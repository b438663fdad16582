"""The report's first screen: five questions, each answered in a few words and then in a few sentences."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date

from oplaws.diagnose.audits import MOST_UTILIZATION
from oplaws.diagnose.bottleneck import SATURATED, room_for
from oplaws.findings import Severity, listed
from oplaws.measure.clock import stretch
from oplaws.measure.demands import does_other_work
from oplaws.models.latencies import MEAN
from oplaws.prediction.limits import UTILIZATION
from oplaws.prediction.search import value_of
from oplaws.records import SYSTEM
from oplaws.reporting import forecast_text
from oplaws.reporting.advice import Advice
from oplaws.reporting.changes import SMALLEST_CHANGE, Moved
from oplaws.reporting.contents import Contents
from oplaws.reporting.runway import Runway, utilization_limit
from oplaws.units import count, duration, number, percent, rate, to_datetime

SOON = 90  # days: about as long as it takes to buy and install hardware
_MOST_CHANGES = 4
_QUANTITIES = {
    "throughput": ("Load", lambda value: rate(value, "requests")),
    "response_time": ("Mean response", duration),
    "utilization": ("Utilization of {}", percent),
    "demand": ("Work per request at {}", duration),
    "service_time": ("Service time at {}", duration),
}


@dataclass(frozen=True)
class Answer:
    """One question of the first screen."""

    topic: str
    question: str
    headline: str
    message: str
    severity: Severity = "info"


def summary(contents: Contents) -> list[Answer]:
    """In the order in which a manager asks them."""
    return [
        Answer("bottleneck", "What limits the system", *_bottleneck(contents)),
        Answer("headroom", "Headroom at the peak", *_headroom(contents)),
        Answer("forecast", "When it runs out", *_forecast(contents)),
        Answer("changes", "What changed", *_changes(contents)),
        Answer("advice", "What to do first", *_advice(contents)),
    ]


def alert(contents: Contents) -> str:
    """The gravest finding that the answers leave out, so that nobody acts on them without it."""
    said = " ".join(answer.message for answer in summary(contents))
    grave = [f for f in contents.diagnosis.findings[1:] if f.severity != "info" and f.message not in said]
    if not grave:
        return ""
    more = f" The report has {count(len(grave) - 1, 'more warning')}." * (len(grave) > 1)
    return f"{grave[0].severity.capitalize()}: {grave[0].message}{more}"


def described(moved: Moved) -> tuple[str, str, str]:
    """What moved, with its values before and after."""
    name, shown = _QUANTITIES[moved.quantity]
    return name.format(moved.device), shown(moved.before), shown(moved.after)


def compared(contents: Contents) -> str:
    """Which stretches of time the changes are between."""
    pair = contents.pair
    if pair is None:
        return "The logs hold no earlier period, and this one is too short to compare its halves."
    if pair.basis == "halves":
        return "The logs hold no earlier period, so this compares the second half with the first."
    return f"Compared with {stretch(pair.before.measurement, *pair.before.span)}."


Said = tuple[str, str, Severity]


def _said(headline: str, sentences: Iterable[str], severity: Severity = "info") -> Said:
    return headline, " ".join(sentences), severity


def _is_impossible(contents: Contents) -> bool:
    device = contents.diagnosis.capacity.bottleneck
    return device is not None and device.mean.utilization > MOST_UTILIZATION


def _does_other_work(contents: Contents, name: str | None) -> bool:
    measurement = contents.diagnosis.measurement
    return name is not None and does_other_work(measurement.device(name), measurement.system)


def _bottleneck(contents: Contents) -> Said:
    capacity, finding = contents.diagnosis.capacity, contents.diagnosis.findings[0]
    names = [device.name for device in capacity.ranked[: 1 + len(capacity.ties)]]
    severity: Severity = "critical" if finding.severity == "critical" else "info"
    message = (
        finding.message.replace("Bottleneck:", "At the period's mean load:", 1) if names else finding.message
    )
    return listed(names, 2) if names else "Not known", message, severity


def _headroom(contents: Contents) -> Said:
    capacity, outlook = contents.diagnosis.capacity, contents.diagnosis.outlook
    peak = capacity.peak
    if not (peak and peak.device) or _is_impossible(contents) or _does_other_work(contents, peak.device):
        return _said("Not known", [*outlook, "Headroom needs the true utilization of a busy device."])
    limit = utilization_limit(contents.targets, peak.device)
    sentences = [f"The limit of {percent(limit)} busy leaves {room_for(limit / peak.utilization - 1)}."]
    busiest = outlook[:1] if len(contents.diagnosis.measurement.windows) > 1 else []
    if not busiest:
        sentences.append("The logs give only the period's mean, and any peak within it is higher.")
    if contents.diagnosis.measurement.device(peak.device).is_parallel_disk:
        sentences.append(f"{peak.device} serves requests in parallel, so it can take more than this.")
    severity: Severity = "warning" if peak.utilization > limit else "info"
    return _said(
        room_for(peak.headroom).capitalize(),
        [*busiest, *sentences, *outlook[len(busiest) :]],
        "critical" if capacity.headroom < 1 / SATURATED - 1 else severity,
    )


def _urgency(contents: Contents) -> Severity:
    """Passing a limit in a log too short for a trend may be a one-off, so it is only a warning."""
    if not contents.runways:
        return "info"
    found, windows = contents.runways[0].forecast, contents.history.windows
    if found.status == "past":
        return "critical" if found.trend else "warning"
    slow = (r.measured > r.target.most for r in contents.runways if r.target.measure != UTILIZATION)
    if any(slow) or any(runway.often_over for runway in contents.runways):
        return "warning"
    today = to_datetime(windows.moment(windows.end), contents.history.zone).date()
    earliest = min(runway.forecast.earliest or date.max for runway in contents.runways)
    return "warning" if (earliest - today).days <= SOON else "info"


def _forecast(contents: Contents) -> Said:
    if not contents.runways:
        return _said("No date can be given", ["There is no forecast, since no device is known to be busy."])
    first, *others = contents.runways
    subjects = [forecast_text.subject(runway) for runway in contents.runways]

    def named(runway: Runway) -> str:
        subject = forecast_text.subject(runway)
        return subject + f" ({forecast_text.limit(runway)})" * (subjects.count(subject) > 1)

    sentences = list(forecast_text.sentences(first))
    if past := [named(runway) for runway in others if runway.forecast.status == "past"]:
        sentences.append(f"Also over a limit: {listed(past)}.")
    for runway in others:
        if runway.forecast.expected:
            day = forecast_text.day(runway.forecast.expected)
            sentences.append(f"Next: {named(runway)}, around {day}.")
            break
    soonest = min(contents.runways, key=lambda runway: runway.forecast.earliest or date.max)
    if soonest is not first and soonest.forecast.earliest and not soonest.forecast.expected:
        day = forecast_text.day(soonest.forecast.earliest)
        sentences.append(f"With no clear trend, {named(soonest)} could pass its limit as early as {day}.")
    return _said(forecast_text.headline(first), sentences, _urgency(contents))


def _changes(contents: Contents) -> Said:
    if not contents.changes:
        reason = compared(contents) if contents.pair is None else "No quantity is known in both stretches."
        return _said("Nothing to compare", [reason])
    clear = [moved for moved in contents.changes if moved.clear]
    work = [moved for moved in clear if moved.quantity in ("demand", "service_time")]
    whole = [moved for moved in clear if moved.device == SYSTEM]
    busiest = [moved for moved in clear if moved.quantity == "utilization"][:1]
    told = [*whole, *sorted(work, key=lambda moved: -abs(moved.change)), *busiest]
    sentences = [_moved(moved) for moved in told[:_MOST_CHANGES]]
    if not told:
        first = contents.changes[0]
        name, before, after = described(first)
        same = f"{name} stayed at {after}."
        sentences.append(
            same if before == after else f"{name} went from {before} to {after}, which could be noise."
        )
    elif not work and any(moved.quantity == "demand" for moved in contents.changes):
        sentences.append("The work per request did not clearly change.")
    headline = _up_or_down(told[0]) if told else "No clear change"
    slower = any(moved.change > 5 * SMALLEST_CHANGE for moved in work)
    return _said(headline, [*sentences, compared(contents)], "warning" if slower else "info")


def _up_or_down(moved: Moved) -> str:
    name, _, after = described(moved)
    size = f"to {after}" if moved.quantity == "utilization" else percent(abs(moved.change))
    return f"{name} {'up' if moved.change > 0 else 'down'} {size}"


def _moved(moved: Moved) -> str:
    name, before, after = described(moved)
    return f"{name} {'rose' if moved.change > 0 else 'fell'} from {before} to {after}."


def _advice(contents: Contents) -> Said:
    advice, findings = contents.advice, contents.diagnosis.findings
    if advice is None:
        kind = "law_violation" if _is_impossible(contents) else "missing"
        needed = [finding.message for finding in findings if finding.kind == kind][:1]
        if not needed and any(d.mean.utilization == 0 for d in contents.diagnosis.measurement.distinct):
            return _said("Nothing", ["No device is under load."])
        needed = needed or ["They give no device's utilization in this period."]
        return _said(
            "Check the server count" if kind == "law_violation" else "Supply what the logs lack", needed
        )
    if _does_other_work(contents, name := findings[0].device):
        sentence = (
            f"Much of the work of {name} seems not to be for these requests, so more of it may gain nothing."
        )
        return _said(f"Find what else keeps {name} busy", [sentence])
    step = _step(advice, contents)
    sentences = [*_gains(advice), *_still_missed(advice, contents)]
    if contents.diagnosis.capacity.unranked:
        names = listed([device.name for device in contents.diagnosis.capacity.unranked])
        sentences.append(f"Before spending, measure {names}, which may limit the system first.")
    for disk in (d.name for d in contents.diagnosis.measurement.devices if d.is_parallel_disk):
        if disk in advice.change.speed:
            sentences.append(f"Before spending, load-test {disk}: being busy does not show that it is full.")
    if _urgency(contents) == "info" and findings[0].severity != "critical":
        forecast = any(runway.forecast.trend for runway in contents.runways)
        calm = "Nothing is urgent" if forecast else "Nothing yet: no limit is passed"
        return _said(calm, [f"When more capacity is needed, {step}.", *sentences])
    return _said(step[0].upper() + step[1:], sentences)


def _step(advice: Advice, contents: Contents) -> str:
    servers, faster, steps = advice.change.servers, list(advice.change.speed), []
    if len(servers) == 1:
        [(name, wanted)] = servers.items()
        device = contents.diagnosis.measurement.device(name)
        unit = "core" if device.facts.kind in ("cpu", "cluster") else "server"
        steps.append(f"take {name} from {number(device.servers)} to {count(wanted, unit)}")
    elif servers:
        steps.append(
            f"add servers to {listed([f'{name} ({number(n)} in all)' for name, n in servers.items()])}"
        )
    if faster:
        steps.append(f"make {listed(faster)} twice as fast, or spread the work")
    return ", and ".join(steps)


def _gains(advice: Advice) -> Iterator[str]:
    if advice.gain >= SMALLEST_CHANGE:
        most = f", up to {rate(advice.max_throughput, 'requests')}," if advice.max_throughput > 0 else ""
        more = f"{percent(advice.gain)} more load{most}"
        yield f"The system could then take {more} before {advice.bottleneck} saturates."
    else:
        yield f"Its peak would fall from {percent(advice.peaks[0])} to {percent(advice.peaks[1])} busy."
    if advice.until:
        yield f"The next utilization limit would be passed around {forecast_text.day(advice.until)}."
    before, after = advice.before, advice.after
    if before and after and after.stable:
        closed = before.users > 0
        load = (
            f"With {count(before.users, 'user')}" if closed else f"At {rate(before.arrival_rate, 'requests')}"
        )
        now = f"from {duration(before.latency[MEAN])}" if before.stable else "from a backlog that only grows"
        yield f"{load}, the model's mean response goes {now} to {duration(after.latency[MEAN])}."


def _still_missed(advice: Advice, contents: Contents) -> Iterator[str]:
    for target in contents.targets:
        of_jobs = target.measure != UTILIZATION and target.device is None
        if of_jobs and advice.after and (value := value_of(advice.after, target)) > target.most:
            yield f"The {target.measure} latency would still be over its limit, at {target.shown(value)}."
