"""Columns of times that contradict their header, their dates or their own order."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.lines import Column, flat, numbers
from oplaws.readers.parsing.times.durations import split_unit
from oplaws.readers.parsing.times.epochs import is_epoch
from oplaws.readers.parsing.times.steps import LEAST_STEP, MOST_STEPS
from oplaws.readers.parsing.times.timestamps import SAMPLE, parse_times
from oplaws.readers.protocol import Chunk
from oplaws.readers.tables.bare_clocks import date_advice


def stated_unit(header: str, cells: pa.Array, chunk: Chunk) -> str | None:
    """The header's unit, unless --time-unit overrules one that says milliseconds over an epoch in seconds."""
    unit, given = split_unit(header)[1], chunk.options.time_unit
    if unit != "ms" or pa.types.is_temporal(cells.type) or not is_epoch(numbers(cells[:SAMPLE]), "s"):
        return unit
    if not given:
        raise InputError(
            f"{chunk.path}: {header} says milliseconds, but holds what look like seconds since 1970. "
            "Say which with --time-unit s or --time-unit ms."
        )
    return "s" if given == "s" else unit


def refuse_dates(
    header: str, dates: pa.Array, clocks: pa.Array, unreadable: np.ndarray, chunk: Chunk
) -> None:
    """Raise if the dates under `header` are at fault, as the times of day can be read alone."""
    if (
        not chunk.options.time_format
        and parse_times(clocks.filter(unreadable)[:1], chunk, header).known.all()
    ):
        raise InputError(
            f"{chunk.path}: {header} holds {dates.filter(unreadable)[0].as_py()!r:.80}, which is not a "
            f"recognised date format. {date_advice(clocks, dates, chunk)}"
        )


def may_step_back(moments: np.ndarray, used: np.ndarray, series: list[Column]) -> bool:
    """Whether the `used` rows go back a few times, and not where those of another series begin."""
    steps = np.flatnonzero(np.diff(moments if used.all() else moments[used]) < -LEAST_STEP) + 1
    keys = (flat(column).filter(used) for column in series)
    return 0 < len(steps) <= MOST_STEPS and not any(
        pc.index(key, key[step]).as_py() == step for key in keys for step in steps
    )
