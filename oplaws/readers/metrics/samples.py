"""Samples as the store keeps them: a series, which is its labels as JSON, a time and a value."""

import json
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from oplaws.readers.metrics.selectors import NAME, Labels
from oplaws.records import SAMPLES, TIME

# The label of a bucket that counts only its own range, written `low...high`, as VictoriaMetrics has it.
RANGE = "vmrange"
MILLISECOND = 1_000_000  # nanoseconds
LATEST = 2**62 // MILLISECOND  # the last time that can be kept, in milliseconds


def series_name(labels: Labels) -> str:
    """The same text for the same labels, in any order. An empty label is no label."""
    return json.dumps({key: labels[key] for key in sorted(labels) if labels[key]}, separators=(",", ":"))


def samples_table(
    names: Sequence[str], series: np.ndarray, milliseconds: np.ndarray, values: np.ndarray
) -> pa.Table:
    """`series` holds positions in `names`, which may repeat."""
    distinct = pa.array(names, pa.string()).dictionary_encode()
    codes = distinct.indices.to_numpy()[series] if len(distinct.dictionary) < len(names) else series
    labels = pa.DictionaryArray.from_arrays(codes.astype(np.int32, copy=False), distinct.dictionary)
    times = pa.array(np.rint(milliseconds).astype(np.int64) * MILLISECOND, TIME)
    return pa.table([labels, times, pa.array(values, pa.float64())], schema=SAMPLES)


def histogram_series(
    labels: Labels, count: str, total: str, buckets: Iterable[tuple[str, str, str]]
) -> Iterator[tuple[str, float]]:
    """One sample of a native histogram, whose buckets are (low, high, count), as samples of plain series."""
    name = labels[NAME]
    yield series_name({**labels, NAME: f"{name}_count"}), float(count)
    yield series_name({**labels, NAME: f"{name}_sum"}), float(total)
    for low, high, within in buckets:
        bucket = {**labels, NAME: f"{name}_bucket", RANGE: f"{float(low):.6g}...{float(high):.6g}"}
        yield series_name(bucket), float(within)
