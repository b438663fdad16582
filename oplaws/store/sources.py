"""Opening any mix of logs and stores as one dataset."""

import logging
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product

import pyarrow as pa
import pyarrow.parquet as pq

from oplaws.errors import InputError, UsageError
from oplaws.facts import Facts
from oplaws.options import Options
from oplaws.readers.parsing import input_bounds
from oplaws.records import INTERVALS
from oplaws.store import rejects
from oplaws.store.assemble.fragments import assembled
from oplaws.store.dataset import Dataset, Reject, RowGroup, SourceSummary
from oplaws.store.discovery import discover
from oplaws.store.hosts import with_unique_names
from oplaws.store.ingested import SHOWN_FILES
from oplaws.store.ingestion import Ingestion
from oplaws.store.location import Location
from oplaws.store.logs import Log, ReadSummary
from oplaws.store.manifest import Manifest, load
from oplaws.store.parts import Part, from_part, read_part, write_parts
from oplaws.store.repeats.removal import remove_repeats
from oplaws.store.repeats.rivals import origins
from oplaws.store.upkeep import unexpired
from oplaws.units import NANOSECONDS, count
from oplaws.workers import Workers

# How far outside the period a part can lie and still matter: for the other visits of a job or spans of a
# trace, or for the reading before. Events and snapshots have no such bound, and are all read.
MARGIN_SECONDS = {"visits": 3600, "spans": 3600, "intervals": 0, "readings": 2 * 86_400}


@contextmanager
def open_sources(sources: list[str], options: Options, workers: Workers) -> Iterator[Dataset]:
    """Logs are ingested into a temporary folder, beside what the stores hold, so nothing counts twice."""
    found = discover(sources)
    if found.errors:
        raise InputError("\n".join(found.errors))
    with _exit_on_termination(), tempfile.TemporaryDirectory(prefix="oplaws-") as folder:
        scratch = Location.of(folder)
        manifest = _combined(found.stores, scratch, workers)
        ingestion = Ingestion(manifest, scratch, workers, live=False)
        for error in ingestion.add_all([(f, options.read) for f in found.files], required=not found.stores):
            raise error
        logs = list(manifest.logs.values())
        if not logs:
            raise InputError(f"{', '.join(sources)}: there are no records. Add logs with oplaws ingest.")
        parts = [part for part in manifest.parts if _matters(part, options)]
        facts = Facts.merge(
            [*(log.whole.facts for log in logs), Facts(notes=(*ingestion.doubts, *_repeats_note(logs)))]
        )
        yield _dataset(parts, logs, facts, scratch, workers)


def _combined(stores: list[Location], scratch: Location, workers: Workers) -> Manifest:
    """One manifest for several stores, with each record once. No two may hold one and the same log."""
    whole = Manifest()
    for store in stores:
        manifest, before = load(store), whole.copy()
        logs = unexpired(manifest)
        for log, other in product(logs.values(), whole.logs.values()):
            if log.whole.first == other.whole.first and log.content.agrees(other.content):
                raise UsageError(
                    f"{store.name} and another of the stores both hold {log.name}, which would count "
                    "twice. Name only one of them, or ingest all the logs into one store."
                )
        whole.parts += manifest.parts
        whole.logs |= logs
        whole.files |= {path: seen for path, seen in manifest.files.items() if seen.log in logs}
        if before.logs:
            remove_repeats(whole, before, scratch, workers)
    return whole


def _matters(part: Part, options: Options) -> bool:
    if part.table not in MARGIN_SECONDS:
        return True
    margin = MARGIN_SECONDS[part.table] * NANOSECONDS
    start = None if options.start is None else options.start - margin
    return part.overlaps(start, None if options.end is None else options.end + margin)


def _dataset(
    parts: list[Part], logs: list[Log], facts: Facts, scratch: Location, workers: Workers
) -> Dataset:
    intervals = [INTERVALS.empty_table(), *(read_part(part) for part in parts if part.table == "intervals")]
    made = ReadSummary()

    def assembled_visits() -> Iterator[tuple[str, pa.Table]]:
        nonlocal made
        for batch in assembled(parts, facts, workers):
            made += ReadSummary.of(batch)
            intervals.extend(table for name, table in batch.tables.items() if name == "intervals")
            yield from ((name, table) for name, table in batch.tables.items() if name == "visits")

    visits = [part for part in parts if part.table == "visits"]
    visits += write_parts(assembled_visits(), scratch, workers)
    names = ", ".join(log.name for log in logs[:SHOWN_FILES])
    if made.counts.rejected:
        logging.getLogger("oplaws").warning(f"{names}: {rejects.described(made)}")
    table, facts = with_unique_names(pa.concat_tables(intervals), Facts.merge([facts, made.facts]))
    input_bounds.check_devices(len(facts.devices), names)
    origin = origins(logs)
    summaries = [_summary(log, origin[log.key]) for log in logs]
    # A fragment that fits no other is found only now, when it no longer belongs to one file.
    summaries[0] = replace(summaries[0], rejected=summaries[0].rejected + made.counts.rejected)
    examples = [Reject(log.name, *example) for log in logs for example in log.whole.examples]
    return Dataset(
        row_groups=tuple(group for part in visits for group in _row_groups(part)),
        intervals=table.unify_dictionaries().combine_chunks(),
        facts=facts,
        sources=tuple(summaries),
        rejects=(*examples, *(Reject(names, *example) for example in made.examples)),
    )


def _row_groups(part: Part) -> Iterator[RowGroup]:
    filesystem, path = part.location.filesystem, part.location.path
    footer: pq.FileMetaData = from_part(filesystem, path, lambda file: file.metadata)
    columns = [footer.schema.names.index(name) for name in ("arrival", "completion")]
    for index in range(footer.num_row_groups):
        group = footer.row_group(index)
        arrival, completion = (group.column(column).statistics for column in columns)
        last_completion = completion.max_raw if completion.has_min_max else None
        extents = (arrival.min_raw, arrival.max_raw, last_completion)
        yield RowGroup(filesystem, path, index, group.num_rows, *extents, completion.null_count > 0)


def _summary(log: Log, origin: str) -> SourceSummary:
    whole, counts = log.whole, log.whole.counts
    return SourceSummary(
        log.name,
        log.format,
        whole.kept,
        counts.rejected,
        counts.skipped + counts.pending,
        whole.first,
        whole.last,
        whole.facts.clock,
        tuple(device.name for device in whole.facts.devices),
        log.key,
        origin,
        log.options.host,
        whole.outliers,
        whole.span,
    )


def _repeats_note(logs: list[Log]) -> Iterator[str]:
    if repeating := [log for log in logs if log.whole.repeated]:
        records = count(sum(log.whole.repeated for log in repeating), "record")
        more = f" and {count(len(repeating) - 1, 'more file')}" if len(repeating) > 1 else ""
        yield (
            f"Counted once: {records} of {repeating[0].name}{more} that another log holds too, as an "
            "overlapping export or a copy does. Logs of different machines each need their own --host."
        )


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Have SIGTERM unwind the stack as Ctrl-C does, unless the program has its own plan for it."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
