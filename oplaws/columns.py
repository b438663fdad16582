"""Columns of records as NumPy arrays."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def codes(table: pa.Table, *names: str) -> np.ndarray:
    """A number for each row, equal where rows agree on all the named columns. Nulls agree with each other."""
    combined = np.zeros(table.num_rows, np.int64)
    for name in names:
        column = table[name]
        plain = column.cast(pa.string()) if pa.types.is_dictionary(column.type) else column
        encoded = pc.dictionary_encode(plain.combine_chunks(), null_encoding="encode")
        combined = combined * len(encoded.dictionary) + encoded.indices.to_numpy()
    return combined


def nanoseconds(table: pa.Table, name: str) -> np.ndarray:
    """A column of times as integers, with 0 for null."""
    return table[name].cast(pa.int64()).fill_null(0).to_numpy()


def is_busy_period(intervals: pa.Table) -> np.ndarray:
    """Which intervals are busy periods, as opposed to observation periods."""
    return intervals["busy_period"].fill_null(False).to_numpy()


def firsts(*keys: np.ndarray) -> np.ndarray:
    """Which rows of sorted keys open a run of equal ones."""
    opens = np.arange(len(keys[0])) == 0
    for key in keys:
        opens[1:] |= key[1:] != key[:-1]
    return opens
