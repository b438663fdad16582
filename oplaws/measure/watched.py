"""Which silences are time that the logs do not cover, as those between separate runs are."""

import math
from collections.abc import Mapping

import numpy as np

from oplaws.columns import is_busy_period
from oplaws.facts import DeviceFacts
from oplaws.measure import counters
from oplaws.measure.partition_sums import PartitionSums
from oplaws.measure.selection import Selection
from oplaws.measure.silences import silences, uncovered
from oplaws.measure.windows import Windows
from oplaws.units import NANOSECONDS

_FEWEST_MISSED = 30  # arrivals that the usual pace would have brought
_SHORTEST = 5.0  # seconds
_UNLIKE = 3  # times the longest silence within the files on either side
_SHORTEST_STEP = 10.0  # seconds: users who pause in step make shorter bursts than that


def all_silences(
    dataset: Selection,
    sums: PartitionSums,
    facts: Mapping[str, DeviceFacts],
    windows: Windows,
    max_gap: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The silences, and which of them do not count: time that no counter covers never does."""
    if dataset.row_groups:
        quiet = silences(sums.activities, windows.end)
        if max_gap is None:
            every = (own for name, classes in sums.sums_by_class.items() if name for own in classes.values())
            arrivals = sum(own.sum("records") for own in every)
            return quiet, _between_runs(quiet, arrivals, dataset, facts, windows)
    else:
        quiet = uncovered(*counters.bounds(dataset.intervals, windows.origin), windows.end)
        max_gap = max_gap if is_busy_period(dataset.intervals).all() else 0
    return quiet, quiet[:, 1] - quiet[:, 0] > (math.inf if max_gap is None else max_gap)


def seconds_watched(unwatched: np.ndarray, windows: Windows, has_visits: bool) -> np.ndarray:
    """Of each window, the time that is in none of these rows of (start, end)."""
    left_out = windows.spread(unwatched[:, 0], unwatched[:, 1], np.ones(len(unwatched)))[0]
    shortest = 1e-9 if has_visits else 0  # a visit may end just as a window opens
    return np.maximum(np.round(np.diff(windows.edges) - left_out, 9), shortest)


def _between_runs(
    quiet: np.ndarray, arrivals: float, data: Selection, facts: Mapping[str, DeviceFacts], windows: Windows
) -> np.ndarray:
    """Which silences lie between files, or between the steps of a load test."""
    start, end = quiet.T
    length = end - start
    pace = arrivals / max(windows.end - length.sum(), 1e-9)
    long = (length >= _SHORTEST) & (length * pace >= _FEWEST_MISSED) & (start > 0) & (end < windows.end)
    if not long.any():
        return long
    if all(facts[name].kind == "client" for name in data.labels.devices):
        steps = np.append(start[long], windows.end) - np.append(0, end[long])
        if np.median(steps) >= _SHORTEST_STEP:
            return long
    return long & _between_files(quiet, data, windows)


def _between_files(quiet: np.ndarray, data: Selection, windows: Windows) -> np.ndarray:
    """A silence like those within the files, such as a quiet night, is idle time wherever it falls."""
    visited = set(data.labels.devices)
    logs = [s for s in data.sources if visited.intersection(s.devices) and s.span]
    start, end = quiet.T
    middle, length = (start + end) / 2, end - start
    within, beside = np.zeros(len(quiet), bool), np.zeros(len(quiet))
    for log in logs:
        times = np.array(log.span, float) - windows.origin
        first, after = np.searchsorted(middle, times / NANOSECONDS)
        within[first:after] = True
        neighbours = [index for index in (first - 1, after) if 0 <= index < len(quiet)]
        beside[neighbours] = np.maximum(beside[neighbours], length[first:after].max(initial=0))
    return ~within & (length > _UNLIKE * beside) & (len(logs) > 1)
