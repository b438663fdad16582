"""Access logs of nginx, Apache httpd, Tomcat and gunicorn, as --log-format describes them.

Only ingress-nginx's default needs no description. Any other line could hold either of two timers, in any of
three units, after a stamp that is either end of the request.
"""

import shlex
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError, UsageError
from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, mask, numbers
from oplaws.readers.parsing.requests import notes_that_apply
from oplaws.readers.parsing.template import cut
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.web.access_fields import Meaning, not_proxied, read_requests
from oplaws.readers.web.log_format import LogFormat, compile_format
from oplaws.readers.web.log_suggestion import ACCESS_LINE, COMBINED, CURES, without_format
from oplaws.units import printable

NAME = "web"
LAYOUT: Layout = "lines"

HEAD_LINES = 500  # a container's log opens with its start-up messages
QUICKEST_REQUEST = 50  # microseconds; where the median of %D is less, it is more likely in milliseconds

_INGRESS = COMBINED + " $request_length $request_time [$proxy_upstream_name] $upstream_http_details"
_OTHER_MESSAGES = "|".join(
    [
        r"^\s*(?:$|#|==> )",  # blank lines, comments, and the headings of `tail`
        r"\d{4}/\d\d/\d\d [\d:]+ \[\w+\] |^nginx: |^/docker-entrypoint|^\S+\.sh: ",  # nginx's error log
        r"^[IWEF]\d{4} [\d:.]+ |^-{20}|^NGINX Ingress|^  \w+[ :]",  # the ingress controller
        r"^\[[^\]]+\] (?:\[\d+\] \[[A-Z]+\]|\[\w*:?[a-z]+\d?\]) |^AH\d{5}",  # gunicorn and httpd
    ]
)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_STOCK = rf"^\S+ \S+ .+ \[[^\]]+\] {_QUOTED} \d{{3}} [-\d]+(?:(?: {_QUOTED}){{2,3}})?\s*$"
_EARLIER = 'Requests in the "common" or "combined" format, from before {} was logged, are skipped.'
_JSON = r'^\s*\{".*\}\s*$'


def recognises(head: Chunk) -> bool:
    """Whether the first lines fit --log-format, or look like an access log that needs one."""
    return any(ACCESS_LINE.search(line[:2000]) for line in head_lines(head, HEAD_LINES)) or fits_log_format(
        head
    )


def fits_log_format(head: Chunk) -> bool:
    """Whether any of the first lines fits --log-format. One that is not valid fits, for `read` to refuse."""
    if not head.options.log_format:
        return False
    try:
        template = compile_format(head.options.log_format).template
    except UsageError:
        return True
    return bool((cut(pa.array(head_lines(head, HEAD_LINES), pa.string()), [template])[1] >= 0).any())


def read(chunk: Chunk, state: State) -> Batch:
    """One visit for each request. The server's other messages are skipped."""
    log_format = compile_format(chunk.options.log_format or _INGRESS)
    meaning = _meaning(chunk, log_format)
    every = Lines.of(chunk)
    fields, form = cut(every.text, [log_format.template])
    wanted = ~_other_messages(every, form, log_format)
    if not state and chunk.options.log_format and (earlier := _before_timing(every, form)).any():
        wanted &= ~earlier
        meaning = replace(
            meaning, notes=(*meaning.notes, _EARLIER.format(meaning.variables["duration"].spelling))
        )
    if not state and wanted.any() and (form < 0).all():
        raise _misfit(chunk, every.where(wanted))
    wanted &= ~not_proxied(fields["duration"], meaning)
    if not wanted.all():
        fields = {role: values.filter(wanted) for role, values in fields.items()}
    if not state and _assumes_httpd(chunk, log_format):
        _require_microseconds(chunk, numbers(fields["duration"]))
    rejects = Rejects(every.where(wanted))
    rejects.add(form[wanted] < 0, "the line does not fit the log format")
    return replace(read_requests(chunk, fields, rejects, meaning, state), skipped=int((~wanted).sum()))


def _other_messages(lines: Lines, form: np.ndarray, log_format: LogFormat) -> np.ndarray:
    """Of the lines that do not fit, those that were never meant to."""
    writes_json = log_format.template.literals[0].startswith("{")
    pattern = _OTHER_MESSAGES if writes_json else f"{_OTHER_MESSAGES}|{_JSON}"
    others = form < 0
    others[form < 0] = mask(pc.match_substring_regex(lines.text.filter(others), pattern))
    return others


def _before_timing(lines: Lines, form: np.ndarray) -> np.ndarray:
    """The requests in a stock format that precede the first line that fits, as when a timer is new."""
    earlier = np.logical_and.accumulate(form < 0)
    earlier[earlier] = mask(pc.match_substring_regex(lines.text.filter(earlier), _STOCK))
    return earlier


def _meaning(chunk: Chunk, log_format: LogFormat) -> Meaning:
    server, variables, cure = log_format.server, log_format.variables, CURES[log_format.server]
    for role, missing in (("duration", "request duration"), ("time", "time of the request")):
        if role not in variables:
            raise InputError(f"{chunk.path}: the log format has no {missing}. {cure}")
    unit = variables["duration"].unit or _unit_of_percent_d(chunk)
    if unit is None and server == "tomcat":
        raise InputError(
            f"{chunk.path}: Tomcat's %D is in milliseconds up to version 9, and in microseconds from 10. "
            "Add --time-unit ms or --time-unit us."
        )
    stated = chunk.options.stamp or variables["time"].stamp
    notes = [
        (
            _assumes_httpd(chunk, log_format),
            "%D is read as microseconds, as Apache httpd writes it. "
            "For Tomcat 9 or earlier add --time-unit ms.",
        ),
        (
            server == "httpd" and not stated,
            f"{variables['time'].spelling} is read as the start of a request, as Apache httpd writes it. "
            "For Tomcat add --stamp end.",
        ),
        (
            server == "gunicorn",
            "gunicorn starts its timer when a worker takes a request, so the wait for a worker is not in "
            "this log. The log of a proxy in front of it has that wait.",
        ),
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


def _misfit(chunk: Chunk, lines: Lines) -> InputError:
    """About the last request, whose format is the likeliest to be the one that is now configured."""
    places = range(len(lines) - 1, -1, -1)
    index = next((at for at in places if ACCESS_LINE.search(lines.text[at].as_py()[:2000])), 0)
    line = lines.text[index].as_py()[:2000]
    if not chunk.options.log_format:
        return InputError(f"{chunk.path}: {without_format(line)}")
    return InputError(
        f"{chunk.path}: no line fits --log-format {shlex.quote(chunk.options.log_format)}. "
        f"Line {lines.numbers[index]} is:\n  {printable(line[:300])}\n"
        "Paste the format from the server's configuration, inside single quotes for the shell. "
        "Logs in different formats need a pipeline file, with a source for each."
    )
