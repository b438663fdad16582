"""Access logs of nginx, Apache httpd, Tomcat, gunicorn and Envoy, as --log-format describes them.

Only ingress-nginx's default and the formats that the manual recommends need no description. Any other line
could hold either of two timers, in any of three units, after a stamp that is either end of the request.
"""

import shlex
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from oplaws.errors import InputError, UsageError
from oplaws.readers.parsing.lines import Lines, extract, head_lines, mask, matches, numbers
from oplaws.readers.parsing.requests import notes_that_apply
from oplaws.readers.parsing.template import cut
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.web.access_fields import Meaning
from oplaws.readers.web.haproxy_format import is_haproxy
from oplaws.readers.web.line_format import HEAD_LINES, LineFormat, fits
from oplaws.readers.web.log_format import LogFormat, compile_format
from oplaws.readers.web.log_suggestion import ACCESS_LINE, COMBINED, CURES, STOCK, evident_format
from oplaws.readers.web.not_requests import ENVOY_MESSAGES, SERVER_MESSAGES
from oplaws.units import printable

NAME = "web"
LAYOUT: Layout = "lines"

QUICKEST_REQUEST = 50  # microseconds; where the median of %D is less, it is more likely in milliseconds

_INGRESS = COMBINED + " $request_length $request_time [$proxy_upstream_name] $upstream_details"
_INGRESS_POD = r"^(?:\[[^\]]*\] )?(?:\S+, )*(?P<pod>\S+:\d+) "
_EARLIER = 'Requests in the "common" or "combined" format, from before {} was logged, are skipped.'
_RECOGNISED = "The lines match the format that the manual recommends for {}, and are read as --log-format {}."
_LISTEN_QUEUE = (
    "{} starts its timer when a worker takes a request, so the wait for a worker, in the listen queue, is "
    "not in this log. The log of a proxy in front of it has that wait."
)
_OLD_TOMCAT = (
    "Tomcat 9 and earlier do not know %{ms}T, and wrote ??? for it. Log %D instead, and add --time-unit ms."
)
_TITLES = {"httpd": "Apache httpd or Tomcat", "tomcat": "Tomcat", "gunicorn": "gunicorn", "nginx": "nginx"}


def recognises(head: Chunk) -> bool:
    """Whether the first lines fit --log-format, or look like an access log that needs one."""
    like = any(ACCESS_LINE.search(line[:2000]) for line in head_lines(head, HEAD_LINES))
    return like or fits_log_format(head)


def fits_log_format(head: Chunk) -> bool:
    """Whether any of the first lines fits --log-format. One that is not valid fits, for `read` to refuse."""
    if not head.options.log_format or is_haproxy(head.options.log_format):
        return False
    try:
        return fits(head, [compile_format(head.options.log_format).template])
    except UsageError:
        return True


def read(chunk: Chunk, state: State) -> Batch:
    """One visit for each request. The server's other messages are skipped."""
    if chunk.options.log_format and not is_haproxy(chunk.options.log_format):  # that is for another log
        return _read_as(chunk, state, chunk.options.log_format)
    if not (found := state.get("log_format")):
        if state or _is_ingress(chunk):
            return _read_as(chunk, state, _INGRESS)
        found = evident_format(chunk, lambda some, log_format: _read_as(some, {}, log_format))
    batch = _read_as(chunk, state, found)
    server = _TITLES[compile_format(found).server]
    note = _RECOGNISED.format(server, printable(shlex.quote(found)))
    return replace(batch.with_notes(note), state=batch.state | {"log_format": found})


def _is_ingress(chunk: Chunk) -> bool:
    """Or else it holds no request yet, so that there is nothing to refuse."""
    log_format, lines = compile_format(_INGRESS), Lines.of(chunk)
    if fits(chunk, [log_format.template]):
        return True
    misfit = cut(lines.text, [log_format.template])[1] < 0
    messages, foreign = _line_format(chunk, log_format).others(lines, misfit)
    return not misfit.all() or bool((messages | foreign).all())


def _read_as(chunk: Chunk, state: State, text: str) -> Batch:
    log_format = compile_format(text)
    line_format, lines = _line_format(chunk, log_format), Lines.of(chunk)
    fields, form = cut(lines.text, line_format.templates)
    misfit, earlier = form < 0, np.zeros(len(lines), bool)
    if "resolution" not in state:
        earlier = _before_timing(lines, misfit)
        if misfit.all() and (odd := ~np.any([earlier, *line_format.others(lines, misfit)], axis=0)).any():
            raise _misfit(chunk, lines.where(odd), text)
        if mask(pc.equal(fields["duration"], "???")).any():
            raise InputError(f"{chunk.path}: {_OLD_TOMCAT}")
        if _assumes_httpd(chunk, log_format):
            _require_microseconds(chunk, numbers(fields["duration"]))
    if earlier.any():
        meaning = line_format.meaning
        note = _EARLIER.format(meaning.variables["duration"].spelling)
        line_format = replace(line_format, meaning=replace(meaning, notes=(*meaning.notes, note)))
        lines, misfit = lines.where(~earlier), misfit[~earlier]
        fields = {role: values.filter(~earlier) for role, values in fields.items()}
    if text == _INGRESS:  # what follows the upstream's name has varied between versions
        fields["instance"] = extract(fields["instance"], _INGRESS_POD)
    batch = line_format.visits(chunk, state, lines, fields, misfit)
    return replace(batch, skipped=batch.skipped + int(earlier.sum()))


def _before_timing(lines: Lines, misfit: np.ndarray) -> np.ndarray:
    """The requests in a stock format that precede the first line that fits, as when a timer is new."""
    earlier = np.logical_and.accumulate(misfit)
    earlier[earlier] = matches(lines.text.filter(earlier), STOCK)
    return earlier


def _line_format(chunk: Chunk, log_format: LogFormat) -> LineFormat:
    messages = ENVOY_MESSAGES if log_format.server == "envoy" else SERVER_MESSAGES
    return LineFormat([log_format.template], _meaning(chunk, log_format), messages)


def _meaning(chunk: Chunk, log_format: LogFormat) -> Meaning:
    server, variables, cure = log_format.server, log_format.variables, CURES[log_format.server]
    for role, missing in (("duration", "request duration"), ("time", "time of the request")):
        if role not in variables:
            raise InputError(f"{chunk.path}: the log format has no {missing}. {cure}")
    time, duration, options = variables["time"], variables["duration"], chunk.options
    unit = duration.unit or _unit_of_percent_d(chunk)
    if unit is None and server == "tomcat":
        raise InputError(
            f"{chunk.path}: Tomcat's %D is in milliseconds up to version 9, and in microseconds from 10. "
            "Add --time-unit ms or --time-unit us."
        )
    stated = time.stamp or options.stamp
    notes = [
        (
            _assumes_httpd(chunk, log_format),
            "%D is read as microseconds, as Apache httpd writes it. "
            "For Tomcat 9 or earlier add --time-unit ms.",
        ),
        (
            server == "httpd" and not stated,
            f"{time.spelling} is read as the start of a request, as Apache httpd writes it. "
            "For Tomcat add --stamp end.",
        ),
        (
            options.stamp not in (None, stated),
            f"{time.spelling} is the {stated} of a request, so --stamp does not apply to it.",
        ),
        (
            options.time_unit not in (None, unit),
            f"{duration.spelling} is in {unit or 'us'}, so --time-unit does not apply to it.",
        ),
        (server in ("httpd", "tomcat", "gunicorn"), _LISTEN_QUEUE.format(_TITLES.get(server))),
    ]
    stamp = stated or ("start" if server == "httpd" else "end")
    return Meaning(variables, stamp, unit or "us", cure, notes_that_apply(notes))


def _unit_of_percent_d(chunk: Chunk) -> str | None:
    """--time-unit, unless it can only be meant for another of the command's logs."""
    return chunk.options.time_unit if chunk.options.time_unit in ("ms", "us", "ns") else None


def _assumes_httpd(chunk: Chunk, log_format: LogFormat) -> bool:
    return log_format.variables["duration"].unit is None and _unit_of_percent_d(chunk) is None


def _require_microseconds(chunk: Chunk, durations: np.ndarray) -> None:
    durations = durations[~np.isnan(durations)]
    if len(durations) and (median := np.median(durations)) < QUICKEST_REQUEST:
        raise InputError(
            f"{chunk.path}: a typical duration is {median:g}, which is too small for the microseconds of "
            "Apache httpd's %D. For Tomcat 9 or earlier add --time-unit ms --stamp end; otherwise add "
            "--time-unit us."
        )


def _misfit(chunk: Chunk, lines: Lines, log_format: str) -> InputError:
    """About the last request, whose format is the likeliest to be the one that is now configured."""
    places = range(len(lines) - 1, -1, -1)
    index = next((at for at in places if ACCESS_LINE.search(lines.text[at].as_py()[:2000])), 0)
    return InputError(
        f"{chunk.path}: no line fits --log-format {printable(shlex.quote(log_format))}. "
        f"Line {lines.numbers[index]} is:\n  {printable(lines.text[index].as_py()[:300])}\n"
        "Paste the format from the server's configuration, inside single quotes for the shell. "
        "Logs in different formats need a pipeline file, with a source for each."
    )
