"""Wall-clock readings turned into UTC, through midnight and through changes of the clocks."""

from datetime import datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa

from oplaws.readers.parsing.times.dates import DAY
from oplaws.units import NANOSECONDS

QUARTER_HOUR = 900 * NANOSECONDS  # clocks are changed on these
MOST_DISORDER = 60 * NANOSECONDS  # a step back that is only a log written slightly out of order
LONGEST_DELAY = 3600 * NANOSECONDS  # how long after midnight a line from before it may still come


def to_utc(
    wall: np.ndarray, zone: tzinfo, last: int | None, after: np.ndarray | None
) -> tuple[np.ndarray, int | None]:
    """UTC for readings in the order of the log, and what `last` is for the readings that follow them.

    In the hour that happens twice, a reading is the earliest that does not precede `after`. Without that,
    the step back in the log's order tells where the second pass begins.
    """
    early, late = _candidates(wall, zone)
    twice = np.flatnonzero(late > early)
    if not len(twice):
        return early, None if len(wall) else last
    if after is not None:
        return np.where(early < after, np.maximum(early, late), early), None
    newest_first = np.count_nonzero(np.diff(wall) < 0) > 2 * np.count_nonzero(np.diff(wall) > 0) + 1
    weeks = wall[twice] // (7 * DAY)
    for week in np.unique(weeks):
        night = twice[weeks == week]
        # A table that is sorted by device goes through the night once for each.
        restarts = np.flatnonzero((wall[:-1] > wall[night].max()) & (wall[1:] < wall[night].min()))
        for rows in [night[::-1]] if newest_first else np.split(night, np.searchsorted(night, restarts)):
            if len(rows):
                second = rows[_second_pass(early[rows], int(late[rows[0]] - early[rows[0]]), last)]
                early[second], last = late[second], None
    return early, int(early[-1]) if twice[-1] == len(wall) - 1 else None


def pass_midnights(clock: np.ndarray, last: int | None) -> np.ndarray:
    """Times of day in the order of the log, counted from the midnight before the first, as `last` is."""
    if not len(clock):
        return clock
    steps = np.diff(clock, prepend=clock[0] if last is None else last % DAY)
    midnights = steps < -DAY // 2
    shuffled = np.count_nonzero(steps < -LONGEST_DELAY) > 2 * np.count_nonzero(midnights) + 1
    days = 0 if shuffled else np.cumsum(midnights.astype(np.int64) - (steps > DAY - LONGEST_DELAY))
    return clock + (days + (last or 0) // DAY) * DAY


def _candidates(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """UTC by the offset before a change of the clocks, and by the offset after it."""
    quarters = pa.array(wall // QUARTER_HOUR).dictionary_encode()
    moments = [datetime(1970, 1, 1) + timedelta(minutes=15 * n) for n in quarters.dictionary.to_pylist()]
    offsets = [[zone.utcoffset(moment.replace(fold=fold)) for moment in moments] for fold in (0, 1)]
    before, later = np.array(offsets, "m8[ns]").view(np.int64)[:, quarters.indices.to_numpy()]
    return wall - before, wall - later


def _second_pass(early: np.ndarray, length: int, last: int | None) -> np.ndarray:
    """Which of one night's repeated readings, each given as if in the first pass, are in the second."""
    if last is not None and abs(last - int(early[0])) < 2 * length:
        steps = np.diff(early, prepend=last)
    else:
        steps = np.diff(early, prepend=early[0])
    back = np.flatnonzero(steps < -length // 2)
    if not len(back) and steps.min() < -MOST_DISORDER:
        back = np.array([steps.argmin()])
    if not len(back):
        return np.zeros(len(early), bool)
    # Lines written late cross to and fro for a moment, so only the last step back is for good.
    crossings = np.cumsum((steps < -length // 2).astype(np.int64) - (steps > length // 2))
    return (crossings > 0) | (np.arange(len(early)) >= back[-1])
