"""What is new in one log: read and staged, but not yet in the manifest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from oplaws.readers.parsing import input_bounds
from oplaws.readers.protocol import Batch
from oplaws.store import rejects
from oplaws.store.location import Location
from oplaws.store.logs import Log, ReadSummary
from oplaws.store.parts import REJECTS_TABLE, Part, since, stamped, write_parts
from oplaws.store.reading import Opened, Reading
from oplaws.workers import Workers


@dataclass(frozen=True)
class Increment:
    """All that followed a log's checkpoint. It takes the place of the log's former tail."""

    log: Log  # as it stands with the increment
    parts: list[Part]
    tally: ReadSummary


def stage(
    opened: Opened, old: Log, horizon: int | None, staging: Location, workers: Workers, live: bool
) -> Increment:
    """Read a log from its checkpoint into parts, leaving out the records that have expired."""
    reading, settled = Reading(opened, old, workers), ReadSummary()

    def tables(batch: Batch) -> Iterator[tuple[str, pa.Table]]:
        yield from (
            (name, stamped(since(name, rows, horizon), old.key)) for name, rows in batch.tables.items()
        )
        if batch.rejects.num_rows:
            yield REJECTS_TABLE, rejects.stored(batch.rejects, opened.name)

    def settled_tables() -> Iterator[tuple[str, pa.Table]]:
        nonlocal settled
        for batch in reading.settled():
            settled += ReadSummary.of(batch)
            input_bounds.check_devices(len(settled.facts.devices), opened.name)
            yield from tables(batch)

    parts = write_parts(settled_tables(), staging, workers)
    last, pending = reading.tail(live)
    parts += [replace(p, tails={old.key: p.rows}) for p in write_parts(tables(last), staging, workers)]
    log = replace(
        old,
        name=opened.name,
        content=reading.fingerprint,
        checkpoint=reading.checkpoint,
        settled=old.settled + settled,
        tail=ReadSummary.of(last, pending),
    )
    parts = [part.dated(log.whole.last) if part.table == REJECTS_TABLE else part for part in parts]
    return Increment(log, parts, settled + log.tail)
