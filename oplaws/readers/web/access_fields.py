"""The fields of a web server's access log, from text or from JSON, turned into visits."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.lines import Rejects, mask, numbers
from oplaws.readers.parsing.requests import batch_of, in_nanoseconds, notes_that_apply, outcomes, stay
from oplaws.readers.parsing.routes import routes
from oplaws.readers.parsing.times.durations import parse_durations
from oplaws.readers.parsing.times.timestamps import Times, parse_times
from oplaws.readers.protocol import Batch, Chunk, State
from oplaws.readers.web.log_variables import Variable
from oplaws.units import TIME_UNITS

DEVICE = "web"
CLIENT_GAVE_UP = 499
UPGRADED = 101
UNSET = ("", "-")


@dataclass(frozen=True)
class Meaning:
    """What the fields of a log stand for, once the options have had their say."""

    variables: dict[str, Variable]  # by role; there is a time and a duration
    stamp: str
    unit: str  # of the duration
    cure: str  # the configuration that would log a good duration
    notes: tuple[str, ...] = ()


def not_proxied(durations: pa.Array, meaning: Meaning) -> np.ndarray:
    """The requests that the server answered itself, in a log that times only its upstream servers."""
    return _unset(durations) & meaning.variables["duration"].upstream


def read_requests(
    chunk: Chunk, fields: dict[str, pa.Array], rejects: Rejects, meaning: Meaning, state: State
) -> Batch:
    """One visit for each of the lines in `rejects`. The batch's state is that of its times."""
    seconds = _seconds(fields["duration"], chunk, meaning)
    whole = not np.isnan(seconds).all() and not mask(pc.match_substring(fields["duration"], ".")).any()
    tick = TIME_UNITS[meaning.unit] if whole else 0.0
    if not state:
        _require_durations(chunk, seconds[rejects.keep], tick, meaning)
    rejects.add(_unset(fields["duration"]), "no duration was logged")
    times = _times(chunk, fields, meaning.variables, state)
    columns = stay(times, seconds, meaning.stamp, rejects)
    status = numbers(fields["status"]) if "status" in fields else np.full(len(seconds), np.nan)
    if "status" in fields:
        columns["outcome"] = outcomes((status >= CLIENT_GAVE_UP) | (status == 0))
    if "device" in fields and not chunk.options.device:
        columns["device"] = pc.if_else(_unset(fields["device"]), DEVICE, fields["device"].fill_null(DEVICE))
    columns["class"] = _classes(fields)
    device = DeviceFacts(chunk.options.device or DEVICE, resolution=max(times.resolution, tick))
    facts = Facts(clock=times.clock, notes=meaning.notes + _notes(status, meaning))
    return batch_of(chunk, columns, rejects, device, facts, state=times.state)


def _unset(values: pa.Array) -> np.ndarray:
    return mask(pc.is_in(values, pa.array(UNSET)))


def _seconds(text: pa.Array, chunk: Chunk, meaning: Meaning) -> np.ndarray:
    """Durations, with the attempts in one of nginx's lists added up."""
    seconds = parse_durations(text, chunk, meaning.variables["duration"].spelling, meaning.unit)
    odd = np.flatnonzero(np.isnan(seconds))
    lists = pc.split_pattern_regex(text.take(odd).fill_null(""), ", | : ")
    attempts = numbers(lists.values) * TIME_UNITS[meaning.unit]
    if len(odd):
        firsts = lists.offsets.to_numpy()[:-1]
        timed = np.logical_or.reduceat(~np.isnan(attempts), firsts)
        seconds[odd] = np.where(timed, np.add.reduceat(np.nan_to_num(attempts), firsts), np.nan)
    return seconds


def _require_durations(chunk: Chunk, seconds: np.ndarray, tick: float, meaning: Meaning) -> None:
    spelling = meaning.variables["duration"].spelling
    if len(seconds) and np.isnan(seconds).all():
        undertow = "Undertow fills it only with record-request-start-time=true."
        cure = undertow if spelling in ("%D", "%T") else meaning.cure
        raise InputError(f"{chunk.path}: {spelling} holds no duration on any line. {cure}")
    if tick >= 1 and 2 * np.count_nonzero(seconds == 0) > len(seconds):
        raise InputError(
            f"{chunk.path}: {spelling} counts whole seconds, so most durations are 0. {meaning.cure}"
        )


def _times(chunk: Chunk, fields: dict[str, pa.Array], variables: dict[str, Variable], state: State) -> Times:
    time, text = variables["time"], fields["time"]
    layout = time.layout
    if "zone" in fields and layout and "%z" not in layout:
        text, layout = pc.binary_join_element_wise(text, fields["zone"], " "), f"{layout} %z"
    if layout:
        chunk = replace(chunk, options=replace(chunk.options, time_format=layout))
    times = parse_times(text, chunk, time.spelling, state, unit=time.unit or "epoch")
    fraction = variables.get("fraction")
    if fraction is None or times.resolution < 1 or (fraction.stamp or "start") != (time.stamp or "start"):
        return times
    tick = TIME_UNITS[fraction.unit or "s"]
    part = numbers(fields["fraction"]) * tick
    exact = times.nanoseconds + in_nanoseconds(part)
    return replace(times, nanoseconds=exact, known=times.known & (part < 1), resolution=tick)


def _classes(fields: dict[str, pa.Array]) -> pa.Array | None:
    if "class" in fields:
        return fields["class"]
    if "request" in fields:
        return routes(fields["request"])
    if "path" not in fields:
        return None
    parts = [fields[role] for role in ("method", "path") if role in fields]
    return routes(pc.binary_join_element_wise(*parts, " "))


def _notes(status: np.ndarray, meaning: Meaning) -> tuple[str, ...]:
    duration = meaning.variables["duration"]
    upstream = (
        f"Durations come from {duration.spelling}, so requests that were not proxied are left out. "
        "Log $request_time to see them all."
    )
    sockets = "Requests with status 101 are WebSocket connections, and their durations are lifetimes."
    return notes_that_apply([(duration.upstream, upstream), (status == UPGRADED, sockets)])
