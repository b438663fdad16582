"""A column of times, however they are written, as nanoseconds since the epoch in UTC."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import Clock
from oplaws.readers.parsing.lines import Column, flat, mask, matches, numbers
from oplaws.readers.parsing.times import epochs
from oplaws.readers.parsing.times.dates import DAY, Written, read_dates
from oplaws.readers.parsing.times.steps import require_one_day
from oplaws.readers.parsing.times.zones import pass_midnights, to_utc
from oplaws.readers.protocol import Chunk, State
from oplaws.records import TIME
from oplaws.units import NANOSECONDS, TIME_UNITS

SAMPLE = 1000  # values looked at to tell numbers from dates, and to find a clock's tick
ENOUGH_FOR_A_TICK = 20  # so many stamps do not all end in zero by chance

_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?"


@dataclass(frozen=True)
class Times:
    """A column of moments. The state changes only where the next chunk could not be read without it."""

    nanoseconds: np.ndarray  # zero where unknown
    known: np.ndarray
    resolution: float  # seconds between ticks; zero if no time is known
    clock: Clock
    state: State

    @property
    def array(self) -> pa.Array:
        """The moments as Arrow timestamps, null where unknown."""
        return pa.array(self.nanoseconds, TIME, mask=None if self.known.all() else ~self.known)


def parse_times(
    values: Column | Sequence[str | None],
    chunk: Chunk,
    what: str,
    state: State | None = None,
    *,
    unit: str | None = None,
    date: str | Column | None = None,
    order: str | None = None,
    after: Times | None = None,
    series: Sequence[Column] = (),
) -> Times:
    """Read the column called `what`. A value that cannot be read is unknown; an ambiguous column is an error.

    state: that of the Times from the chunk before.
    unit: of bare numbers, where the format fixes it; or "epoch" to put their magnitude before --time-unit.
    date: for times of day, each row's date, or else the first row's, after which they pass midnight.
    order: "dmy" or "mdy", where the format has a usual one for dates that do not show theirs.
    after: moments that these cannot precede, which settles midnight and the hour that happens twice.
    series: columns such as the device, for each value of which times of day may go through the day again.
    """
    column = flat(values) if isinstance(values, Column) else pa.array(values, pa.string())
    state, where = dict(state or {}), f"{chunk.path}: {what}"
    if column.null_count == len(column):
        return _unknown(len(column), state)
    if pa.types.is_string(column.type) and len(column) >= SAMPLE and not chunk.options.time_format:
        with suppress(pa.ArrowInvalid):
            column = column.cast(iso_type(column[:ENOUGH_FOR_A_TICK]) or column.type)
    if pa.types.is_timestamp(column.type):
        times = _from_wall(_typed(column), chunk, state, after)
    elif "unit" in state or _are_numbers(column, chunk, unit, date):
        times = _from_numbers(column, chunk, where, state, unit)
    else:
        written = _written(_as_text(column), chunk, where, state, order, date, after)
        if after is None and not written.dated[written.known].any():
            keys = [flat(key).filter(written.known) for key in series]
            require_one_day(written.nanoseconds[written.known], keys, where)
        if written.known.sum() >= ENOUGH_FOR_A_TICK:  # a coarse clock may be written with fine digits
            written.resolution = max(written.resolution, tick(written.nanoseconds, 1.0))
        times = _from_wall(written, chunk, state, after)
    if not times.known.any():
        return replace(times, resolution=0.0, clock="utc")
    state["resolution"] = min(times.resolution, state.get("resolution", times.resolution))
    return replace(times, resolution=state["resolution"])


def iso_type(sample: Column) -> pa.DataType | None:
    """The type that Arrow can read such text into by itself, which is the quickest way, if there is one."""
    for ending, kind in ((r"(Z|[-+]\d\d(:?\d\d)?)$", TIME), ("$", pa.timestamp("ns"))):
        if pc.all(pc.match_substring_regex(sample, _ISO + ending)).as_py():
            return kind
    return None


def _unknown(count: int, state: State) -> Times:
    return Times(np.zeros(count, np.int64), np.zeros(count, bool), 0.0, "utc", state)


def _are_numbers(column: pa.Array, chunk: Chunk, unit: str | None, date: object) -> bool:
    if pa.types.is_temporal(column.type):
        return pa.types.is_duration(column.type)
    sample = _as_text(column.drop_null()[:: (len(column) - column.null_count) // SAMPLE + 1])
    numeric = int(np.isfinite(numbers(sample, decimal_comma=True)).sum())
    pattern = _pattern(chunk)
    if numeric and pattern and unit not in TIME_UNITS:  # a pattern may spell digits alone, as %H%M does
        return date is None and not read_dates(sample, "", pattern, "dmy", None).known.any()
    return numeric > pc.match_substring_regex(sample, r"\d[-/:]\w|\d\.\d+\.\d").true_count


def _from_numbers(column: pa.Array, chunk: Chunk, where: str, state: State, unit: str | None) -> Times:
    if pa.types.is_duration(column.type):
        column, unit = column.cast(pa.int64()), column.type.unit
    floats = numbers(column, decimal_comma=True)
    if np.isnan(floats).all():
        return _unknown(len(column), state)
    if "unit" not in state:
        if unit not in TIME_UNITS and chunk.options.time_format == epochs.EXCEL:
            unit = epochs.EXCEL
        elif unit not in TIME_UNITS:
            unit = epochs.choose_unit(floats, where, chunk.options.time_unit, by_magnitude=unit == "epoch")
        state["unit"] = unit
        state["epoch"] = unit != epochs.EXCEL and bool(epochs.is_epoch(floats[~np.isnan(floats)], str(unit)))
    nanoseconds, known = epochs.to_nanoseconds(column, floats, state["unit"])
    if state["unit"] == epochs.EXCEL:
        wall = Written(nanoseconds, known, known, np.zeros_like(known), tick(nanoseconds, 1.0))
        return _from_wall(wall, chunk, state, None)
    if state["epoch"]:  # a far smaller number was cut short, or stands for a time that was never set
        known &= nanoseconds > epochs.PLAUSIBLE_EPOCH[0] / 2 * NANOSECONDS
        nanoseconds = np.where(known, nanoseconds, 0)
    resolution = tick(nanoseconds, TIME_UNITS[state["unit"]])
    return Times(nanoseconds, known, resolution, "utc" if state["epoch"] else "relative", state)


def _typed(column: pa.Array) -> Written:
    scale = round(TIME_UNITS[column.type.unit] * NANOSECONDS)
    counts = column.view(pa.int64())
    ticks = (counts.fill_null(0) if counts.null_count else counts).to_numpy()
    known = np.ones(len(ticks), bool) if not column.null_count else mask(column.is_valid())
    farthest = int(epochs.FARTHEST) // scale
    if ticks.min() < -farthest or ticks.max() > farthest:
        known = known & (ticks >= -farthest) & (ticks <= farthest)
        ticks = np.where(known, ticks, 0)
    nanoseconds = ticks if scale == 1 else ticks * scale
    return Written(nanoseconds, known, known, known & bool(column.type.tz), tick(nanoseconds, 1.0))


def _written(
    text: pa.Array,
    chunk: Chunk,
    where: str,
    state: State,
    order: str | None,
    date: str | Column | None,
    after: Times | None,
) -> Written:
    """Wall-clock readings from text, each time of day put on its date."""

    def read(values: pa.Array) -> Written:
        written = _read_distinct(values, where, _pattern(chunk), state.get("order"), order)
        state.update({"order": written.order} if written.order else {})
        return written

    written = read(text)
    if isinstance(date, Column) and not (written.known & written.dated).any():
        days = pc.replace_substring_regex(_as_text(flat(date)), r"[ T]0?0:00(:00[.0]*)?Z?\s*$", "")
        written = read(pc.binary_join_element_wise(days, text, " "))
        written.known &= matches(text, r"\d")  # a date alone would be midnight
        undated = written.known
    else:
        undated = written.known & ~written.dated
        if undated.any() and written.dated[written.known].any():  # among full dates, these have lost theirs
            written.known &= written.dated
            return written
        if undated.any() and after is None:
            written.nanoseconds[undated] = pass_midnights(written.nanoseconds[undated], state.get("clock"))
            state["clock"] = int(written.nanoseconds[undated][-1])
        if undated.any() and isinstance(date, str):
            first_day = read(pa.array([date]))
            written.nanoseconds += first_day.nanoseconds[0]
            written.known &= first_day.known[0]
            written.dated[:] = True
    if after is not None and undated.any():
        _follow(written, undated & after.known, after, chunk)
    return written


def _follow(written: Written, rows: np.ndarray, after: Times, chunk: Chunk) -> None:
    """Put times of day on the day of `after`; then on the next, if they are over half a day before it."""
    reference = after.nanoseconds
    if after.clock == "utc" and rows.any() and not written.zoned.any():
        reference = 2 * reference - to_utc(reference, chunk.options.zone, None, reference)[0]  # on the wall
    written.nanoseconds += np.where(rows & ~written.dated, reference // DAY * DAY, 0)
    behind = reference - written.nanoseconds
    written.nanoseconds += np.where(rows & (behind > DAY // 2) & (behind < DAY), DAY, 0)
    written.dated |= after.clock != "relative"


def _read_distinct(
    text: pa.Array, where: str, pattern: str | None, settled: str | None, usual: str | None
) -> Written:
    """Read each distinct value once, where a clock ticks more slowly than the log is written."""
    if len(text) < SAMPLE or 2 * len(text[:SAMPLE].unique()) > SAMPLE:
        return read_dates(text, where, pattern, settled, usual)
    encoded = text.dictionary_encode(null_encoding="encode")
    distinct = read_dates(encoded.dictionary, where, pattern, settled, usual)
    rows = encoded.indices.to_numpy()
    columns = ("nanoseconds", "known", "dated", "zoned")
    return replace(distinct, **{name: getattr(distinct, name)[rows] for name in columns})


def _from_wall(written: Written, chunk: Chunk, state: State, after: Times | None) -> Times:
    nanoseconds, known = written.nanoseconds, written.known
    local = known & ~written.zoned
    clock: Clock = "utc"
    if not written.dated[known].all():
        clock = "relative"
    elif local.any() and chunk.options.timezone is None:
        clock = "local"
    elif local.any() and chunk.options.zone is not UTC:
        earliest = None if after is None or not after.known.any() else after.nanoseconds[local]
        nanoseconds = nanoseconds.copy()
        nanoseconds[local], last = to_utc(
            nanoseconds[local], chunk.options.zone, state.pop("repeated", None), earliest
        )
        state.update({} if last is None else {"repeated": last})
    return Times(nanoseconds if known.all() else nanoseconds * known, known, written.resolution, clock, state)


def tick(nanoseconds: np.ndarray, coarsest: float) -> float:
    """The largest of `coarsest` seconds, its tenth, its hundredth... that divides the moments."""
    sample = nanoseconds[:: len(nanoseconds) // SAMPLE + 1]
    common, step = int(np.gcd.reduce(sample)), round(coarsest * NANOSECONDS)
    while common % step:
        step = max(step // 10, 1)
    return step / NANOSECONDS


def _pattern(chunk: Chunk) -> str | None:
    return None if chunk.options.time_format in (epochs.EXCEL, "%s") else chunk.options.time_format


def _as_text(column: pa.Array) -> pa.Array:
    return column if pa.types.is_string(column.type) else column.cast(pa.string())
