"""The durations that PostgreSQL logs under `log_min_duration_statement` or `log_duration`.

A line is written as its statement ends. Under the extended protocol a statement has up to three, for parse,
bind and execute, which make one visit.
"""

import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.databases.postgres_entries import columns_of, destination
from oplaws.readers.databases.statements import POSTGRES, folded, rejects_without_text, threshold_note
from oplaws.readers.parsing.lines import mask, numbers
from oplaws.readers.parsing.requests import arrival_and_completion, batch_of, notes_that_apply
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "postgres"
LAYOUT: Layout = "stream"

DEVICE = "postgres"
REMEMBERED = 1000  # processes whose statement is unfinished at the end of a chunk

_SETTING = "log_min_duration_statement"
_STEP = r"(?:(?P<step>statement|execute|parse|bind|plan|fastpath)[^:]*:)?"
_MESSAGE = rf"^(?:00000: )?(?:duration: (?P<duration>\S+) ms *)?{_STEP}"
_OPENING = r"^(?:00000: )?(?:duration: \S+ ms *)?(?:[a-z][^:]*:)?"

_NO_DURATION = f"PostgreSQL logged no statement's duration. Set {_SETTING} = 0."
_ERRORS = "PostgreSQL logs no duration for a statement that fails, so those and their work are left out."
_BARE = (
    "Some of PostgreSQL's durations name no statement, as under log_duration. A driver's parse and bind "
    f"steps then count as statements too. Set {_SETTING} = 0 instead."
)
_WAITS = "PostgreSQL's durations do not include any wait in a connection pool."


def recognises(head: Chunk) -> bool:
    """Whether any of the first lines is an entry of PostgreSQL's log."""
    return destination(head) is not None


def read(chunk: Chunk, state: State) -> Batch:
    """One visit for each statement that has a duration. Other entries, auto_explain's too, are skipped."""
    written_by = state.get("destination") or destination(chunk)
    entries, columns = columns_of(chunk, written_by or "stderr")
    message = pc.if_else(pc.equal(columns["severity"], "LOG"), columns["message"], None)
    duration, step = pc.extract_regex(pc.utf8_slice_codeunits(message, 0, 200), _MESSAGE).flatten()
    timed = mask(pc.not_equal(duration, "")) & ~mask(pc.equal(step, "plan"))
    rows = np.flatnonzero(timed | mask(pc.is_in(step, pa.array(["statement", "execute"]))))
    classes = folded(
        pc.replace_substring_regex(message.take(rows), _OPENING, "", max_replacements=1), POSTGRES
    )
    seconds, names, unfinished = _statements(
        columns["process"].take(rows), step.take(rows), classes, numbers(duration.take(rows)) / 1000, state
    )
    ends = timed[rows] & ~mask(pc.is_in(step.take(rows), pa.array(["parse", "bind"])))
    chosen = np.zeros(len(timed), bool)
    chosen[rows[ends]] = True
    stamps, seconds, names = columns["time"].filter(chosen), seconds[ends], names.filter(ends)
    if not state.get("times") and len(stamps) and stamps.null_count == len(stamps):
        raise InputError(f"{chunk.path}: PostgreSQL's lines have no time. Set log_line_prefix = '%m [%p] '.")

    rejects = rejects_without_text(entries.lines.where(chosen))
    damaged = entries.lines.where(columns["message"].is_null())
    damaged = damaged.where(pc.match_substring(damaged.text, "duration: "))
    times = parse_times(stamps, chunk, "the time", state.get("times"), unit="epoch")
    visits = arrival_and_completion(times, seconds, "end", rejects) | {"class": names}
    failed = mask(pc.equal(columns["severity"], "ERROR"))
    nothing = chunk.final and not times.state
    notes = notes_that_apply([(nothing, _NO_DURATION), (mask(names.is_null()), _BARE), (len(names), _WAITS)])
    notes += notes_that_apply([(failed.any() and not nothing, _ERRORS)])
    cut = () if state.get("times") else threshold_note(seconds[rejects.keep], _SETTING)
    device = DeviceFacts(chunk.options.device or DEVICE, resolution=times.resolution, partial=bool(cut))
    batch = batch_of(
        chunk,
        visits,
        rejects,
        device,
        Facts(clock=times.clock, notes=notes + cut),
        skipped=entries.used - len(stamps) - len(damaged),
        state={"destination": written_by, "times": times.state, "unfinished": unfinished},
        held_back=entries.held_back,
    )
    lost = rejects_without_text(damaged)
    lost.add(lost.keep, "the entry is cut short or damaged")
    return batch.with_rejects(lost.table())


def _statements(
    processes: pa.Array, steps: pa.Array, classes: pa.Array, seconds: np.ndarray, state: State
) -> tuple[np.ndarray, pa.Array, State]:
    """The whole time and the class at each row, and by process the class and the time so far that are left.

    Parse and bind add to the next step of their process, if it is of the same statement. A bare duration
    belongs to the statement that `log_statement` logged before it.
    """
    unfinished = dict(state.get("unfinished", {}))
    if not unfinished and mask(pc.equal(steps, "statement")).all() and not np.isnan(seconds).any():
        return seconds, classes, unfinished
    names, totals = classes.to_pylist(), seconds.tolist()
    for row, (process, step) in enumerate(
        zip(processes.fill_null("").to_pylist(), steps.to_pylist(), strict=True)
    ):
        name, so_far = unfinished.pop(process, (None, 0.0))
        untimed = math.isnan(totals[row])
        names[row] = names[row] if step else name
        so_far = so_far if name == names[row] else 0.0
        totals[row] += so_far
        if step in ("parse", "bind") or (step and untimed):
            unfinished[process] = [names[row], so_far if untimed else totals[row]]
    return np.array(totals), pa.array(names, pa.string()), dict(list(unfinished.items())[-REMEMBERED:])
