"""For an access log with no --log-format: the format that it evidently has, or one to try, or what to log.

Every guess is run on the file before it is used or offered.
"""

import re
import shlex
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError, OplawsError
from oplaws.readers.parsing.lines import Lines, extract, matches
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Batch, Chunk
from oplaws.readers.web.log_guesses import Guess, guesses
from oplaws.units import NANOSECONDS, printable

COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent"'
)
ACCESS_LINE = re.compile(r'\[\d\d/\w{3}/\d{4}:[\d:]+ [-+]\d{4}\].{0,200}? "[A-Z]+ .*" \d{3}\b')
_QUOTED = r'"(?:[^"\\]|\\.)*"'
STOCK = rf"^\S+ \S+ .+ \[[^\]]+\] {_QUOTED} \d{{3}} [-\d]+(?:(?: {_QUOTED}){{2,3}})?\s*$"

CURES = {
    "nginx": "Add $request_time and $msec to log_format:\n"
    f"  log_format timed '{COMBINED} $request_time $msec';\n  access_log /var/log/nginx/access.log timed;",
    "httpd": "Log %D and %{begin:usec}t:\n"
    r'  LogFormat "%h %l %u %t \"%r\" %>s %b %D %{begin:usec}t" timed',
    "tomcat": "Add %{ms}T, or %D before version 10, and %{begin:msec}t to the AccessLogValve's pattern.",
    "gunicorn": "Add %(t)s and %(L)s to access_log_format.",
    "envoy": "Add %START_TIME% and %DURATION% to the format.",
}

SAMPLE = 500  # of the last requests, whose format is the likeliest to be the one that is now configured
MOST_GUESSES = 12
MOST_REJECTED = 0.2  # of the lines; the store refuses a file with more
TOLERATED = 0.01  # the share of lines that may contradict the right reading
LEAST_PATTERN = 10  # numbers that show a counter if they only rise, or a port if they are all the same
USUAL_SECONDS = (2e-4, 1.0)  # a median between these settles the unit where nothing else does
LONGEST_MEDIAN = 600.0  # seconds
JITTER = 0.005  # seconds by which a line may be written after that of a request which ended later

Trial = Callable[[Chunk, str], Batch]  # reads a chunk with a format

_PASTE = "Paste its log_format or LogFormat into --log-format."


class _Result(NamedTuple):
    """How a guess fared on the sample."""

    guess: Guess
    contradicted: float  # the share of lines
    usual: bool  # the median duration is
    confirmed: bool  # the date in brackets is where the recommended format has it


def evident_format(chunk: Chunk, trial: Trial) -> str:
    """The format, if it is one that the manual recommends. Otherwise an error with the way out."""
    text = Lines.of(chunk).text
    requests = text.filter(pc.match_substring_regex(text, ACCESS_LINE.pattern))
    timed = requests.filter(~matches(requests, STOCK))
    if len(requests) and not len(timed):
        raise InputError(
            f'{chunk.path}: no request duration in these lines (the "common" and "combined" formats have '
            f"none).\nnginx: {CURES['nginx']}\nApache httpd: {CURES['httpd']}"
        )
    best = _best(chunk, [line[:4000] for line in timed[-SAMPLE:].to_pylist()], trial)
    if best is None or not _reads_the_file(chunk, best.guess, trial):
        raise InputError(
            f"{chunk.path}: only the server's configuration says what the fields of these lines are. "
            f"{_PASTE} It needs a request duration, such as $request_time or %D."
        )
    if best.guess.recommended and best.confirmed:
        return best.guess.log_format
    raise InputError(
        f"{chunk.path}: these lines hold a number that may be a duration, but only the server's "
        f"configuration says which timer it is. {_PASTE} It is probably:\n"
        f"  --log-format {printable(shlex.quote(best.guess.log_format))}"
    )


def _best(chunk: Chunk, lines: list[str], trial: Trial) -> _Result | None:
    """Of the guesses for the commonest kind of line, the first that the times contradict least."""
    of_line = [guesses(line) for line in lines]
    common = max(counts := Counter(filter(None, reversed(of_line))), key=counts.__getitem__, default=())
    lines = [line for line, own in zip(lines, of_line, strict=True) if own == common]
    sample = replace(chunk, data="\n".join(lines).encode(), first_line=1, writers=None)
    dates = extract(pa.array(lines, pa.string()), r"\[(?P<date>\d\d/\w{3}/[^\]]+)\]")
    seconds = parse_times(dates, sample, "the date").nanoseconds // NANOSECONDS
    results = list(filter(None, (_tried(sample, guess, seconds, trial) for guess in common[:MOST_GUESSES])))
    least = min((result.contradicted for result in results), default=0)
    close = [result for result in results if result.contradicted <= least + TOLERATED]
    return max(close, key=lambda r: (r.guess.recommended and r.confirmed, r.usual), default=None)


def _tried(sample: Chunk, guess: Guess, dates: np.ndarray, trial: Trial) -> _Result | None:
    """None where the durations are not plausible. `dates` has each line's date, in whole seconds."""
    try:
        batch = trial(sample, guess.log_format)
    except OplawsError:
        return None
    dates = np.delete(dates, batch.rejects["line"].to_numpy() - 1)
    if not batch.records or batch.skipped:
        return None
    start, end = (
        batch.tables["visits"][name].cast(pa.int64()).to_numpy() for name in ("arrival", "completion")
    )
    lengths, whole = (end - start) / NANOSECONDS, "%D" in guess.log_format or "}T" in guess.log_format
    counter = whole and len(lengths) >= LEAST_PATTERN and (np.diff(lengths) >= 0).all()
    if (counter and not guess.recommended) or (median := np.median(lengths)) > LONGEST_MEDIAN:
        return None
    # A line is written as its request ends, and its date is the second of the start or else of the end.
    coarse = batch.facts.devices[0].resolution
    early = np.mean(np.maximum.accumulate(end) - end > (coarse + JITTER) * NANOSECONDS)
    off_start, off_end = (_outside(moments, dates) for moments in (start, end))
    off = off_start if "begin:usec" in guess.log_format else off_end
    usual = bool(USUAL_SECONDS[0] <= median <= USUAL_SECONDS[1])
    return _Result(guess, float(early + min(off_start, off_end)), usual, off <= TOLERATED)


def _outside(moments: np.ndarray, seconds: np.ndarray) -> float:
    """The share of moments that do not lie in their second."""
    into = (moments - seconds * NANOSECONDS) / NANOSECONDS
    return float(np.mean((into < -JITTER) | (into > 1 + JITTER)))


def _reads_the_file(chunk: Chunk, guess: Guess, trial: Trial) -> bool:
    try:
        batch = trial(chunk, guess.log_format)
    except OplawsError:
        return False
    return len(batch.rejects) <= max(MOST_REJECTED * (len(batch.rejects) + batch.records), 1)
