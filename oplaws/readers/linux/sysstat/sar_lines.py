"""sar's lines, classified and split in columns. They are referred to by slices of the chunk."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise, starmap

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.linux.sysstat.columns import table_of
from oplaws.readers.linux.sysstat.rates import Header, Machine, Rates, Rows
from oplaws.readers.parsing.lines import Lines, mask, matches

STAMP = r"^\s*(?P<stamp>\d\d?[:.]\d\d[:.]\d\d(?: [AP]M| [ap]m)?|\d{10})(?P<rest>\s.*)"

_VALUE = r"\s\d+(?:[.,]\d+)?[%kMGTB]?(?:\s|$)"
_TOPOLOGY = r"CPU +CORE +SOCK +NODE"
_SUMMARY = r"^\s*(?:[^\d\s][^\d:：]{0,20}[:：]|$)"  # "Average:" in any language, or a blank line


class SarLines:
    """The lines of a chunk, and the intervals that have been found for its rows."""

    def __init__(self, lines: Lines, rates: Rates, placed: bool) -> None:
        """`placed` says that an earlier header had the columns of `mpstat -T`."""
        stamps, rest = pc.extract_regex(lines.text, STAMP).flatten()
        self._lines, self._rates, self._rest = lines, rates, pc.coalesce(rest, lines.text)
        if (topology := matches(self._rest, _TOPOLOGY)).any() or placed:
            self._rest = _without_topology(self._rest, topology)
        self.placed = placed or bool(topology.any())
        self._kinds = _kinds(self._rest, mask(stamps.is_valid()))
        self._stamps = np.asarray(pc.replace_substring(stamps.fill_null(""), ".", ":"))
        self._words = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(self._rest))
        self._widths = np.asarray(pc.list_value_length(self._words))
        self._columns: dict[int, list[str]] = {}
        self._kept: defaultdict[tuple[Machine, Header], list[int]] = defaultdict(list)

    def steps(self, run: slice) -> Iterator[tuple[str, str, int, slice]]:
        """The kind, stamp, width in words and place of each line, or of successive rows that share them."""
        kinds, stamps, widths = keys = self._kinds[run], self._stamps[run], self._widths[run]
        begins = kinds != "sample"
        begins[:1] = True
        for key in keys:
            begins[1:] |= key[1:] != key[:-1]
        edges = [*(np.flatnonzero(begins) + run.start).tolist(), run.stop]
        places = starmap(slice, pairwise(edges))
        return zip(kinds[begins].tolist(), stamps[begins], widths[begins].tolist(), places, strict=True)

    def header(self, line: slice) -> Header:
        """The words after a line's stamp."""
        return tuple(self._rest[line.start].as_py().split())

    def words(self, rows: slice, place: int) -> list[str]:
        """The word at one place in each row."""
        if place not in self._columns:
            padded = pc.list_slice(self._words, place, place + 1, return_fixed_size_list=True)
            self._columns[place] = padded.values.to_pylist()
        return self._columns[place][rows]

    def reject(self, rows: slice, reason: str, stamp: str = "") -> None:
        """Account for lines as they stand, or with this spelling of their stamp."""
        texts = (self._rest if stamp else self._lines.text)[rows].to_pylist()
        for line, text in zip(self._lines.numbers[rows].tolist(), texts, strict=True):
            self._rates.reject(line, reason, stamp + text)

    def keep(self, header: Header, rows: slice, start: int, end: int) -> None:
        """Note the interval of rows of the present machine."""
        self._kept[self._rates.machine, header] += rows.start, rows.stop - rows.start, start, end

    def add_kept(self) -> None:
        """Give the rates all the rows that were kept."""
        for (machine, header), kept in self._kept.items():
            first, count, start, end = np.reshape(kept, (-1, 4)).T
            places = np.arange(count.sum()) + np.repeat(first - (count.cumsum() - count), count)
            cells = self._words.take(places)
            names = pc.list_element(cells, header.index(table_of(header)))
            rows = Rows(self._lines.numbers[places], names, start.repeat(count), end.repeat(count), cells)
            self._rates.add_rows(machine, header, rows)


def _without_topology(text: pa.Array, headers: np.ndarray) -> pa.Array:
    """`mpstat -T` adds three columns of whole numbers, which are blank in the row `all`."""
    rows = pc.replace_substring_regex(text, r"^(\s+\d+)(?:\s+-?\d+){3}(\s)", r"\1\2")
    return pc.if_else(headers, pc.replace_substring_regex(text, _TOPOLOGY, "CPU"), rows)


def _kinds(text: pa.Array, stamped: np.ndarray) -> np.ndarray:
    """What each line is: the first of these that fits it, or else a row of a sample."""
    tests = {
        "end": ~stamped & matches(text, _SUMMARY),
        "stray": ~stamped,
        "restart": matches(text, "LINUX RESTART"),
        "comment": matches(text, " COM "),
        "header": ~matches(text, _VALUE),
    }
    return np.select(list(tests.values()), list(tests), "sample")
