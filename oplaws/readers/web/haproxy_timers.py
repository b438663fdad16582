"""From whichever of HAProxy's timers were logged to the moments of a request. NaN is a timer that was not.

    accepted      received      read     dequeued
       |-- Th + Ti --|--- TR ----|-- Tw --|-- Tc --|-- Tr --|-- Td --|
       |---------- Tq -----------|
                     |--------------------- Ta ----------------------|
       |---------------------------- Tt -----------------------------|    Tu = Tt - Ti

A phase that never finished has -1. Th + Ti is the handshake and the idle time of a kept-alive connection.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa

from oplaws.readers.parsing.lines import extract
from oplaws.readers.parsing.requests import notes_that_apply

SLACK = 2_000_000  # nanoseconds of rounding
OVERLAPPING = 0.2  # the share of a connection's successive requests; with Tt it is about half

_TO_HEADERS = (
    "HAProxy's log-format has no %Ta, and %Tt includes the idle time of a kept-alive connection. Requests "
    "are timed to their response's headers instead, without its body. Log %Ta."
)
_IDLE = "HAProxy's %Tt includes the idle time of a kept-alive connection, so times may be too long. Log %Ta."
_EARLY = (
    "On a keep-alive connection HAProxy's %t is when the previous request ended, so arrivals are too early. "
    "Log %tr."
)


@dataclass(frozen=True)
class Moments:
    """Seconds after the logged date."""

    read: np.ndarray  # negative where the request never came whole
    end: np.ndarray
    notes: tuple[str, ...]


def moments(timers: Mapping[str, np.ndarray], accepted: np.ndarray, tcp: np.ndarray) -> Moments:
    """`timers` has every timer, in seconds. `accepted` marks the lines whose date is that one."""
    th, ti, tr_, tq, ta, tt, tu = (timers[name] for name in ("Th", "Ti", "TR", "Tq", "Ta", "Tt", "Tu"))
    idle = _first(
        th.clip(0) + ti.clip(0), tt - ta, np.where(tr_ < 0, np.nan, tq - tr_), np.where(tcp, 0, np.nan)
    )
    read = _first(tr_, tq - _first(idle, 0), 0)
    before = read.clip(0)
    phases = before + timers["Tw"].clip(0) + timers["Tc"].clip(0) + timers["Tr"]
    answered = np.where(timers["Tr"] >= 0, phases + _first(timers["Td"].clip(0), 0), np.nan)
    # Without the idle time, Tq is still a whole that Tt contains.
    exact = _first(
        ta, tt - idle, np.where(np.isnan(tq), np.nan, tt - tq.clip(0) + before), tu - _first(th, 0)
    )
    end = _first(exact, answered, tt)
    shift = np.where(accepted, _first(idle, 0), 0)
    guessed = np.isnan(exact) & ~np.isnan(end)
    notes = [
        (guessed & ~np.isnan(answered) & np.isnan(timers["Td"]), _TO_HEADERS),
        (guessed & np.isnan(timers["Tr"]), _IDLE),
        (accepted & np.isnan(idle) & np.isnan(tq) & ~np.isnan(end), _EARLY),
    ]
    return Moments(np.where(read < 0, read, read + shift), end + shift, notes_that_apply(notes))


def shows_idle_time(lines: pa.Array, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether requests on one connection of HTTP/1 overlap, which shows that the total is Tt and not Ta."""
    clients = extract(lines, r"(?P<client>\S+:\d+) \[.* HTTP/1").dictionary_encode()
    codes = clients.indices.fill_null(-1).to_numpy()
    order = np.lexsort((start, codes))
    this, following = order[:-1], order[1:]
    same = (codes[this] == codes[following]) & (codes[this] >= 0)
    overlaps = np.count_nonzero(same & (end[this] > start[following] + SLACK))
    return bool(overlaps > max(OVERLAPPING * same.sum(), 2) and len(clients.dictionary) > 1)


def _first(*choices: np.ndarray | float) -> np.ndarray:
    return np.asarray(reduce(lambda one, other: np.where(np.isnan(one), other, one), choices))
