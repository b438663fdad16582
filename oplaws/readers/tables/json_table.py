"""Tables as JSON: an array of objects, an API's pages with their rows under one key, or what pandas writes.

A reject's line is its row's number.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from oplaws.errors import InputError
from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.tables import github_actions, jsonl
from oplaws.readers.tables.roles import score

NAME = "json"
LAYOUT: Layout = "document"

OPENING_BYTES = 1 << 14
_DEEPEST = 3  # keys that lead to the rows, as in data.result.items

_COLUMN = rb'"([^"]{1,100})"\s*:\s*\{\s*"\d+"\s*:'
_OPENING = rb'\s*(\[\s*\{|\{\s*("columns"\s*:\s*\[|"(schema|\d+)"\s*:\s*\{|' + _COLUMN + rb"))"
_UNDER_A_KEY = rb'\s*\{[^\[]*(\[[^\[{]*\][^\[]*)*?"\s*:\s*\[\s*\{'
_OTHER_KINDS = rb'"(spans|resourceSpans|localEndpoint|sysstat|resultType)"'
_LINES = rb"\}\s*\n\{"


def recognises(head: Chunk) -> bool:
    """Whether the file opens as such a table, and one of its first names is that of a time."""
    opening = head.data[:OPENING_BYTES]
    if re.search(_OTHER_KINDS, opening):
        return False
    several = re.search(_LINES, opening)
    if re.match(_OPENING, opening) and not several:
        names = _names(opening)
        if re.match(rb"\s*\{\s*" + _COLUMN, opening):  # each header comes after a whole column
            names += _names(b" ".join(re.findall(rb'\},\s*("[^"]{1,100}")', head.data)[: jsonl.MOST_KEYS]))
        return score(names, head.options.column) > 0
    if not (page := re.match(_UNDER_A_KEY, opening)):
        return False
    # An object with a time of its own, and another after it, is a row of JSON Lines that holds a list.
    is_a_row = re.search(_LINES, head.data) and (
        score(_names(page[0]), head.options.column) > 0 or b'"total_count"' not in page[0]
    )
    return not is_a_row and score(_names(opening[page.end() :]), head.options.column) > 0


def read(chunk: Chunk, state: State) -> Batch:
    """The records in a whole file, which are read as JSON Lines are."""
    check_nesting(chunk.data, chunk.path)
    try:
        rows = [row for page in _pages(chunk.data.decode()) for row in _rows(page)]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{chunk.path}: the JSON is damaged or cut short ({error}). Save the table again."
        ) from None
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError(
            f"{chunk.path}: the JSON is not a table. Save it as an array with an object for each row."
        ) from None
    if chunk.options.column or not (known := github_actions.as_visits(rows)):
        return _read_rows(rows, chunk)
    visits, notes = known
    if device := chunk.options.device:
        visits = [row and row | {"device": device} for row in visits]
    batch = _read_rows(visits, chunk)
    # A later export shows the same job further along.
    has_ids = all(row["job"] is not None for row in visits if row)
    tables = {"snapshots" if has_ids else name: table for name, table in batch.tables.items()}
    return replace(batch, tables=tables, facts=replace(batch.facts, notes=(*batch.facts.notes, *notes)))


def _read_rows(rows: list[Any], chunk: Chunk) -> Batch:
    data = "".join(f"{'' if row is None else json.dumps(row)}\n" for row in rows).encode()
    return replace(jsonl.read(replace(chunk, data=data), {}), state={})


def _names(data: bytes) -> list[str]:
    return [name.decode(errors="replace") for name in set(re.findall(rb'"([^"]*)"', data))]


def _pages(text: str) -> Iterator[Any]:
    """The values one after another, as a client writes them when it follows an API's pages."""
    decoder, blanks, at = json.JSONDecoder(parse_float=str), re.compile(r"\S|\Z"), 0
    while (found := blanks.search(text, at)) and found[0]:
        page, at = decoder.raw_decode(text, found.start())
        yield page


def _rows(table: Any) -> list[Any]:
    if isinstance(table, list):
        are_pages = table and all(isinstance(page, dict) and "total_count" in page for page in table)
        return [row for page in table for row in _longest_list(page)] if are_pages else table
    if "data" in table and "schema" in table:
        return list(table["data"])
    if "data" in table and "columns" in table:
        return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    if all(key.isdigit() for key in table):
        return list(table.values())
    if (listed := _longest_list(table)) or "total_count" in table:
        return listed
    rows: dict[str, dict[str, Any]] = {}
    for header, column in table.items():
        for index, cell in column.items():
            rows.setdefault(index, {})[header] = cell
    return list(rows.values())


def _longest_list(value: Any, depth: int = _DEEPEST) -> list[Any]:
    """Of the lists of objects under an object's keys."""
    if isinstance(value, list):
        return value if value and isinstance(value[0], dict) else []
    inner = value.values() if isinstance(value, dict) and depth else ()
    return max((_longest_list(each, depth - 1) for each in inner), key=len, default=[])
