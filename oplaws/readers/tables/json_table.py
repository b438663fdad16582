"""Tables as one JSON value: an array of objects, or any other layout of pandas' `to_json` with headers.

A reject's line is its row's number.
"""

import json
import re
from dataclasses import replace
from typing import Any

from oplaws.errors import InputError
from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.tables import jsonl
from oplaws.readers.tables.roles import score

NAME = "json"
LAYOUT: Layout = "document"

OPENING_BYTES = 1 << 14

_COLUMN = rb'"([^"]{1,100})"\s*:\s*\{\s*"\d+"\s*:'
_OPENING = rb'\s*(\[\s*\{|\{\s*("columns"\s*:\s*\[|"(schema|\d+)"\s*:\s*\{|' + _COLUMN + rb"))"
_NO_TABLE = rb'\}\s*\n\{|"(spans|resourceSpans|localEndpoint)"'  # JSON Lines, or traces


def recognises(head: Chunk) -> bool:
    """Whether the file opens as such a table, and one of its first names is that of a time."""
    opening = head.data[:OPENING_BYTES]
    if not re.match(_OPENING, opening) or re.search(_NO_TABLE, opening):
        return False
    names = re.findall(rb'"([^"]*)"', opening)
    if re.match(rb"\s*\{\s*" + _COLUMN, opening):  # each header comes after a whole column
        names += re.findall(rb'\},\s*"([^"]{1,100})"', head.data)[: jsonl.MOST_KEYS]
    return score([name.decode(errors="replace") for name in set(names)], head.options.column) > 0


def read(chunk: Chunk, state: State) -> Batch:
    """The records in a whole file, which are read as JSON Lines are."""
    check_nesting(chunk.data, chunk.path)
    try:
        rows = _rows(json.loads(chunk.data, parse_float=str))
        data = "\n".join(map(json.dumps, rows)).encode()
    except json.JSONDecodeError as error:
        raise InputError(
            f"{chunk.path}: the JSON is damaged or cut short ({error}). Save the table again."
        ) from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"{chunk.path}: the JSON is not a table. Save it as an array with an object for each row."
        ) from None
    return replace(jsonl.read(replace(chunk, data=data), {}), state={})


def _rows(table: Any) -> list[Any]:
    if isinstance(table, list):
        return table
    if "data" in table and "schema" in table:
        return list(table["data"])
    if "data" in table and "columns" in table:
        return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    if all(key.isdigit() for key in table):
        return list(table.values())
    rows: dict[str, dict[str, Any]] = {}
    for header, column in table.items():
        for index, cell in column.items():
            rows.setdefault(index, {})[header] = cell
    return list(rows.values())
