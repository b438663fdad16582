"""The rows of small increments, held until there are enough to be worth a Parquet file."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby

from oplaws.store import tails
from oplaws.store.increment import Increment
from oplaws.store.location import Location
from oplaws.store.parts import REJECTS_TABLE, Part, write_parts
from oplaws.units import DAY, NANOSECONDS
from oplaws.workers import Workers


class Unwritten:
    """What increments have left to write."""

    def __init__(self) -> None:
        self.rows = 0
        self.logs: dict[str, Increment] = {}  # by key

    def add(self, new: Increment) -> None:
        """Hold what an increment has not written itself."""
        if rows := sum(table.num_rows for _, table in (*new.settled_rows, *new.tail_rows)):
            self.rows += rows
            self.logs[new.log.key] = new

    def write(self, staging: Location, workers: Workers) -> list[Part]:
        """The parts that hold it all, in order of time. Nothing is left."""
        held = sorted(self.logs.values(), key=lambda new: new.log.whole.last or 0)
        self.rows, self.logs = 0, {}
        parts = list(_written(held, lambda name: name != REJECTS_TABLE, staging, workers))
        for _, of_a_day in groupby(held, key=lambda new: (new.log.whole.last or 0) // (DAY * NANOSECONDS)):
            last = (same := list(of_a_day))[-1].log.whole.last
            parts += [part.dated(last) for part in _written(same, REJECTS_TABLE.__eq__, staging, workers)]
        return parts


def _written(
    held: list[Increment], wanted: Callable[[str], bool], staging: Location, workers: Workers
) -> Iterator[Part]:
    yield from write_parts(
        (rows for new in held for rows in new.settled_rows if wanted(rows[0])), staging, workers
    )
    by_table: dict[str, list[tails.Tail]] = defaultdict(list)
    for new in held:
        for name, table in new.tail_rows:
            by_table[name].append((new.log.key, table))
    for name in filter(wanted, by_table):
        yield from tails.written(name, by_table[name], staging, workers)
