"""A table of counts, per interval or as running totals; or a list of busy periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from oplaws.columns import codes, firsts
from oplaws.errors import InputError
from oplaws.readers.tables.rates import interval_sums, read_rates
from oplaws.readers.tables.roles import COUNTERS, RATES, column_option
from oplaws.readers.tables.running_totals import Series, is_cumulative
from oplaws.readers.tables.sheet import Found, Sheet
from oplaws.readers.tables.visit_times import to_nanoseconds
from oplaws.records import READINGS, build
from oplaws.units import NANOSECONDS

SHORT_STEP = 0.75  # of the usual one
MOST_SHORT_SHARE = 0.2  # of the steps between rows that are evenly spaced


def read_busy_periods(sheet: Sheet) -> Found:
    """Busy periods, each of one server."""
    start = sheet.times("start", required=True)
    end = sheet.times("completion", after=start, required=True)
    sheet.reject(end.nanoseconds < start.nanoseconds, "the end is before the start")
    busy = (end.nanoseconds - start.nanoseconds) / NANOSECONDS
    columns = _identity(sheet) | {"start": start.array, "end": end.array, "busy": busy, "busy_period": True}
    return {"intervals": sheet.table("intervals", columns)}, sheet.devices(columns)


def read_counters(sheet: Sheet) -> Found:
    """Intervals, or else the readings that are differenced into them."""
    identity = _identity(sheet)
    counts = {
        role: sheet.seconds(role, "s") if role in ("busy_time", "job_seconds") else sheet.amounts(role)
        for role in COUNTERS
        if role in sheet
    }
    _note_vague_headers(sheet)
    rates = read_rates(sheet)
    amounts = list((counts | rates).values())
    sheet.reject(np.logical_and.reduce(np.isnan(amounts)), "it holds no count")
    start, end = _bounds(sheet)
    stamp = start if end is None else end
    assert stamp is not None
    keys = pa.table({name: column for name, column in identity.items() if column is not None})
    which = codes(keys, *keys.column_names)
    rows = np.flatnonzero(sheet.keep)
    rows = rows[np.lexsort((stamp[rows], which[rows]))]
    series = Series(
        {role: values[rows] for role, values in counts.items()},
        firsts(which[rows]),
        None if start is None or end is None else start[rows],
        None if start is None or end is None else (end - start)[rows] / NANOSECONDS,
    )
    columns = identity | {role.removesuffix("_time"): values for role, values in counts.items()}

    if counts and is_cumulative(sheet, series):
        sheet.notes += [f"{sheet.roles[role]} is not used beside running totals." for role in rates]
        readings = sheet.table("readings", columns | {"time": stamp})
        if series.start is not None and (series.from_one_start or _from_zero(sheet, series)):
            zeros = _zeros(columns, rows[series.opens], series.start[series.opens])
            readings = pa.concat_tables([zeros, readings])
        return {"readings": readings}, sheet.devices(columns)

    _refuse_split_rows(sheet, series, stamp[rows], [values[rows] for values in amounts])
    if start is None or end is None:
        length = _usual_step(sheet, series.steps(stamp[rows]))
        start, end = (stamp - length, stamp) if start is None else (stamp, stamp + length)
    sheet.reject(end == start, "the interval has no length")
    columns |= interval_sums(sheet, counts, rates, (end - start) / NANOSECONDS) | {"start": start, "end": end}
    devices = sheet.devices(columns)
    if "utilization" in rates and "servers" not in sheet:
        devices = [replace(device, servers=1) for device in devices]
        sheet.notes.append(
            f"{sheet.roles['utilization']} has no server count, so each device counts as one server. "
            "For true service times, give --servers."
        )
    return {"intervals": sheet.table("intervals", columns)}, devices


def _note_vague_headers(sheet: Sheet) -> None:
    busy, count = sheet.roles.get("busy_time", ""), sheet.roles.get("completions", "")
    if busy.lower() == "busy":
        sheet.notes.append(
            f"{busy} is taken as a time. If it is a fraction or a percentage, add "
            f"{column_option('utilization', busy)}."
        )
    if count.lower() == "count":
        sheet.notes.append(f"{count} is taken as the completions. {_as_visits(sheet)}")


def _identity(sheet: Sheet) -> dict[str, Any]:
    host = sheet.chunk.options.host
    if "host" in sheet:
        return sheet.identity() | {"host": sheet.labels("host")}
    return sheet.identity() | {"host": host and pa.repeat(host, sheet.rows)}


def _bounds(sheet: Sheet) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Where each interval starts and ends, of which the table may give only one."""
    if "start" in sheet and "completion" in sheet:
        first = sheet.times("start", required=True)
        last = sheet.times("completion", after=first, required=True)
        sheet.reject(last.nanoseconds < first.nanoseconds, "the end is before the start")
        return first.nanoseconds, last.nanoseconds
    role = next(role for role in ("start", "completion", "time") if role in sheet)
    stamp = sheet.times(role, required=True).nanoseconds
    is_day = sheet.roles[role].lower() in ("date", "day")
    is_start = role == "start" or (role == "time" and (is_day or sheet.chunk.options.stamp == "start"))
    if "duration" not in sheet:
        return (stamp, None) if is_start else (None, stamp)
    length = to_nanoseconds(sheet.seconds("duration"))
    return (stamp, stamp + length) if is_start else (stamp - length, stamp)


def _refuse_split_rows(sheet: Sheet, series: Series, stamps: np.ndarray, columns: list[np.ndarray]) -> None:
    """Rows of one interval would be taken for copies of each other, where they may be its parts."""
    differ = np.any([np.abs(series.steps(values)) > 0 for values in columns], axis=0)
    if np.count_nonzero(differ & (series.steps(stamps) == 0)) > max(MOST_SHORT_SHARE * len(differ), 1):
        raise InputError(
            f"{sheet.chunk.path}: a device has several rows for one interval, and they differ. Name the "
            "column that tells them apart with --column class=HEADER or --column host=HEADER. "
            f"{_as_visits(sheet)}"
        )


def _as_visits(sheet: Sheet) -> str:
    options = (f"--column {role}=-" for role in (*COUNTERS, *RATES) if role in sheet)
    return f"If each row is one visit, add {' '.join(options)}."


def _usual_step(sheet: Sheet, steps: np.ndarray) -> int:
    """The length of intervals that have one stamp each. A longer step is a gap in the record."""
    if "step" not in sheet.state and steps.any():
        sheet.state["step"] = int(np.quantile(steps[steps > 0], 0.5, method="lower"))
        if np.mean(steps[steps > 0] < SHORT_STEP * sheet.state["step"]) > MOST_SHORT_SHARE:
            raise InputError(
                f"{sheet.chunk.path}: the rows are not evenly spaced, so nothing says how long an interval "
                f"is. Give it a start and an end, or a duration. {_as_visits(sheet)}"
            )
    if "step" not in sheet.state and sheet.keep.any():
        raise InputError(
            f"{sheet.chunk.path}: nothing says how long an interval is. Give it a start and an end."
        )
    return sheet.state.get("step", 0)


def _from_zero(sheet: Sheet, series: Series) -> bool:
    opening = "opened" not in sheet.state
    sheet.state["opened"] = True
    return opening and series.begins_at_zero()


def _zeros(columns: dict[str, Any], rows: np.ndarray, start: np.ndarray) -> pa.Table:
    """The readings of nothing yet, at the start of each device's first interval."""
    first = {
        name: values[rows] * 0 if isinstance(values, np.ndarray) else values.take(rows)
        for name, values in columns.items()
        if values is not None
    }
    return build(READINGS, len(rows), first | {"time": start})
