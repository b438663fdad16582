"""Cumulative counters into intervals: the difference of each reading and the one before it."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from oplaws.columns import firsts, nanoseconds
from oplaws.facts import Facts
from oplaws.hashing import hash_rows
from oplaws.readers.protocol import Batch
from oplaws.records import INTERVALS, build
from oplaws.units import NANOSECONDS

KEY = ("host", "device", "class", "instance")

_COUNTS = ("arrivals", "completions", "failures")
_TIMERS = ("busy", "job_seconds", "response_seconds")
_CLOCK_SLACK = 2.0  # seconds by which a disk's busy timer may outrun the stamps of its readings
_MOST_BUSY = 2.0  # times the time that passed

_RESET = (
    "A counter went backwards or jumped, as after a reboot or a reset, so the time between those two "
    "readings is left out. If the logs are from several machines, ingest each with its own --host."
)


def overlapped(slices: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Slices of time, each opened by the last reading that every device had before it."""
    carried: list[pa.Table] = []
    for own in slices:
        table = pa.concat_tables([*carried, own]).unify_dictionaries()
        yield table
        series, time = _series(table), nanoseconds(table, "time")
        latest = np.full(int(series.max()) + 1, time.min())
        np.maximum.at(latest, series, time)
        carried = [table.filter(time == latest[series])]


def _series(table: pa.Table) -> np.ndarray:
    """Small numbers, which sort fastest."""
    named = [name for name in KEY if table[name].null_count < len(table)]
    numbers = pa.array(hash_rows(table.select(named))).dictionary_encode()
    return numbers.indices.to_numpy().astype(np.min_scalar_type(len(numbers.dictionary)))


def assemble(table: pa.Table, facts: Facts) -> Batch:
    """One interval for each pair of successive readings of a device, unless a reset lies between them."""
    series, time = _series(table), nanoseconds(table, "time")
    order = np.lexsort((time, series))
    if not firsts(series[order], time[order]).all():
        # Of readings that share a stamp the furthest along is kept, whichever order they came in.
        order = np.lexsort((*(-table[name].to_numpy() for name in _TIMERS + _COUNTS), time, series))
        order = order[firsts(series[order], time[order])]
    paired = series[order[1:]] == series[order[:-1]]
    before, after = order[:-1][paired], order[1:][paired]

    def change(name: str) -> np.ndarray:
        values = table[name].to_numpy()
        return values[after] - values[before]

    changes = {name: change(name) for name in _COUNTS + _TIMERS}
    wrap = table["wrap_seconds"].to_numpy()[after]
    for name in _TIMERS:
        wrapped = changes[name] < -wrap / 2
        changes[name] = np.where(wrapped, changes[name] + wrap, changes[name])
    # Timers that wrap are a disk's, which has one server.
    most = _MOST_BUSY * (time[after] - time[before]) / NANOSECONDS + _CLOCK_SLACK
    jumped = ~np.isnan(wrap) & (changes["busy"] > most)
    sound = ~np.any([jumped, *(values < 0 for values in changes.values())], axis=0)

    by_balance = np.maximum(changes["completions"] + change("in_flight"), 0)
    changes["arrivals"] = np.where(np.isnan(changes["arrivals"]), by_balance, changes["arrivals"])
    columns = {name: table[name].take(after) for name in (*KEY, "servers", "users")}
    columns |= {"start": time[before], "end": time[after]}
    intervals = build(INTERVALS, len(after), columns | changes).filter(sound)
    return Batch({"intervals": intervals}, Facts(notes=() if sound.all() else (_RESET,)))
