"""The report's first screen: five questions, each answered in a few words and then in a few sentences."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from oplaws.diagnose.bottleneck import SATURATED, ceiling_sentences, losses, room_for
from oplaws.diagnose.diagnosis import Diagnosis
from oplaws.findings import Severity, listed
from oplaws.measure.capacity import MANY_LOST
from oplaws.measure.clock import stretch
from oplaws.prediction.limits import UTILIZATION
from oplaws.records import SYSTEM
from oplaws.reporting import advice_text, forecast_text
from oplaws.reporting.changes import SMALLEST_CHANGE, Moved
from oplaws.reporting.contents import Contents
from oplaws.reporting.runway import Runway, utilization_limit
from oplaws.units import count, duration, percent, rate, to_datetime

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
    if contents.diagnosis.capacity.scaling:
        return "The rows are levels of a load test, and no history."
    if pair is None:
        return "The logs hold no earlier period, and this one is too short to compare its halves."
    if pair.basis == "halves":
        return "The logs hold no earlier period, so this compares the second half with the first."
    return f"Compared with {stretch(pair.before.measurement, *pair.before.span)}."


Said = tuple[str, str, Severity]


def _said(headline: str, sentences: Iterable[str], severity: Severity = "info") -> Said:
    return headline, " ".join(sentences), severity


def _bottleneck(contents: Contents) -> Said:
    diagnosis = contents.diagnosis
    capacity, finding = diagnosis.capacity, diagnosis.findings[0]
    names = [device.name for device in capacity.ranked[: 1 + len(capacity.ties)]]
    grave = finding.severity == "critical" or losses(capacity)
    message = finding.message
    if names and not diagnosis.new_level:
        message = message.replace(f"Bottleneck: {names[0]}. ", "At the period's mean load: ", 1)
        message = message.replace("load: Requests", "load, requests", 1)
        message = message.replace("Bottleneck:", "At the period's mean load:", 1)
    if capacity.withheld == "mostly_failed":
        return "Not known: most requests failed", message, finding.severity
    unnamed = "What requests share" if capacity.max_throughput > 0 else "Not known"
    return listed(names, 2) if names else unnamed, message, finding.severity if grave else "info"


def _headroom(contents: Contents) -> Said:
    capacity, outlook = contents.diagnosis.capacity, contents.diagnosis.outlook
    peak = capacity.peak
    if capacity.scaling:
        return _said("Not known", ["The table is of a load test, and does not give today's load."])
    if capacity.withheld:
        return _said("Not known", [*outlook, "The logs support no ceiling, so they give no headroom."])
    if not (peak and peak.device):
        if peak and capacity.max_throughput > 0 and peak.throughput > 0:
            return _said(room_for(capacity.max_throughput / peak.throughput - 1).capitalize(), outlook)
        return _said("Not known", [*outlook, "Headroom needs the true utilization of a busy device."])
    limit, full = utilization_limit(contents.targets, peak.device), capacity.headroom <= 0
    sentences = [f"The limit of {percent(limit)} busy leaves {room_for(limit / peak.utilization - 1)}."]
    if full and capacity.lost.dropped >= MANY_LOST:
        sentences = ["It already drops requests."]
    busiest = outlook[:1] if len(contents.diagnosis.measurement.windows) > 1 else []
    if not busiest:
        sentences.append("The logs give only the period's mean, and any peak within it is higher.")
    if contents.diagnosis.measurement.device(peak.device).is_parallel_disk:
        sentences.append(f"{peak.device} serves requests in parallel, so it can take more than this.")
    severity: Severity = "warning" if peak.utilization > limit else "info"
    return _said(
        room_for(min(peak.headroom, capacity.headroom)).capitalize(),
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
    if not told and (level := contents.diagnosis.new_level):
        sentence = f"The level changed at {level.when}, and has stayed: {level.before} before."
        return _said("A new level", [sentence], "warning")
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
    advice, diagnosis = contents.advice, contents.diagnosis
    if advice is None:
        return _without_advice(diagnosis)
    step, sentences = advice_text.step(advice, contents), advice_text.sentences(advice, contents)
    if _urgency(contents) == "info" and diagnosis.findings[0].severity != "critical":
        if lost := losses(diagnosis.capacity):
            return _said(
                "Find why requests are lost", [*lost, f"If it is for lack of capacity, {step}.", *sentences]
            )
        forecast = any(runway.forecast.trend for runway in contents.runways)
        calm = "Nothing is urgent" if forecast else "Nothing yet: no limit is passed"
        return _said(calm, [f"When more capacity is needed, {step}.", *sentences])
    soonest = contents.runways[0] if contents.runways else None
    unsure = soonest and soonest.forecast.status == "possible" and soonest.measured <= soonest.target.most
    if unsure and diagnosis.findings[0].severity != "critical":
        return _said(
            f"Be ready to {step}", ["No growth is shown, but a limit may be passed soon.", *sentences]
        )
    return _said(step[0].upper() + step[1:], sentences)


def _without_advice(diagnosis: Diagnosis) -> Said:
    """What would make the logs support some."""
    capacity, name = diagnosis.capacity, diagnosis.findings[0].device
    why = list(ceiling_sentences(diagnosis.current, capacity))
    if capacity.withheld == "mostly_failed":
        return _said("Mend the errors", [*losses(capacity), *why])
    if capacity.withheld == "other_work":
        sentence = (
            f"Much of the work of {name} seems not to be for these requests, so more of it may gain nothing."
        )
        return _said(f"Find what else keeps {name} busy", [sentence])
    if capacity.withheld == "partial_log":
        return _said("Log every request", why)
    if capacity.withheld == "too_light":
        return _said("Measure a heavier load", why)
    if capacity.scaling or capacity.max_throughput > 0:
        sentence = "The logs do not name it. Log CPU, disks and pools beside the requests."
        return _said("Find what the requests share", [sentence])
    kind = "law_violation" if capacity.withheld == "over_full" else "missing"
    needed = [finding.message for finding in diagnosis.findings if finding.kind == kind][:1] or why
    if not needed and any(device.mean.utilization == 0 for device in diagnosis.measurement.distinct):
        return _said("Nothing", ["No device is under load."])
    headline = "Check the server count" if kind == "law_violation" else "Supply what the logs lack"
    return _said(headline, needed or ["They give no device's utilization in this period."])
