"""Gatling's `simulation.log` as text, which versions 2.2 to 3.11 write. Its times are epoch milliseconds."""

import re

import numpy as np
import pyarrow.compute as pc

from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, mask, matches, numbers
from oplaws.readers.parsing.requests import (
    TARGET,
    arrival_and_completion,
    batch_of,
    notes_that_apply,
    outcomes,
)
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "gatling"
LAYOUT: Layout = "stream"

LEAST_LINES = 20_000  # read together before deciding whether the load is open, unless the file is shorter
REPLACED_WITHIN = 20  # milliseconds in which a closed model starts a user for one that ended

_RECORD = re.compile(r"RUN\t.*\t\d{13}\t|USER\t.*\tSTART\t\d{13}|REQUEST\t.*\t\d{13}\t\d{13}\t(OK|KO)")
_OTHERS = r"^(?:(?:RUN|USER|GROUP|ERROR|ASSERTION)\t|\s*$)"
_USER = r"^USER\t.*\t(?P<event>START|END)\t(?:\d+\t)?(?P<time>\d+)\s*$"
# Before the name come the groups; up to 3.3 the user's number too; and in version 2 the scenario.
_REQUEST = (
    r"^REQUEST\t(?:[^\t]*\t){0,3}?(?P<name>[^\t]*)\t(?P<start>\d{13})\t(?P<end>\d{13})\t(?P<status>OK|KO)"
)


def recognises(head: Chunk) -> bool:
    """Whether one of the first lines is a record of Gatling's."""
    return any(_RECORD.match(line[:2000]) for line in head_lines(head))


def read(chunk: Chunk, state: State) -> Batch:
    """One visit for each request, with the users of its moment. Groups repeat their time, and are skipped."""
    if not state and not chunk.final and chunk.data.count(b"\n") < LEAST_LINES:
        return Batch(held_back=len(chunk.data))
    every = Lines.of(chunk)
    other = matches(every.text, _OTHERS)
    event, moment = pc.extract_regex(every.text.filter(other), _USER).flatten()
    change = np.zeros(len(every), np.int64)
    change[other] = mask(pc.equal(event, "START")).astype(np.int64) - mask(pc.equal(event, "END"))
    users = state.get("users", 0) + np.cumsum(change)
    open_load = state.get("open", False) or _is_open(change[other], numbers(moment), users)

    lines = every.where(~other)
    name, start, end, status = pc.extract_regex(lines.text, _REQUEST).flatten()
    rejects = Rejects(lines)
    rejects.add(status.is_null(), "the line is not a Gatling record")
    times = parse_times(start, chunk, "the start", unit="ms")
    columns = arrival_and_completion(times, (numbers(end) - numbers(start)) / 1000, "start", rejects)
    columns |= {"class": name, "outcome": outcomes(mask(pc.equal(status, "KO")))}
    columns["users"] = np.where((users[~other] > 0) & (not open_load), users[~other], np.nan)
    note = "Gatling injects users at a set rate, so the load is open and the user count is not used."
    facts = Facts(notes=notes_that_apply([(open_load, note)]))
    device = DeviceFacts(chunk.options.device or TARGET, kind="client", resolution=1e-3)
    state = {"users": int(users[-1]) if len(users) else state.get("users", 0), "open": open_load}
    return batch_of(chunk, columns, rejects, device, facts, skipped=int(other.sum()), state=state)


def _is_open(change: np.ndarray, moments: np.ndarray, users: np.ndarray) -> bool:
    """In a closed load users stay, or a new one starts only as another ends."""
    starts, ends = moments[change > 0], np.sort(moments[change < 0])
    if len(starts) <= 2 * users.max(initial=0):
        return False
    later = starts[starts > ends[0]] if len(ends) else starts[:0]
    before, after = (np.searchsorted(ends, edge, "right") for edge in (later - REPLACED_WITHIN, later))
    by_chance = len(ends) * REPLACED_WITHIN / max(np.ptp(ends), 1) if len(ends) else 0.0
    return bool(by_chance > 1 or np.count_nonzero(after > before) < 0.9 * len(later))
