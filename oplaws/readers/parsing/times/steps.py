"""A clock that steps back, in a log that is otherwise written in the order of time."""

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from oplaws.errors import InputError
from oplaws.facts import Clock
from oplaws.units import NANOSECONDS, printable

LEAST_STEP = 120 * NANOSECONDS  # a smaller one is a buffer that was written late
LASTING = 3  # so many records must keep to the clock on each side of a step, or it is one stray date
MOST_STEPS = 3  # a log with more is not in the order of time at all
SUMMER_TIME = (20 * 60 * NANOSECONDS, 61 * 60 * NANOSECONDS)  # an hour, less the gap between two records
LEAST_RUN = 4  # rows between restarts, on average; shuffled rows have two
LEAST_RESTART = 600 * NANOSECONDS


def require_one_day(clocks: np.ndarray, series: Sequence[pa.Array], where: str) -> None:
    """Refuse times of day that start again and again, unless each start is that of another series."""
    if len(clocks) < 2:
        return
    steps = np.diff(clocks)
    day = min(int(np.ptp(clocks)), 12 * 3600 * NANOSECONDS)
    restarts = steps < -max(day // 4, LEAST_RESTART)
    if LEAST_RUN * np.count_nonzero(steps < -LEAST_STEP) > len(clocks):
        return
    for key in series:
        codes = key.dictionary_encode(null_encoding="encode").indices.to_numpy()
        restarts &= np.diff(np.maximum.accumulate(codes)) == 0  # a value not seen before has the next code
    if (count := int(restarts.sum())) > MOST_STEPS:
        raise InputError(
            f"{where} holds times of day that start again {count:,} times, and no date tells the days apart. "
            "Add a column of dates, or name one with --column date=HEADER. If all are of one day, sort the "
            "rows by time."
        )


def steps_back(moments: np.ndarray, lines: np.ndarray, clock: Clock, path: str) -> tuple[str, ...]:
    """A note on the first lasting step back among moments in nanoseconds, which are on these lines."""
    steps = np.flatnonzero(np.diff(moments) < -LEAST_STEP) + 1
    if len(steps) > MOST_STEPS:
        return ()
    for at in steps[(steps >= LASTING) & (steps <= len(moments) - LASTING)]:
        if moments[at : at + LASTING].max() < moments[at - LASTING : at].min():
            return (_note(int(moments[at - 1] - moments[at]), int(lines[at]), clock, path),)
    return ()


def _note(step: int, line: int, clock: Clock, path: str) -> str:
    where = f"At line {line:,} of {printable(PurePath(path).name)}, the clock steps back"
    size = f"{step / (60 * NANOSECONDS):,.0f} minutes"
    if clock == "local" and SUMMER_TIME[0] <= step <= SUMMER_TIME[1]:
        return (
            f"{where} by {size}, as when summer time ends. Two hours are then counted as one, with twice "
            "the load. Give --timezone, such as Europe/Berlin."
        )
    return (
        f"{where} by {size}, as when it is reset or logs are joined. Records with the same times are counted "
        "as simultaneous. If they are separate runs or hosts, put each in a file of its own."
    )
