"""What is new in one log: read and staged, but not yet in the manifest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import pyarrow as pa

from oplaws.readers.parsing import input_bounds
from oplaws.readers.protocol import Batch
from oplaws.store import rejects
from oplaws.store.location import Location
from oplaws.store.logs import Log, ReadSummary
from oplaws.store.outliers import with_outliers
from oplaws.store.parts import GROUP_ROWS, REJECTS_TABLE, Part, since, stamped, write_parts
from oplaws.store.reading import Opened, Reading
from oplaws.workers import Workers

FEW_ROWS = GROUP_ROWS  # so few wait to share a part with those of other logs

Named = tuple[str, pa.Table]


@dataclass(frozen=True)
class Increment:
    """All that followed a log's checkpoint. It takes the place of the log's former tail."""

    log: Log  # as it stands with the increment
    summary: ReadSummary
    parts: list[Part]
    settled_rows: list[Named]  # not written yet
    tail_rows: list[Named]

    @property
    def records(self) -> int:
        """Those that it gives the store."""
        sizes = [(name, table.num_rows) for name, table in (*self.settled_rows, *self.tail_rows)]
        sizes += [(part.table, part.rows) for part in self.parts]
        return sum(rows for name, rows in sizes if name != REJECTS_TABLE)


def stage(
    opened: Opened, old: Log, horizon: int | None, staging: Location, workers: Workers, live: bool
) -> Increment:
    """Read a log from its checkpoint, leaving out the records that have expired."""
    reading, settled = Reading(opened, old, workers), ReadSummary()

    def summary_of(batch: Batch, pending: int = 0) -> ReadSummary:
        own = ReadSummary.of(batch, pending)
        return with_outliers(own, batch, old.settled + settled, *reading.latest) if reading.latest else own

    def settled_tables() -> Iterator[Named]:
        nonlocal settled
        for batch in reading.settled():
            settled += summary_of(batch)
            input_bounds.check_devices(len(settled.facts.devices), opened.name)
            yield from stored_tables(batch, old.key, opened.name, horizon)

    tables, few, parts = settled_tables(), [], []
    for named in tables:
        few.append(named)
        if sum(table.num_rows for _, table in few) > FEW_ROWS:
            parts, few = write_parts(chain(few, tables), staging, workers), []
    last, pending = reading.tail(live)
    log = replace(
        old,
        name=opened.name,
        content=reading.fingerprint,
        checkpoint=reading.checkpoint,
        settled=old.settled + settled,
        tail=summary_of(last, pending),
    )
    parts = [part.dated(log.whole.last) if part.table == REJECTS_TABLE else part for part in parts]
    tail_rows = list(stored_tables(last, old.key, opened.name, horizon))
    return Increment(log, settled + log.tail, parts, few, tail_rows)


def stored_tables(batch: Batch, key: str, file: str, horizon: int | None) -> Iterator[Named]:
    """The rows of a batch as a store keeps them."""
    for name, rows in batch.tables.items():
        if (recent := since(name, rows, horizon)).num_rows:
            yield name, stamped(recent, key)
    if batch.rejects.num_rows:
        yield REJECTS_TABLE, rejects.stored(batch.rejects, file)
