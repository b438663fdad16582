"""`sadf -d`: sar's data with semicolons, and with a host and an interval on every row."""

import re
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.linux.sysstat.columns import table_of
from oplaws.readers.linux.sysstat.rates import Header, Rates
from oplaws.readers.linux.sysstat.samples import LEADING, Samples
from oplaws.readers.parsing.lines import Lines, head_lines, mask, matches
from oplaws.readers.parsing.refusal import refuse_at_end
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "sadf"
LAYOUT: Layout = "stream"

_HEADER = rf"^\s*#? ?{';'.join(LEADING)};"
_SAVED_HEADER = re.compile(r'[\s"#]*hostname[" ]*([;,\t])[" ]*interval[" ]*\1[" ]*timestamp')
_NO_ROW = r"^[\s;]*$|^[^;]*;-1;"  # restarts and comments have an interval of -1
_REPEATS = "[...]"  # with -h, it ends the columns that come again for each core or disk
_CORE = re.compile(r"-?\d+")

_NO_TABLE = (
    "this export has no table of CPU or disk use. "
    "Make one with: sadf -d /var/log/sysstat/saDD -- -u -P ALL -d -p"
)


def recognises(head: Chunk) -> bool:
    """The header that sadf puts before each table."""
    return any(map(_SAVED_HEADER.match, head_lines(head)))


def read(chunk: Chunk, state: State) -> Batch:
    """An interval for each row of the CPU's and the disks' tables, as long as its interval column says."""
    before, state, rates = state, deepcopy(state), Rates(chunk)
    lines, samples = _as_exported(chunk, state), Samples(chunk, rates, state)
    for columns, rows in _tables(lines, state):
        headers = _headers(columns, chunk)
        if columns:
            state["useful"] = state.get("useful", False) or bool(headers)
        else:
            _reject(rows, "no header comes before the row", rates)
        for header, own in _spread(rows, headers) if _REPEATS in columns else [(h, rows) for h in headers]:
            cells = pc.split_pattern(pc.ascii_rtrim(own.text, "; \t"), ";")
            fits = mask(pc.equal(pc.list_value_length(cells), len(LEADING + header)))
            _reject(own.where(~fits), "the row does not fit the header above it", rates)
            samples.add(header, cells.filter(fits), own.numbers[fits])
    if state.get("useful") is False:
        return refuse_at_end(chunk, before, _NO_TABLE)
    return rates.batch(state, len(lines))


def _as_exported(chunk: Chunk, state: State) -> Lines:
    """The lines without what a spreadsheet does to them: another separator, quotes and padding."""
    if header := next(filter(None, map(_SAVED_HEADER.match, head_lines(chunk))), None):
        state.setdefault("separator", None if re.match(_HEADER, header.string) else header[1])
    lines = Lines.of(chunk)
    if not state.get("separator"):
        return lines
    unquoted = pc.replace_substring(lines.text, '"', "")
    return Lines(pc.replace_substring_regex(unquoted, f" *{state['separator']} *", ";"), lines.numbers)


def _tables(lines: Lines, state: State) -> Iterator[tuple[str, Lines]]:
    """Each distinct header's columns, with all the rows under it. The last header is kept in the state."""
    is_header = matches(lines.text, _HEADER)
    is_row = ~is_header & ~matches(lines.text, _NO_ROW)
    found = pc.replace_substring_regex(lines.text.filter(is_header), _HEADER, "").to_pylist()
    in_order = [state.get("columns", ""), *found]
    state["columns"] = in_order[-1]
    distinct = pa.array(in_order).dictionary_encode()
    under = distinct.indices.to_numpy()[np.cumsum(is_header)]
    for place, columns in enumerate(distinct.dictionary.to_pylist()):
        yield columns, lines.where(is_row & (under == place))


def _headers(columns: str, chunk: Chunk) -> list[Header]:
    """The tables that stand side by side on a line, or none if they are not ours."""
    headers = [tuple(part.strip("; \t").split(";")) for part in columns.split(_REPEATS) if part.strip("; \t")]
    if all(table_of(header) == header[0] for header in headers):
        return headers
    if any(map(table_of, headers)):
        raise InputError(
            f"{chunk.path}: sadf -h has put other tables on the lines of the CPU and the disks, and their "
            "values cannot be told apart. Export again without -h."
        )
    return []


def _spread(rows: Lines, headers: list[Header]) -> Iterator[tuple[Header, Lines]]:
    """The rows of `sadf -dh` as they would be without -h."""
    found = defaultdict(list)
    for line, text in zip(rows.numbers, rows.text.to_pylist(), strict=True):
        words, at = text.rstrip("; \t").split(";"), len(LEADING)
        for header in headers:
            while at < len(words) and (header is headers[-1] or _CORE.fullmatch(words[at])):
                found[header].append((line, ";".join(words[: len(LEADING)] + words[at : at + len(header)])))
                at += len(header)
    for header, numbered in found.items():
        numbers, texts = zip(*numbered, strict=True)
        yield header, Lines(pa.array(texts), np.array(numbers))


def _reject(rows: Lines, reason: str, rates: Rates) -> None:
    for line, text in zip(rows.numbers.tolist(), rows.text.to_pylist(), strict=True):
        rates.reject(line, reason, text)
