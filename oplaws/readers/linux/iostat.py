"""iostat's text, in the layouts of all its versions. Columns are found by their headers."""

import re
from copy import deepcopy

from oplaws.errors import InputError
from oplaws.readers.linux.sysstat import banner
from oplaws.readers.linux.sysstat.rates import Rates
from oplaws.readers.linux.sysstat.reports import Reports
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "iostat"
LAYOUT: Layout = "stream"

# A time on a line of its own, from -t, or before every line, from ts or awk. A date with no year is dropped.
_STAMP = re.compile(
    r"\[?(?:Time: |zzz \*\*\*|[A-Z][a-z][a-z] +\d\d? )?"
    r"(?P<stamp>\d{10}(?:\.\d+)?"
    r"|(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T_]|(?:\w{3} \w{3} +\d\d? ))?\d\d?[:.]\d\d[:.]\d\d(?:[.,]\d+)?"
    r"(?: [AaPp][Mm]\b)?(?:Z|[-+]\d\d:?\d\d| [A-Z]{3,4}\b)?(?: \d{4}\b)?"
    r")\]?(?:(?::| \|)?(?:\s|$)|[,;|])",
    re.ASCII,
)
_CPU_LABEL = "avg-cpu:"
_DISK_LABELS = ("Device", "Device:")
_OTHER_LABELS = ("Filesystem:",)  # NFS mounts, which have no busy time
_OSWATCHER = "Linux OSW"  # its title. Its stamps begin with zzz.
_HOST_BEFORE_HEADER = re.compile(r"[\w.-]+: (avg-cpu:|Device)")

_SAMPLED = (
    "OSWatcher measures one second in each of its periods, and that second is taken to stand for the whole "
    "period. Counts and busy times are estimates, and bursts may be missed."
)


def recognises(head: Chunk) -> bool:
    """A header of one of its tables."""
    return any(map(banner.IOSTAT_HEADER.search, banner.head(head)))


def read(chunk: Chunk, state: State) -> Batch:
    """An interval for the CPU and each disk in each report but the first of a run."""
    _refuse_pdsh(chunk)
    state, lines, rates = deepcopy(state), banner.plain_lines(chunk), Rates(chunk)
    reports = Reports(rates, state.setdefault("reports", {}))
    tables = _Tables(reports, state.setdefault("tables", {}))
    numbers, texts = lines.numbers.tolist(), lines.text.to_pylist()
    for fresh, run in banner.runs(lines, state, rates):
        if fresh:
            tables.begin_run()
        found = [_STAMP.match(text) for text in texts[run]]
        moments = iter(
            banner.moments([match["stamp"] for match in found if match], chunk, state, rates, NAME)
        )
        for line, text, stamped in zip(numbers[run], texts[run], found, strict=True):
            if text.startswith("zzz "):
                rates.notes.add(_SAMPLED)
            if stamped:
                text = text[stamped.end() :]
                tables.stamp(next(moments), alone=not text.strip())
            if not (stamped and _STAMP.match(text)) and not text.startswith(_OSWATCHER):
                tables.take(line, text)
    return rates.batch(state, len(lines))


def _refuse_pdsh(chunk: Chunk) -> None:
    if any(_HOST_BEFORE_HEADER.match(line) and not _STAMP.match(line) for line in banner.head(chunk)):
        raise InputError(
            f"{chunk.path}: the lines begin with a host's name, as from pdsh, so the reports of several "
            "hosts may be mixed. Make a plain file for each host with: dshbak -f -d FOLDER < FILE"
        )


class _Tables:
    """Finds the reports and their rows in lines that have lost any stamp."""

    def __init__(self, reports: Reports, state: State) -> None:
        self._reports, self._state = reports, state
        if not state:
            self._reset()

    def begin_run(self) -> None:
        self._reports.begin_run()
        self._reset()

    def stamp(self, moment: int | None, alone: bool) -> None:
        """Keep the time for the next report. On a line of its own it also ends the one before."""
        self._state["moment"] = moment
        if not alone:
            self._state["prefixed"] = True
        elif not self._state["prefixed"]:
            self._state["seen"] = []

    def take(self, line: int, text: str) -> None:
        words, header = text.split(), self._state["header"]
        if not words:
            self._end_table()
        elif words[0] in (_CPU_LABEL, *_DISK_LABELS, *_OTHER_LABELS) or words[-1] in _DISK_LABELS:
            self._begin_table(words, _indent(text))
        elif header and header[0] in _OTHER_LABELS:
            return
        elif header and header[0] == _CPU_LABEL and len(words) == len(header) - 1 > 0:
            self._reports.add(tuple(header[1:]), None, words, line)
        elif not (header and header[0] != _CPU_LABEL and self._disk_row(line, words, text)):
            self._reports.reject(line, text)

    def _reset(self) -> None:
        self._state.update(header=[], seen=[], parts={}, moment=None, prefixed=False, name=None, whole=False)

    def _begin_table(self, header: list[str], indent: int) -> None:
        state = self._state
        if not state["seen"] or header[0] == _CPU_LABEL or header in state["seen"]:
            self._reports.begin(state["moment"])
            state.update(seen=[], parts={}, moment=None)
        state["seen"].append(header)
        state.update(header=header, indent=indent, name=None, whole=_is_last_part(header))

    def _end_table(self) -> None:
        if self._state["whole"]:
            self._reports.blank_line()

    def _disk_row(self, line: int, words: list[str], text: str) -> bool:
        state = self._state
        header, wrapped = state["header"], state["name"]
        name_first = header[0] in _DISK_LABELS
        state["name"] = None
        if len(words) == 1 and name_first and wrapped is None:  # a long name's values are on the next line
            state["name"] = words[0]
            return True
        if wrapped is not None and len(words) == len(header) - 1:
            name, words = wrapped, [wrapped, *words]
        elif name_first:
            name = " " * (_indent(text) > state["indent"]) + words[0]  # a group's row is indented
        else:
            name = " " * text.rstrip().endswith("  " + words[-1]) + words[-1]
        if len(words) != len(header):
            return False
        before, values = state["parts"].pop(name, ([], []))
        if state["whole"]:
            self._reports.add((*before, *header), name, values + words, line)
        else:
            state["parts"][name] = [before + header, values + words]
        return True


def _is_last_part(header: list[str]) -> bool:
    """-h and --pretty spread a disk's row over several tables."""
    return "%util" in header or "tps" in header


def _indent(text: str) -> int:
    return len(text) - len(text.lstrip())
