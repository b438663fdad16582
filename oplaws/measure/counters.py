"""Intervals into sums by window. Time that several intervals cover is counted once."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from oplaws.measure.visits import grouped
from oplaws.measure.window_sums import WindowSums
from oplaws.measure.windows import Windows
from oplaws.units import NANOSECONDS

_SUMS = {
    "arrivals": "arrivals",
    "completions": "completions",
    "busy": "busy",
    "job_seconds": "job_seconds",
    "response_seconds": "response",
}


@dataclass
class Counted:
    """What the intervals say of one device."""

    total: WindowSums = field(default_factory=WindowSums)
    classes: dict[str, WindowSums] = field(default_factory=dict)
    overlap: float = 0.0  # seconds that more than one interval covers
    disagreement: float = 0.0  # the spread of what overlapping intervals say, relative to their mean


def bounds(intervals: pa.Table, origin: int) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's start and end, in seconds from the origin."""
    start, end = (
        (intervals[name].cast(pa.int64()).to_numpy() - origin) / NANOSECONDS for name in ("start", "end")
    )
    return start, end


def is_busy_period(intervals: pa.Table) -> np.ndarray:
    """Which intervals are spells of work, as opposed to stretches that were watched."""
    return intervals["busy_period"].fill_null(False).to_numpy()


def count(intervals: pa.Table, windows: Windows, servers: Mapping[str, float]) -> dict[str, Counted]:
    """Each device's sums. Rows with no class give the device's total, and otherwise its classes do."""
    start, end = bounds(intervals, windows.origin)
    values = {name: intervals[column].to_numpy() for column, name in _SUMS.items()}
    spells = is_busy_period(intervals)
    devices, device = _labels(intervals["device"])
    pool = np.nan_to_num([servers[name] for name in devices], nan=1, posinf=1)[device]
    implied = intervals["utilization"].to_numpy() * (end - start) * pool
    values["busy"] = np.where(np.isnan(values["busy"]), implied, values["busy"])
    classes, job_class = _labels(intervals["class"])
    counted = {name: Counted() for name in devices if name is not None}
    for code, group in grouped(device * len(classes) + job_class):
        rows = np.arange(len(start))[group]
        result, name = counted[devices[code // len(classes)]], classes[code % len(classes)]
        window_sums = result.total if name is None else result.classes.setdefault(name, WindowSums())
        for key, amounts in values.items():
            known = rows[~np.isnan(amounts[rows]) & ~spells[rows] & (end[rows] > start[rows])]
            if len(known):
                _enter(result, window_sums, key, (start[known], end[known], amounts[known]), windows)
        if len(work := rows[spells[rows]]) and "busy" not in window_sums.amounts:
            rate = np.nan_to_num(values["busy"][work] / np.maximum(end[work] - start[work], 1e-300), nan=1)
            window_sums.amounts["busy"] = windows.spread(start[work], end[work], rate)[0]
    for result in counted.values():
        parts = WindowSums.total(result.classes.values())
        parts.drop(*result.total.amounts)
        result.total.add(parts)
        for window_sums in (result.total, *result.classes.values()):
            _time_the_completions(window_sums)
    return counted


def _labels(column: pa.ChunkedArray) -> tuple[list, np.ndarray]:
    encoded = column.cast(pa.string()).combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy().astype(np.int64)


def _enter(
    result: Counted, window_sums: WindowSums, key: str, rows: tuple[np.ndarray, ...], windows: Windows
) -> None:
    """Spread one sum over the windows, taking the mean of the intervals wherever they overlap."""
    start, end, amount = rows
    rate = amount / (end - start)
    cuts = np.unique(np.concatenate([start, end]))
    opens, closes = np.searchsorted(cuts, start), np.searchsorted(cuts, end)

    def covering(values: np.ndarray | None) -> np.ndarray:
        return np.cumsum(np.bincount(opens, values, len(cuts)) - np.bincount(closes, values, len(cuts)))[:-1]

    layers = covering(None)
    if layers.max() > 1:
        mean = np.maximum(covering(rate), 0) / np.maximum(layers, 1)
        spread = np.sqrt(np.maximum(covering(rate**2) / np.maximum(layers, 1) - mean**2, 0))
        doubled = np.diff(cuts) * (layers > 1)
        result.overlap = max(result.overlap, float(doubled.sum()))
        if key in ("busy", "completions") and doubled @ mean > 0:
            result.disagreement = max(result.disagreement, float(doubled @ spread / (doubled @ mean)))
        start, end, rate = cuts[:-1][layers > 0], cuts[1:][layers > 0], mean[layers > 0]
    window_sums.amounts[key] = np.maximum(windows.spread(start, end, rate)[0], 0)
    window_sums.watched[key] = np.maximum(np.round(windows.spread(start, end, np.ones(len(start)))[0], 9), 0)


def _time_the_completions(window_sums: WindowSums) -> None:
    if "response" in window_sums.amounts and "completions" in window_sums.amounts:
        window_sums.amounts["response_count"] = window_sums.amounts["completions"]
        window_sums.watched["response_count"] = window_sums.watched["completions"]
