"""The text that iostat and sar print: runs that each open with a banner, in the writer's locale."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.linux.sysstat.rates import Machine, Rates
from oplaws.readers.parsing.lines import Lines, head_lines, mask, matches
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Chunk, State

BANNER = re.compile(
    r"Linux \S+ \((?P<host>[^\s)]*)\)\s+(?P<date>\d\S*|[A-Z][a-z]+ \d\d? [A-Z][a-z]+ \d{4})"
    r"(?:.*\((?P<cores>\d{1,6}) CPU)?",
    re.ASCII,
)
IOSTAT_HEADER = re.compile(r"avg-cpu:\s+%user|\bDevice:?\s.*\b(tps|r/s)\s|\b(tps|r/s)\s.*\sDevice\s*$")

_HEAD_LINES = 200
_LONGEST_HEAD_LINE = 400  # characters
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CJK_UNITS = {"年": "-", "月": "-", "日": "", "时": ":", "時": ":", "分": ":", "秒": ""}
_CJK_UNITS |= {"년 ": "-", "월 ": "-", "일": "", "시 ": ":", "분 ": ":", "초": ""}
_CJK_UNIT = re.compile(rf"(?<=\d)(?:{'|'.join(_CJK_UNITS)})")
_NUMERIC_DATE = re.compile(r"(\d\d?)([-/])(\d\d?)\2(\d{2,4})\b")

_TWELVE_HOURS = (
    "Locales that spell out the date may print a 12-hour clock with no AM or PM, which puts afternoons in "
    "the morning. Log with LC_ALL=C S_TIME_FORMAT=ISO."
)


def head(chunk: Chunk) -> list[str]:
    """The lines by which a file is recognised."""
    return [_plain(line[:_LONGEST_HEAD_LINE]) for line in head_lines(chunk, _HEAD_LINES)]


def plain_lines(chunk: Chunk) -> Lines:
    """The lines without colours, odd spaces or the units in Chinese, Japanese and Korean times."""
    lines = Lines.of(chunk)
    odd = ~mask(pc.string_is_ascii(lines.text)) | matches(lines.text, "\x1b")
    mended = pa.array(map(_plain, lines.text.filter(odd).to_pylist()), pa.string())
    return Lines(pc.replace_with_mask(lines.text, odd, mended), lines.numbers)


def runs(lines: Lines, state: State, rates: Rates) -> Iterator[tuple[bool, slice]]:
    """Whether a banner comes just before each run of the program, and where the run is among the lines.

    What the banner says is put in `state` and `rates` before the run is given.
    """
    first = 0
    rates.machine = Machine(*state.get("machine", ()))
    for place in np.flatnonzero(matches(lines.text, "Linux ")).tolist():
        if banner := BANNER.search(lines.text[place].as_py()[:_LONGEST_HEAD_LINE]):
            yield first > 0, slice(first, place)
            first = place + 1
            rates.machine = Machine(banner["host"] or None, int(banner["cores"] or 0) or None)
            state.update(machine=list(rates.machine), date=banner["date"], times={})
            if banner["date"][0].isalpha():
                rates.notes.add(_TWELVE_HOURS)
    yield first > 0, slice(first, len(lines))


def moments(stamps: Sequence[str], chunk: Chunk, state: State, rates: Rates, series: str) -> list[int | None]:
    """Read the stamps of one series, in which time runs forward from the date of the banner."""
    if not stamps:
        return []
    date = _NUMERIC_DATE.match(stamps[0]) or _NUMERIC_DATE.match(state.get("date") or "")
    # Month first are the C locale, with its short year, and the United States, with AM and PM.
    month_first = bool(date and date[2] == "/" and (len(date[4]) == 2 or stamps[0].upper().endswith("M")))
    known = state.setdefault("times", {})
    order = "mdy" if month_first else "dmy"
    times = parse_times(
        stamps, chunk, "time", known.get(series), unit="epoch", date=state.get("date"), order=order
    )
    known[series] = times.state
    if date and "order" not in times.state and int(date[1]) != int(date[3]):
        first, other = ("month", "%d{0}%m{0}") if month_first else ("day", "%m{0}%d{0}")
        rates.notes.add(
            f"Dates are read with the {first} first. If that is wrong, give --time-format "
            f"'{other.format(date[2])}{'%y' if len(date[4]) == 2 else '%Y'}', or log with S_TIME_FORMAT=ISO."
        )
    rates.clocks.add(times.clock)
    return times.array.cast("int64").to_pylist()


def _plain(text: str) -> str:
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    if text.isascii():
        return text
    return _CJK_UNIT.sub(lambda unit: _CJK_UNITS[unit[0]], re.sub(r"\s", " ", text))
