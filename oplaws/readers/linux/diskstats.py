"""Copies of /proc/diskstats, with a time before each copy or before each line."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import Facts
from oplaws.readers.linux.disks import disk_facts
from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, mask, numbers
from oplaws.readers.parsing.refusal import refuse_at_end
from oplaws.readers.parsing.times.timestamps import Times, parse_times
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.records import READINGS, build
from oplaws.units import NANOSECONDS

NAME = "diskstats"
LAYOUT: Layout = "stream"

WRAP_SECONDS = 2**32 / 1000  # the kernel prints its timers as 32-bit milliseconds
TICKS_PER_SECOND = 100  # of the uptime that bootchart writes

_ROW = re.compile(r"(^|\s)\d{1,4} +\d{1,7} +[A-Za-z]\S*( +\d+){11,17}\s*$")
_WIDTHS = (11, 15, 17)  # counters after the name: discards came with Linux 4.18 and flushes with 5.5
_OLD_PARTITION = 4  # counters, none of them a time, before Linux 2.6.25
# Fields as the kernel's documentation numbers them. The requests behind flushes are among the writes.
_FIELDS = {
    "completions": (1, 5, 12),
    "response_seconds": (4, 8, 15),
    "in_flight": (9,),
    "busy": (10,),
    "job_seconds": (11,),
}
_TIMERS = ("response_seconds", "busy", "job_seconds")

_NO_TIMES = (
    "these counters have no times, so they give no rates. "
    "Collect them with: while sleep 10; do date +%s.%N; cat /proc/diskstats; done"
)
_TICKS = (
    "Whole numbers before the copies of diskstats are taken as hundredths of a second. "
    "If they are not, give --time-unit."
)


@dataclass(frozen=True)
class _Words:
    """The words of all lines end to end. A row's name is its last word that is not a number."""

    words: pa.Array
    first: np.ndarray
    name: np.ndarray
    width: np.ndarray  # counters after the name, or zero where the line is not a row

    @staticmethod
    def of(lines: Lines) -> "_Words":
        split = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines.text))
        offsets, digits = split.offsets.to_numpy(), mask(pc.ascii_is_decimal(split.values))
        name = np.maximum.reduceat(np.where(digits, 0, np.arange(len(digits))), offsets[:-1])
        numbered = (name >= offsets[:-1] + 2) & digits[name - 1] & digits[np.maximum(name - 2, 0)]
        width = offsets[1:] - name - 1
        return _Words(
            split.values, offsets[:-1], name, np.where(numbered & (width >= _OLD_PARTITION), width, 0)
        )

    def before_row(self) -> pa.Array:
        """What stands before the major number, or the whole of a line that is not a row."""
        ends = np.where(self.width > 0, self.name - 2, np.append(self.first[1:], len(self.words)))
        edges = np.append(np.column_stack([self.first, ends]), len(self.words)).astype(np.int32)
        return pc.binary_join(pa.ListArray.from_arrays(edges, self.words)[::2], " ")

    def total(self, rows: np.ndarray, fields: tuple[int, ...]) -> np.ndarray:
        """The sum of those of the fields that each row has."""
        name, width = self.name[rows], self.width[rows]
        columns = [
            np.where(f <= width, numbers(self.words.take(name + np.minimum(f, width))), 0) for f in fields
        ]
        return np.sum(columns, axis=0)


def recognises(head: Chunk) -> bool:
    """A major and a minor number, a name and eleven counters or more."""
    return any(_ROW.search(line[-400:]) for line in head_lines(head))


def read(chunk: Chunk, state: State) -> Batch:
    """A reading for each row. Differences are taken later, so that they carry across files."""
    lines, state = Lines.of(chunk), dict(state)
    if not len(lines):
        return Batch(state=state)
    words, rejects = _Words.of(lines), Rejects(lines)
    is_row, stamps = words.width > 0, words.before_row()
    stamped = mask(pc.not_equal(stamps, ""))
    times = _times(stamps.filter(stamped), chunk, state)
    latest = np.cumsum(stamped)
    moment = np.append(state.get("time") or 0, times.nanoseconds)[latest]
    known = np.append(state.get("time") is not None, times.known)[latest]
    if is_row.any() and "clock" not in state:
        return refuse_at_end(chunk, state, _NO_TIMES)
    state["time"] = int(moment[-1]) if known[-1] else None

    widest = np.maximum.accumulate(np.where(np.isin(words.width, _WIDTHS), words.width, 0)).clip(
        state.get("width", 0)
    )
    state["width"] = int(widest[-1])
    rejects.add(stamped & ~is_row & ~known, "neither a time nor a row of diskstats")
    rejects.add(is_row & (words.width != widest), "the row has too few counters")
    rejects.add(is_row & ~known, "no readable time comes before the row")
    rows = np.flatnonzero(is_row & rejects.keep)

    columns = {name: words.total(rows, f) / (1000 if name in _TIMERS else 1) for name, f in _FIELDS.items()}
    names, host = words.words.take(words.name[rows]), chunk.options.host
    where = {"host": host, "device": names, "time": moment[rows], "wrap_seconds": WRAP_SECONDS}
    devices = tuple(
        disk_facts(name, host, state["times"]["resolution"]) for name in names.unique().to_pylist()
    )
    facts = Facts(devices, state.get("clock", "utc"), notes=(_TICKS,) if state.get("ticks") else ())
    skipped = int((~is_row & rejects.keep).sum())
    return Batch(
        {"readings": build(READINGS, len(rows), where | columns)}, facts, rejects.table(), skipped, state
    )


def _times(stamps: pa.Array, chunk: Chunk, state: State) -> Times:
    """Read `TS epoch date`, an epoch, an uptime or a date. Updates the state."""
    stamps = pc.replace_substring_regex(stamps, r"^(?:TS )?(\d+(?:[.,]\d+)?)(?: .*[.:].*)?$", r"\1")
    if "clock" not in state and len(stamps):
        state["ticks"] = (
            not chunk.options.time_unit and pc.any(pc.match_substring_regex(stamps, r"^\d{1,9}$")).as_py()
        )
    uptime = (
        not chunk.options.time_unit and pc.any(pc.match_substring_regex(stamps, r"^\d{1,9}([.,]|$)")).as_py()
    )
    times = parse_times(stamps, chunk, "time", state.get("times"), unit="s" if uptime else "epoch")
    if not times.known.any():
        return times
    state.update(times=times.state, clock=times.clock)
    if times.clock != "relative":
        return times
    moments = times.nanoseconds[times.known] // (TICKS_PER_SECOND if state["ticks"] else 1)
    # An uptime starts again after a reboot. Each boot is put after the last, so that they do not interleave.
    before = np.append(state.get("uptime", moments[0]), moments[:-1])
    shift = np.cumsum(np.where(moments < before, before + NANOSECONDS, 0)) + state.get("shift", 0)
    state.update(uptime=int(moments[-1]), shift=int(shift[-1]))
    times.nanoseconds[times.known] = moments + shift
    return times
