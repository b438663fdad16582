"""The reports of iostat, each of which covers the time since the one before it."""

from collections.abc import Sequence

from oplaws.readers.linux.sysstat.idle_disks import DiskRows
from oplaws.readers.linux.sysstat.rates import ALL_CORES, NO_LINE, Header, Rates
from oplaws.readers.protocol import State
from oplaws.units import NANOSECONDS

# A step between stamps that is this many times the last interval is a hole in the log, not an interval.
GAP_FACTOR = 10

_SINCE_BOOT = (
    "iostat's first report is left out of each run, as it covers the whole time since boot unless -y was "
    "given. A run needs two reports or more, as from: iostat -xt 10"
)
_NO_BANNER = (
    "The iostat log has no banner, so its first report is taken to be as long as its second. "
    "If it is the one that covers the time since boot, delete it."
)
_NO_TIMES = (
    "The iostat log has no times, so each report is taken to last a second: rates and utilization are "
    "right, but counts and busy times may not be. Run iostat with -t."
)
_GAP = "The times of iostat's reports jump. The report after a jump is taken to be as long as the one before."


class Reports:
    """Gives the rows of each report its interval."""

    def __init__(self, rates: Rates, state: State) -> None:
        """`state` is updated in place."""
        self._rates, self._state = rates, state
        self._disks = DiskRows(rates, state)

    def begin_run(self) -> None:
        """iostat was started, so the next report is its first."""
        self._state.update(since_boot=True, opened=False, span=None, waiting=None)

    def begin(self, moment: int | None) -> None:
        """A report opens, with the stamp of its end if it has one."""
        self.close()
        state = self._state
        if not state.get("opened"):
            # With no banner, the rows of the first report wait for the second to tell their length.
            waiting: list[object] | None = None if state.get("since_boot") else []
            state.update(opened=True, span=None, last=moment, length=None, waiting=waiting)
            self._rates.notes.add(_SINCE_BOOT if waiting is None else _NO_BANNER)
            return
        span = self._span(moment)
        if span and state["waiting"] is not None:
            self._release(2 * span[0] - span[1], span[0])
        if span and span[0] != state.get("covered"):
            self._disks.restart(span[0])
        state.update(
            span=span, last=state["last"] if moment is None else moment, waiting=None, since_boot=False
        )
        if span:
            state.update(covered=span[1], length=span[1] - span[0])

    def add(self, header: Header, name: str | None, values: Sequence[str], line: int) -> None:
        """Take a row of the open report. The CPU's has no name."""
        if self._state["waiting"] is not None:
            self._state["waiting"].append([list(header), name, list(values)])
        elif self._state["span"]:
            self._put(header, name, values, line, *self._state["span"])
        elif not self._state["since_boot"]:
            self._rates.reject(line, "the report's interval is unknown", " ".join([name or "", *values]))

    def reject(self, line: int, text: str) -> None:
        """Account for a line of the open report that cannot be read."""
        self._rates.reject(line, "the line does not fit the iostat header above it", text)
        if self._state.get("span"):
            self._disks.mark_unreadable(self._state["span"][1])

    def blank_line(self) -> None:
        """A line that usually ends the disks' table."""
        if self._state.get("span"):
            self._disks.blank_line(self._state["span"][1])

    def close(self) -> None:
        """The open report has no more rows of disks."""
        if self._state.get("span"):
            self._disks.close(self._state["span"][1])

    def _span(self, moment: int | None) -> list[int] | None:
        last, length = self._state["last"], self._state["length"]
        if moment is None and last is None:
            self._rates.notes.add(_NO_TIMES)
            self._rates.clocks.add("none")
            start = self._state.get("covered", 0 if self._state["waiting"] is None else NANOSECONDS)
            return [start, start + NANOSECONDS]
        if moment is None or last is None:
            return None
        if last < moment and not (length and moment - last > GAP_FACTOR * length):
            return [last, moment]
        self._rates.notes.add(_GAP)
        return [moment - length, moment] if length else None

    def _release(self, start: int, end: int) -> None:
        self._disks.restart(start)
        for header, name, values in self._state["waiting"]:
            self._put(tuple(header), name, values, NO_LINE, start, end)
        self._state["covered"] = end

    def _put(
        self,
        header: Header,
        name: str | None,
        values: Sequence[str],
        line: int,
        start: int,
        end: int,
    ) -> None:
        if name is not None:
            self._disks.seen(header, (name,), start, end)
        self._rates.add(header, line, ALL_CORES if name is None else name, start, end, values)
