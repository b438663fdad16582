"""Slurm's `sacct`. Each job is a snapshot, since a later export may show it further along."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from oplaws.errors import InputError
from oplaws.readers.batch.sacct_fields import RULE, Header, whole_rows
from oplaws.readers.batch.sacct_jobs import COMMAND, read_jobs
from oplaws.readers.parsing.lines import Lines, head_lines, line_offsets, matches
from oplaws.readers.parsing.refusal import refuse_at_end
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "sacct"
LAYOUT: Layout = "stream"

_MAY_BE_HEADER = r"^[^0-9]+$"
_NO_HEADER = (
    "there is no sacct header. Name the columns, as in --log-format JobID,Submit,Start,End,AllocCPUS, "
    f"or export again with: {COMMAND}"
)


def recognises(head: Chunk) -> bool:
    """A header with sacct's own names."""
    return any(map(Header.of, head_lines(head, 10)))


def read(chunk: Chunk, state: State) -> Batch:
    """The jobs under each header. Exports that were appended to one another may differ in their columns."""
    lines, state = Lines.of(chunk), dict(state)
    batches, used = [], len(lines)
    exports = [(header, whole_rows(rows, header)) for header, rows in _exports(lines, chunk, state)]
    for header, rows in exports:
        is_last = rows is exports[-1][1] and asdict(header) == state["header"]
        if is_last and header.may_break_lines and len(rows) and not chunk.final:  # the last row may go on
            used, rows = rows.numbers[-1] - chunk.first_line, rows.where(rows.numbers < rows.numbers[-1])
        if len(rows):
            batches.append(read_jobs(rows, header, chunk, state.get("times", {})))
            state["times"] = batches[-1].state
    if "header" not in state and chunk.data.strip():
        return refuse_at_end(chunk, state, _NO_HEADER)
    batch = Batch.concat(batches)
    skipped = int(used) - len(batch.rejects) - batch.records
    held_back = len(chunk.data) - int(line_offsets(chunk)[used]) if used < len(lines) else 0
    return replace(batch, skipped=skipped, state=state, held_back=held_back)


def _exports(lines: Lines, chunk: Chunk, state: State) -> Iterator[tuple[Header, Lines]]:
    """Each header with the rows under it. The last header is kept in the state."""
    header = Header(**state["header"]) if "header" in state else _given(chunk)
    is_row = ~matches(lines.text, r"^[\s|,;]*$")
    rules = matches(lines.text, RULE)
    at = 0
    for place in [
        *np.flatnonzero(rules | matches(lines.text, _MAY_BE_HEADER)),
        len(lines),
    ]:
        text = lines.text[place].as_py() if place < len(lines) else ""
        following = header.ruled(text) if header and text and rules[place] else Header.of(text)
        if following is None and place < len(lines):
            continue
        if header and is_row[at:place].any():
            yield header, Lines(lines.text[at:place], lines.numbers[at:place]).where(is_row[at:place])
        header, at = following or header, place + 1
    if header:
        state["header"] = asdict(header)


def _given(chunk: Chunk) -> Header | None:
    """The columns of an export made with --noheader, from the list that sacct's --format was given."""
    if not chunk.options.log_format:
        return None
    names = chunk.options.log_format.lower().replace("|", ",").split(",")
    first = next(iter(head_lines(chunk, 1)), "")
    if first.strip() and "|" not in first:
        raise InputError(
            f"{chunk.path}: with no header, only `|` tells the columns apart. Export with sacct -P."
        )
    return Header([name.partition("%")[0].strip() for name in names], "|", first.count("|") == len(names))
