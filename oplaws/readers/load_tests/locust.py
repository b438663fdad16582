"""Locust's `_stats_history.csv`: running totals about once a second, which are differenced into intervals.

A snapshot ends with the row `Aggregated`. Under `--csv-full-history` a row for each endpoint comes before it,
and those are used in its place. `Requests/s` and the percentiles cover other stretches, and are not used.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.csv_fields import cells_of, header_of
from oplaws.readers.parsing.input_bounds import check_classes
from oplaws.readers.parsing.lines import Lines, Rejects, line_offsets, matches, numbers
from oplaws.readers.parsing.refusal import NotALogError
from oplaws.readers.parsing.requests import TARGET, notes_that_apply
from oplaws.readers.parsing.routes import routes
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.records import INTERVALS, build

NAME = "locust"
LAYOUT: Layout = "stream"

LONGEST_STEP = 120 * 10**9  # nanoseconds; a longer one lies between two tests

_REQUIRED = ("Timestamp", "Name", "Total Request Count")
_NUMBERS = ("Total Request Count", "Total Failure Count", "Total Average Response Time", "User Count")
_SUMMARY = ("Type", "Name", "Request Count", "Average Response Time")
_SUMS = ("completions", "failures", "response_seconds")

_NO_REQUESTS = (
    "Locust's history has totals for each second and no individual requests, so it gives means but no "
    "percentiles. Requests that are still in flight are not in it."
)
_RESET = "Locust's totals were reset, or a new test began. The time since the snapshot before is left out."


def recognises(head: Chunk) -> bool:
    """Whether a file opens with the history's header, or with the summary's, which `read` refuses."""
    return bool(header_of(head, _REQUIRED, ()) or header_of(head, _SUMMARY, ()))


def read(chunk: Chunk, state: State) -> Batch:
    """An interval between each two snapshots, for each endpoint if they are listed."""
    state, every = dict(state) or _header(chunk), Lines.of(chunk)
    closes = matches(every.text, r'[,;\t]"?Aggregated"?[,;\t]')
    closes |= every.numbers <= state["header_line"]
    used = len(every) if chunk.final else int(np.flatnonzero(closes).max(initial=-1)) + 1
    other = matches(every.text, r"(?i)^\W*(?:timestamp|$)")
    rows = every.where(~other & (every.numbers > state["header_line"]) & (np.arange(len(every)) < used))
    cells, fits = cells_of(rows.text, state["header"], state["separator"])
    times = parse_times(cells["Timestamp"], chunk, "Timestamp", state.get("times"), unit="epoch")
    count, failures, mean, users = (
        numbers(cells[name], decimal_comma=True) if name in cells else np.full(len(rows), np.nan)
        for name in _NUMBERS
    )
    rejects = Rejects(rows)
    rejects.add(~fits, f"the row does not have the header's {len(state['header'])} columns")
    rejects.add(~times.known | ~(count >= 0), "the time or the count cannot be read")
    sums = np.column_stack([count, failures, np.where(count > 0, count * mean / 1000, 0 * mean)])
    kept = np.flatnonzero(rejects.keep)
    columns, reset = _intervals(
        _classes(cells).take(kept).to_pylist(), times.nanoseconds[kept], users[kept], sums[kept], state
    )
    check_classes(len(state.get("totals", ())), chunk.path)
    device = DeviceFacts(chunk.options.device or TARGET, kind="client", resolution=times.resolution)
    table = build(INTERVALS, len(columns["end"]), {"device": device.name} | columns)
    notes = notes_that_apply([(len(table), _NO_REQUESTS), (reset, _RESET)])
    bad = rejects.table()
    return Batch(
        {"intervals": table},
        Facts((device,), times.clock, notes=notes),
        bad,
        used - len(table) - len(bad),
        state | {"times": times.state},
        len(chunk.data) - int(line_offsets(chunk)[used]),
    )


def _header(chunk: Chunk) -> State:
    if header := header_of(chunk, _REQUIRED, ("Type", *_NUMBERS)):
        return header
    raise NotALogError(
        f"{chunk.path}: this is not Locust's history, and its end-of-test summary has no times. "
        "Run Locust with --csv PREFIX, and give PREFIX_stats_history.csv."
    )


def _classes(cells: dict[str, pa.Array]) -> pa.Array:
    """An endpoint's name is its path, unless the script gave it another. The total has the empty class."""
    name, method = cells["Name"], cells.get("Type", pa.repeat("", len(cells["Name"])))
    label = pc.utf8_trim_whitespace(pc.binary_join_element_wise(method, name, " "))
    paths = pc.and_(
        pc.match_substring_regex(name, "^(?:/|https?://)"), pc.match_substring_regex(method, "^[A-Z]*$")
    )
    classes = pc.if_else(paths, routes(label).cast(pa.string()), label)
    return pc.if_else(pc.equal(name, "Aggregated"), "", classes)


def _intervals(
    classes: list[str], moments: np.ndarray, users: np.ndarray, sums: np.ndarray, state: State
) -> tuple[dict[str, list[object]], bool]:
    """The columns, and whether totals fell. `state` gets the last snapshot's `moment` and `totals`."""
    rows: list[tuple[object, ...]] = []
    snapshot: dict[str, np.ndarray] = {}
    before = {name: np.array(totals, float) for name, totals in state.get("totals", {}).items()}
    start, reset = state.get("moment"), False
    closes = np.append(np.diff(moments) != 0, True)[: len(moments)]
    for name, end, population, totals, last in zip(
        classes, moments.tolist(), users, sums, closes, strict=True
    ):
        snapshot[name] = snapshot.get(name, 0) + totals
        if name and not last:
            continue
        snapshot.setdefault("", np.sum(list(snapshot.values()), axis=0))  # where its row was taken out
        if end != start:
            changes = {each: now - before.get(each, 0) for each, now in snapshot.items()}
            sound = (
                start is not None
                and 0 < end - start <= LONGEST_STEP
                and min(c[0] for c in changes.values()) >= 0
            )
            reset |= start is not None and not sound
            if sound and (changes[""][0] or population != 0):  # or else no test was running
                listed = [each for each in changes if each] or [""]
                rows += [(each or None, start, end, *changes[each].clip(0), population) for each in listed]
            start, before = end, before | snapshot if sound else snapshot
        snapshot = {}
    totals = {
        name: [None if np.isnan(value) else float(value) for value in sums] for name, sums in before.items()
    }
    state.update(moment=start, totals=totals)
    names = ("class", "start", "end", *_SUMS, "users")
    return {name: [row[place] for row in rows] for place, name in enumerate(names)}, reset
