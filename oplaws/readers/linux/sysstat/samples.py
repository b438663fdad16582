"""sadf's rows, each of which states its host, its length and its end."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.linux.sysstat.rates import ALL_CORES, Header, Machine, Rates, Rows
from oplaws.readers.parsing.lines import mask, numbers
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import Chunk, State
from oplaws.units import NANOSECONDS

LEADING = ("hostname", "interval", "timestamp")
LONGEST_INTERVAL = 366 * 86_400  # seconds


class Samples:
    """Takes sadf's tables one by one."""

    def __init__(self, chunk: Chunk, rates: Rates, state: State) -> None:
        """`state` is updated in place."""
        self._chunk, self._rates = chunk, rates
        self._times, self._cores = state.setdefault("times", {}), state.setdefault("cores", {})

    def add(self, header: Header, cells: pa.Array, lines: np.ndarray, cores: int | None = None) -> None:
        """Take rows that hold the LEADING columns and then the header's, of which the first names the row."""
        hosts, seconds, stamps, names = (pc.list_element(cells, place) for place in range(len(LEADING) + 1))
        times = parse_times(stamps, self._chunk, "timestamp", self._times.get(header[0]), unit="epoch")
        self._times[header[0]] = times.state  # each table goes through the day on its own
        self._rates.clocks.add(times.clock)
        length = numbers(seconds, decimal_comma=True)
        timed = times.known & (length > 0) & (length < LONGEST_INTERVAL)
        for row in np.flatnonzero(~timed):
            text = ";".join(cells[row].as_py())
            self._rates.reject(int(lines[row]), "the time or the interval cannot be read", text)
        start = times.nanoseconds - np.round(np.where(timed, length, 0) * NANOSECONDS).astype(np.int64)
        names = pc.if_else(pc.equal(names, "-1"), ALL_CORES, names)
        for host in hosts.filter(timed).unique().to_pylist():
            own = timed & mask(pc.equal(hosts, host))
            rows = Rows(lines[own], names.filter(own), start[own], times.nanoseconds[own], cells.filter(own))
            seen = self._count_cores(host, rows.names) if header[0] == "CPU" and not cores else None
            self._rates.add_rows(Machine(host or None, cores, seen), LEADING + header, rows)

    def _count_cores(self, host: str, names: pa.Array) -> int | None:
        """Where there are rows for all the cores together and for 0, 1 and so on, as from -P ALL."""
        seen = {name for name in names.unique().to_pylist() if name.isdecimal() or name == ALL_CORES}
        seen.update(self._cores.get(host, ()))
        self._cores[host] = sorted(seen)
        cores = len(seen) - 1
        return cores if cores > 0 and seen == {ALL_CORES, *map(str, range(cores))} else None
