"""Arrivals, starts and completions into visits: paired by job where there are ids, and else by order."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.columns import codes, firsts, nanoseconds
from oplaws.facts import DeviceFacts, Facts, Pairing
from oplaws.readers.parsing.lines import flat, mask
from oplaws.readers.protocol import Batch
from oplaws.records import DROPPED, EARLIER, OK, RUNNING, TIME, VISITS, build

KEY = ("device",)  # whether its events can be paired, and how, is a matter of the whole device

_NONE = -1  # in place of a row's number


def assemble(table: pa.Table, facts: Facts) -> Batch:
    """The visits that the events tell of. Two events that look alike are two events, so none is dropped."""
    order = np.argsort(device := codes(table, "device"), kind="stable")
    visits, devices = [VISITS.empty_table()], []
    for rows in np.split(order, np.flatnonzero(firsts(device[order])))[1:]:
        events = table.take(rows)
        found, pairing = _visits(events)
        visits.append(found)
        devices.append(DeviceFacts(events["device"][0].as_py(), pairing=pairing))
    return Batch({"visits": pa.concat_tables(visits)}, Facts(tuple(devices)))


def _visits(events: pa.Table) -> tuple[pa.Table, Pairing]:
    """The visits to one device."""
    arrives, starts, completes, drops = (
        mask(pc.equal(flat(events["event"]), kind)) for kind in ("arrival", "start", "completion", "drop")
    )
    if not (completes | drops).any():
        return _instants(events.filter(arrives if arrives.any() else starts)), "arrivals_only"
    if not (arrives | starts).any():
        return _instants(events), "completions_only"

    by_job = events["job"].null_count == 0
    by_class = not by_job and events["class"].null_count == 0
    queue = codes(events, *(["job"] if by_job else ["class"] if by_class else []))
    time = nanoseconds(events, "time")
    is_started = np.isin(queue, queue[starts])
    # A visit's wait is ended by its start, or by its leaving; then its service, by its completion.
    arrival, turn = _pair(queue, time, arrives, starts | drops | (completes & ~is_started))
    start, completion = _pair(queue, time, starts, completes & is_started)
    started = (turn != _NONE) & starts[turn]
    arrival_of = np.full(len(time) + 1, _NONE)
    arrival_of[turn[started]] = arrival[started]
    rows = {
        "arrival": np.concatenate([arrival[~started], arrival_of[start]]),
        "start": np.concatenate([np.full(np.count_nonzero(~started), _NONE), start]),
        "completion": np.concatenate([turn[~started], completion]),
    }
    if not arrives.any():
        rows["arrival"] = rows["start"]
    return _table(events, rows, drops, by_job), "logged" if by_job else "by_order"


def _pair(
    queue: np.ndarray, time: np.ndarray, opens: np.ndarray, closes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that open and close together, first in first out within each queue. Either may be _NONE."""
    rows = np.flatnonzero(opens | closes)
    rows = rows[np.lexsort((closes[rows], time[rows], queue[rows]))]
    opening, first = opens[rows], firsts(queue[rows])
    group = np.cumsum(first) - 1

    def running_count(which: np.ndarray) -> np.ndarray:
        total = np.cumsum(which)
        return total - (total - which)[first][group]

    # A close is an orphan when it takes its queue's balance below zero and lower than it has ever been.
    balance, apart = running_count(opening) - running_count(~opening), group * (len(rows) + 1)
    deficit = np.maximum.accumulate(np.maximum(-balance, 0) + apart) - apart
    orphan = deficit > np.where(first, 0, np.roll(deficit, 1))
    matched = ~opening & ~orphan
    opened_before = (np.cumsum(opening) - opening)[first][group]
    closer = np.full(np.count_nonzero(opening), _NONE)
    closer[(opened_before + running_count(matched) - 1)[matched]] = rows[matched]
    unopened = np.full(np.count_nonzero(orphan), _NONE)
    return np.concatenate([rows[opening], unopened]), np.concatenate([closer, rows[orphan]])


def _table(events: pa.Table, rows: dict[str, np.ndarray], drops: np.ndarray, by_job: bool) -> pa.Table:
    def taken(column: str, role: str) -> pa.Array:
        return flat(events[column]).take(pa.array(rows[role], mask=rows[role] == _NONE))

    def from_any(column: str) -> pa.Array:
        return pc.coalesce(*(taken(column, role) for role in rows))

    running = rows["completion"] == _NONE
    states = [running, drops[rows["completion"]], rows["arrival"] == _NONE]
    columns = {role: taken("time", role) for role in rows} | {
        "job": from_any("job") if by_job else None,
        "class": from_any("class"),
        "device": events["device"][0].as_py(),
    }
    columns["arrival"] = columns["arrival"].fill_null(pc.min(events["time"]).cast(TIME))
    outcome = np.select(states, [0, 1, 2], 3).astype(np.int32)
    columns["outcome"] = pa.DictionaryArray.from_arrays(
        outcome, [RUNNING, DROPPED, EARLIER, OK], mask=running & by_job
    )
    return build(VISITS, len(running), columns).sort_by("arrival")


def _instants(events: pa.Table) -> pa.Table:
    """Events of one kind, which can be counted though they have no length."""
    columns = {name: events[name] for name in ("job", "class", "device")}
    dropped = pc.if_else(pc.equal(flat(events["event"]), "drop"), DROPPED, None)
    times = {"arrival": events["time"], "completion": events["time"], "outcome": dropped}
    return build(VISITS, events.num_rows, columns | times)
