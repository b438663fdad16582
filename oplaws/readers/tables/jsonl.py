"""Tables as JSON Lines: one object on each line, whose keys are the headers."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.parsing.lines import Column, Lines, Rejects, head_lines, joined, matches
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.tables.read import needs_more_rows, plan, read_table
from oplaws.readers.tables.roles import meaning, score

NAME = "jsonl"
LAYOUT: Layout = "lines"

MOST_KEYS = 1000  # keys past these are ids, not headers
_BLOCK = 1 << 22
_NO_RECORD = r"^\s*($|#|//|```)"


def recognises(head: Chunk) -> bool:
    """Whether the first lines are objects with a key that names a time, or one that `--column` does."""
    keys = list({key: None for line in head_lines(head) if "{" in line for key in _object(line) or {}})
    return score(keys, head.options.column) > 0


def read(chunk: Chunk, state: State) -> Batch:
    """The records in the objects. A key that a line lacks is an empty cell."""
    check_nesting(chunk.data, chunk.path)
    every = Lines.of(chunk)
    lines = every.where(~matches(every.text, _NO_RECORD))
    rejects = Rejects(lines)
    rejects.add(~matches(lines.text, r"^\s*\{.*\}\s*$"), "it is not a JSON object")
    cells = _by_arrow(lines.where(rejects.keep))
    if cells is None:
        objects = [_object(line) for line in lines.text.to_pylist()]
        rejects.add(np.array([found is None for found in objects]), "it is not valid JSON")
        cells = _as_text([found for found in objects if found is not None])
    skipped, lines = len(every) - len(lines), lines.where(rejects.keep)
    if not len(lines):
        return Batch(rejects=rejects.table(), skipped=skipped, state=state)

    headers = list(dict.fromkeys([*state.get("headers", []), *cells]))[:MOST_KEYS]
    if needs_more_rows(chunk, headers, state):
        return Batch(held_back=len(chunk.data))
    used = list(plan(headers, chunk)[0].values())
    cells = {name: cells.get(name, pa.nulls(len(lines))) for name in used}
    batch = read_table(headers, cells, lambda: lines, chunk, state.get("table", {}))
    return replace(
        batch.with_rejects(rejects.table()),
        skipped=skipped,
        state={"headers": sorted(used), "table": batch.state},
    )


def _by_arrow(lines: Lines) -> dict[str, Column] | None:
    """The columns, if each line is one object and each key's values are of one type."""
    if not len(lines):
        return {}
    data = joined(lines.text)
    block = max(_BLOCK, pc.max(pc.binary_length(lines.text)).as_py() + 1)

    def parse(text_keys: list[str]) -> pa.Table:
        schema = pa.schema([(key, pa.string()) for key in text_keys])
        reading = pyarrow.json.ReadOptions(use_threads=False, block_size=block)
        return pyarrow.json.read_json(
            pa.BufferReader(data), reading, pyarrow.json.ParseOptions(explicit_schema=schema)
        )

    with suppress(pa.ArrowException, UnicodeError):
        sample = [
            _object(line, exact=False) or {} for line in lines.text[:: len(lines) // 50 + 1].to_pylist()
        ]
        if len({key for found in sample for key in found}) > MOST_KEYS / 10:
            return None  # Arrow would make a whole column of each
        text_keys = list({key: None for found in sample for key in found if isinstance(found[key], str)})
        table = parse(text_keys)
        # Arrow takes text that looks like a time for one, and forgets whether it had a zone.
        if guessed := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            table = parse(text_keys + guessed)
        table.validate(full=True)
        if table.num_rows == len(lines):
            return {
                field.name: table[field.name] for field in table.schema if not pa.types.is_nested(field.type)
            }
    return None


def _as_text(objects: list[dict[str, Any]]) -> dict[str, Column]:
    def text(value: Any) -> bytes | None:
        return (
            None if value is None or isinstance(value, dict | list) else str(value).encode(errors="replace")
        )

    keys = list({key: None for found in objects for key in found if not isinstance(found[key], dict | list)})
    keys.sort(key=lambda key: meaning(key) is None)
    return {
        key: pa.array([text(found.get(key)) for found in objects], pa.string())
        for key in keys[: MOST_KEYS // 10]
    }


def _object(line: str, exact: bool = True) -> dict[str, Any] | None:
    """A line's object. If `exact`, its numbers stay as the digits that were written."""
    number = str if exact else float
    with suppress(ValueError, RecursionError):
        found = json.loads(line, parse_float=number, parse_int=number)
        return found if isinstance(found, dict) else None
    return None
