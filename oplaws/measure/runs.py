"""Silences between separate runs, which are not time that the logs cover."""

from collections.abc import Mapping

import numpy as np

from oplaws.facts import DeviceFacts
from oplaws.measure.selection import Selection
from oplaws.measure.windows import Windows
from oplaws.units import NANOSECONDS

_FEWEST_MISSED = 30  # arrivals that the usual pace would have brought
_SHORTEST = 5.0  # seconds
_UNLIKE = 3  # times the longest silence within the files on either side
_SHORTEST_STEP = 10.0  # seconds: users who pause in step make shorter bursts than that


def between_runs(
    silences: np.ndarray, arrivals: float, data: Selection, facts: Mapping[str, DeviceFacts], windows: Windows
) -> np.ndarray:
    """Which silences lie between files, or between the steps of a load test."""
    start, end = silences.T
    length = end - start
    pace = arrivals / max(windows.end - length.sum(), 1e-9)
    long = (length >= _SHORTEST) & (length * pace >= _FEWEST_MISSED) & (start > 0) & (end < windows.end)
    if not long.any():
        return long
    if all(facts[name].kind == "client" for name in data.labels.devices):
        steps = np.append(start[long], windows.end) - np.append(0, end[long])
        if np.median(steps) >= _SHORTEST_STEP:
            return long
    return long & _between_files(silences, data, windows)


def _between_files(silences: np.ndarray, data: Selection, windows: Windows) -> np.ndarray:
    """A silence like those within the files, such as a quiet night, is idle time wherever it falls."""
    visited = set(data.labels.devices)
    logs = [s for s in data.sources if visited.intersection(s.devices) and s.span]
    start, end = silences.T
    middle, length = (start + end) / 2, end - start
    within, beside = np.zeros(len(silences), bool), np.zeros(len(silences))
    for log in logs:
        times = np.array(log.span, float) - windows.origin
        first, after = np.searchsorted(middle, times / NANOSECONDS)
        within[first:after] = True
        neighbours = [index for index in (first - 1, after) if 0 <= index < len(silences)]
        beside[neighbours] = np.maximum(beside[neighbours], length[first:after].max(initial=0))
    return ~within & (length > _UNLIKE * beside) & (len(logs) > 1)
