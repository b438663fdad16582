"""Whole JSON values, and columns out of them."""

import gc
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Exporters differ on whether a number is a number or a string, so here every one is a string.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
MISSHAPEN = (pa.ArrowException, ValueError, TypeError, OverflowError, RecursionError)
AT_A_TIME = 5000  # values that are Python objects together


@contextmanager
def collector_paused() -> Iterator[None]:
    """Decoded JSON has no cycles, yet the garbage collector would search it again and again as it grows."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def in_columns(values: Iterable[Any], shape: pa.DataType) -> tuple[pa.Array, list[str]]:
    """A column of the values that have this shape, made a few at a time; and the text of the others."""
    columns, misshapen, rest = [pa.array([], shape)], [], iter(values)
    while some := list(islice(rest, AT_A_TIME)):
        column, odd = as_column(some, shape)
        columns.append(column.drop_null())
        misshapen += [ascii(some[place])[:200] for place in odd]
    return pa.concat_arrays(columns), misshapen


def as_column(values: Sequence[Any], shape: pa.DataType) -> tuple[pa.Array, list[int]]:
    """The values as a column of this type, without keys that it lacks; and those left null as misshapen."""
    try:
        return pa.array(values, shape), []
    except MISSHAPEN:
        if len(values) == 1:
            return pa.nulls(1, shape), [0]
    half = len(values) // 2
    (first, early), (second, late) = as_column(values[:half], shape), as_column(values[half:], shape)
    return pa.concat_arrays([first, second]), early + [half + place for place in late]


def items(objects: pa.Array, key: str) -> tuple[pa.Array, pa.Array]:
    """The items of the lists under a key, end to end, and the row that each came from."""
    lists = pc.struct_field(objects, key)
    return lists.flatten(), pc.list_parent_indices(lists)


def by_row(values: pa.Array, rows: pa.Array, count: int) -> pa.Array:
    """A column with each value in its row, and null in the rest of `count`."""
    places = np.full(count, -1)
    places[rows.to_numpy()] = np.arange(len(rows))
    return values.take(pa.array(places, mask=places < 0))


def by_key(
    keys: pa.Array, values: pa.Array, rows: pa.Array, count: int, wanted: Sequence[str]
) -> dict[str, pa.Array]:
    """A column for each wanted key, from pairs that each belong to a row."""
    which = pc.index_in(keys, pa.array(wanted))
    values, rows, which = values.filter(which.is_valid()), rows.filter(which.is_valid()), which.drop_null()
    chosen = {key: pc.equal(which, place) for place, key in enumerate(wanted)}
    return {key: by_row(values.filter(found), rows.filter(found), count) for key, found in chosen.items()}
