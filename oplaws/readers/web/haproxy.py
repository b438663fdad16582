"""HAProxy's `option httplog`, `option httplog clf` and `option tcplog`, behind any prefix.

A visit arrives once its request has been read, starts when it leaves the queue, and ends with the total
timer. That holds too for the timers of HAProxy 1.6 and earlier, whose first and last include idle time.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, mask, numbers
from oplaws.readers.parsing.requests import (
    batch_of,
    in_nanoseconds,
    notes_that_apply,
    outcomes,
    possible,
    stay,
)
from oplaws.readers.parsing.routes import routes
from oplaws.readers.parsing.template import Template, cut
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "haproxy"
LAYOUT: Layout = "lines"

PROXY = "haproxy"  # the device of requests that it answers itself: statistics, redirects, the cache
MILLISECOND = 1e-3
HEAD_LINES = 2000  # start-up and health-check messages can fill the opening of a file

_OPENING = "{:text} [{date}] {} {backend}/{server} "
_HTTP = _OPENING + "{read}/{wait}/{connect}/{}/{total} {status} {} {} {} {ending} "
_FORMS = (
    Template.of(_HTTP + '{:text}"{request:text}'),  # a long request loses its closing quote
    Template.of(_OPENING + "{wait}/{connect}/{total} {} {ending} {}/{}/{}/{}/{} {:text}"),
    Template.of(
        '{:text} - - [{date:text}] "{request:text}" {status} {} "" "" {} {milliseconds} "{}" "{backend}" '
        '"{server}" {read} {wait} {connect} {} {total} {ending} {:text}'
    ),
    Template.of(_HTTP + "{}/{}/{}/{}/{} {}/{:text}"),  # a custom format that leaves the request out
)
_TCP = 1  # its place among the forms

_TIMERS = r"\] \S+ \S+/\S+ -?\d+/-?\d+/[-+]?\d+"
_CLF_NAMES = r' "" "" \d+ \d+ "'
_REQUEST_LINE = re.compile(rf"\[\d\d/\w{{3}}/\d{{4}}:[\d:.]+{_TIMERS}|{_CLF_NAMES}")
_ONCE_A_REQUEST = rf':\d+ \[\d\d/|{_TIMERS}|{_CLF_NAMES}| - - \[\d\d/|\d/\d+ \d+/\d+ ["{{]'
_CONNECTION_ERROR = r"\d\] \S+/\S+: \pL"  # such as `www/1: SSL handshake failure`


def recognises(head: Chunk) -> bool:
    """Whether any of the first lines has HAProxy's date and timers."""
    return any(_REQUEST_LINE.search(line[:2000]) for line in head_lines(head, HEAD_LINES))


def read(chunk: Chunk, state: State) -> Batch:
    """One visit to a backend for each request or connection. HAProxy's other messages are skipped."""
    every = Lines.of(chunk)
    fields, form = cut(every.text, _FORMS)
    wanted = _requests(every, form)
    if not wanted.all():
        fields, form = {name: values.filter(wanted) for name, values in fields.items()}, form[wanted]
    rejects = Rejects(every.where(wanted))
    rejects.add(form < 0, "the line is not in the form of option httplog or option tcplog")

    times = parse_times(fields["date"], chunk, "the date", state)
    head, wait, connect, total = (
        numbers(fields[timer]) * MILLISECOND for timer in ("read", "wait", "connect", "total")
    )
    head[form == _TCP] = 0
    columns = stay(times, total, "start", rejects)
    rejects.add(np.isnan(head + wait + connect), "a timer is not a number")
    before = head.clip(0) + wait.clip(0)
    rejects.add(~possible(total + 2 * MILLISECOND - before), "the timers add up to more than the total")

    status = numbers(fields["status"])
    own = _answered_by_proxy(fields["server"], status)
    dropped = (connect < 0) & ~own
    accepted, completion = (
        columns[moment] + in_nanoseconds(numbers(fields["milliseconds"]) * MILLISECOND)
        for moment in ("arrival", "completion")
    )
    columns = {
        "device": pc.if_else(own, PROXY, fields["backend"]) if own.any() else fields["backend"],
        "class": routes(fields["request"]),
        "arrival": np.minimum(accepted + in_nanoseconds(np.where(head < 0, total, head)), completion),
        "start": pa.array(np.minimum(accepted + in_nanoseconds(before), completion), mask=dropped),
        "completion": completion,
        "outcome": outcomes(_failed(fields["ending"], status, form == _TCP) & ~own, dropped),
    }
    facts = Facts(clock=times.clock, notes=_notes(fields["total"], form))
    device = DeviceFacts(PROXY, resolution=MILLISECOND)
    return batch_of(chunk, columns, rejects, device, facts, skipped=int((~wanted).sum()), state=times.state)


def _requests(lines: Lines, form: np.ndarray) -> np.ndarray:
    """Which lines are requests, whole or damaged."""
    wanted = form >= 0
    others = lines.text.filter(~wanted)
    damaged = mask(pc.match_substring_regex(others, _ONCE_A_REQUEST))
    wanted[~wanted] = damaged & ~mask(pc.match_substring_regex(others, _CONNECTION_ERROR))
    return wanted


def _answered_by_proxy(server: pa.Array, status: np.ndarray) -> np.ndarray:
    names = server.dictionary_encode()
    no_server = pc.match_substring_regex(names.dictionary, r"^<(NOSRV|STATS|PROMEX|CACHE|lua\..*)>$")
    return mask(no_server.take(names.indices)) & (status > 0) & (status < 400)


def _failed(ending: pa.Array, status: np.ndarray, tcp: np.ndarray) -> np.ndarray:
    """The first letter of the termination state is who ended it. A TCP client may, as may an idle timer."""
    states = ending.dictionary_encode()
    aborted, broken = (
        mask(pc.match_substring_regex(states.dictionary, letters).take(states.indices))
        for letters in ("^[^-L]", "^[^-LCcs]")
    )
    return np.where(tcp, broken, aborted | (status >= 500) | (status < 0))


def _notes(total: pa.Array, form: np.ndarray) -> tuple[str, ...]:
    lifetimes = (
        "HAProxy's TCP log times whole connections, idle time included, so its service times are connection "
        "lifetimes and its servers are connection slots."
    )
    early = (
        "HAProxy logged some requests before they ended, so their times are lower bounds. "
        "Remove `option logasap`."
    )
    return notes_that_apply([(form == _TCP, lifetimes), (mask(pc.starts_with(total, "+")), early)])
