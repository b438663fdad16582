"""Cutting delimited text into cells, whatever faults it has. This is the careful way, and the slower."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.lines import Lines, Rejects, line_offsets, matches
from oplaws.readers.protocol import Chunk
from oplaws.readers.tables.dialect import SPACES, Dialect

MOST_LINES_IN_A_ROW = 200  # past these, an open quote is a stray one
_CUT = "\0"  # no chunk holds one


@dataclass(frozen=True)
class Rows:
    """The rows of a chunk, each on one line."""

    lines: Lines
    continuations: int  # lines that were joined to the one before
    held_back: int  # bytes of a row whose quote is still open at the end


def whole_rows(chunk: Chunk, delimiter: str) -> Rows:
    """A chunk's lines, with each quoted line break made a space."""
    lines = Lines.of(chunk)
    if b'"' not in chunk.data:
        return Rows(lines, 0, 0)
    odd = np.flatnonzero(pc.count_substring(lines.text, '"').to_numpy() % 2)
    mark = re.escape(delimiter)
    opens = matches(lines.text.take(odd), rf'(^|{mark}) *"([^"]|"")*$')
    closes = matches(lines.text.take(odd), rf'^([^"]|"")*" *({mark}|$)')
    joined, end, taken = np.zeros(len(lines), bool), len(lines), -1
    for n in np.flatnonzero(opens).tolist():
        if n == taken:
            continue
        if n + 1 < len(odd) and closes[n + 1] and odd[n + 1] - odd[n] < MOST_LINES_IN_A_ROW:
            joined[odd[n] + 1 : odd[n + 1] + 1], taken = True, n + 1
        elif n + 1 == len(odd) and not chunk.final and len(lines) - odd[n] < MOST_LINES_IN_A_ROW:
            end = int(odd[n])
    offsets = line_offsets(chunk)
    data = np.frombuffer(chunk.data, np.uint8)[: offsets[end]].copy()
    breaks = offsets[:-1][joined] - 1
    data[breaks] = data[breaks[data[breaks - 1] == ord("\r")] - 1] = ord(" ")
    text = Lines.of(replace(chunk, data=data.tobytes())).text
    return Rows(
        Lines(text, lines.numbers[:end][~joined[:end]]), int(joined.sum()), len(chunk.data) - len(data)
    )


def split_cells(
    lines: Lines, dialect: Dialect, wanted: list[str]
) -> tuple[dict[str, pa.Array], Lines, pa.Table]:
    """The wanted columns of the rows that have a cell for each header; those rows; and the others."""
    width = len(dialect.headers)
    text, quoted = _with_cuts(lines.text, dialect.delimiter)
    cells = pc.split_pattern(text, _CUT, max_splits=width)
    first, counts = cells.offsets.to_numpy()[:-1], np.diff(cells.offsets.to_numpy())
    rejects = Rejects(lines)
    rejects.add(counts < width, f"it has fewer cells than the header's {width}")
    if (surplus := counts > width).any():
        rest = pc.ascii_trim(cells.values.take(first[surplus] + width), _CUT + " \t")
        surplus[surplus] = pc.binary_length(rest).to_numpy() > 0
        rejects.add(surplus, f"it has more cells than the header's {width}")
    columns = {name: cells.values.take(first[rejects.keep] + dialect.headers.index(name)) for name in wanted}
    if quoted:
        columns = {name: pc.replace_substring(column, '""', '"') for name, column in columns.items()}
    return columns, lines.where(rejects.keep), rejects.table()


def _with_cuts(text: pa.Array, delimiter: str) -> tuple[pa.Array, bool]:
    """Lines with _CUT between their cells and no quotes around them, and whether any had quotes."""
    if delimiter == SPACES:
        text = pc.replace_substring_regex(pc.ascii_trim_whitespace(text), r"[ \t]+", SPACES)
    plain, quoted = pc.replace_substring(text, delimiter, _CUT), pc.match_substring(text, '"')
    if not quoted.true_count:
        return plain, False
    mark, padding = re.escape(delimiter), "" if delimiter == SPACES else " *"
    closed = pc.binary_join_element_wise(text.filter(quoted), "", delimiter)
    cell = rf'(?:{padding}"((?:[^"]|"")*)"{padding}|([^{mark}]*)){mark}'
    unquoted = pc.utf8_slice_codeunits(pc.replace_substring_regex(closed, cell, rf"\1\2{_CUT}"), 0, -1)
    return pc.replace_with_mask(plain, quoted, unquoted), True
