"""With -z, iostat and sar print no row for a disk that was idle. Zeros are put in for it."""

from collections.abc import Sequence

from oplaws.readers.linux.sysstat.rates import NO_LINE, Header, Rates
from oplaws.readers.protocol import State


class DiskRows:
    """Follows which disks have rows in successive tables."""

    def __init__(self, rates: Rates, state: State) -> None:
        """`state` is updated in place. It says `until` when each disk is accounted for."""
        self._rates, self._state = rates, state
        state.setdefault("until", {})

    def restart(self, moment: int) -> None:
        """Nothing is known of the time before this moment, so no zeros are put in for it."""
        self._state.update(since=moment, until={})

    def mark_unreadable(self, end: int) -> None:
        """A row of the table that ends then was unreadable, so a disk with no row may have been busy."""
        self._state.update(since=end, until=dict.fromkeys(self._state["until"], end))

    def seen(self, header: Header, names: Sequence[str], start: int, end: int) -> None:
        """These disks have rows. Zeros are put in for the time since each was last seen."""
        self._state["header"], until = header, self._state["until"]
        if self._state.get("blank") == end:
            self._state["spaced"] = True
        for name in names:
            if until.get(name) != start:
                self._idle(name, start)
            until[name] = end

    def blank_line(self, end: int) -> None:
        """It completes the table, unless the file has been seen to have blank lines inside its tables."""
        self._state["blank"] = end
        if not self._state.get("spaced"):
            self.close(end)

    def close(self, end: int) -> None:
        """A table that covers the time up to `end` is complete."""
        for name, until in self._state["until"].items():
            if until < end:
                self._idle(name, end)

    def _idle(self, name: str, end: int) -> None:
        start = self._state["until"].get(name, self._state.get("since", end))
        if start < end:
            header = tuple(self._state["header"])
            self._rates.add(header, NO_LINE, name, start, end, ["0"] * len(header))
            self._state["until"][name] = end
