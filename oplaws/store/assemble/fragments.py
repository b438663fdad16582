"""Fragments from every file and run, assembled into visits and intervals."""

from collections.abc import Iterator, Sequence
from importlib import import_module

import pyarrow as pa

from oplaws.facts import Facts
from oplaws.hashing import hash_rows
from oplaws.readers.protocol import Batch
from oplaws.store.parts import Part, read_part
from oplaws.store.spill import in_buckets
from oplaws.workers import Workers

FRAGMENTS = ("events", "readings", "spans", "snapshots")
BUCKET_ROWS = 500_000
_KEY = "key"


def assembled(parts: Sequence[Part], facts: Facts, workers: Workers) -> Iterator[Batch]:
    """What the fragments in these parts make, a bounded batch at a time."""
    for name in FRAGMENTS:
        if chosen := [part for part in parts if part.table == name]:
            yield from workers.map(_assemble, ((name, table, facts) for table in _buckets(name, chosen)))


def _buckets(name: str, parts: list[Part]) -> Iterator[pa.Table]:
    tables = map(read_part, parts)
    buckets = 1 + sum(part.rows for part in parts) // BUCKET_ROWS
    if buckets == 1:
        yield pa.concat_tables(tables)
        return
    key = list(import_module(f"oplaws.store.assemble.{name}").KEY)
    keyed = (table.append_column(_KEY, pa.array(hash_rows(table.select(key)))) for table in tables)
    for table in in_buckets(keyed, _KEY, buckets):
        yield table.drop_columns(_KEY)


def _assemble(task: tuple[str, pa.Table, Facts]) -> Batch:
    name, table, facts = task
    whole = table.unify_dictionaries().combine_chunks()
    return import_module(f"oplaws.store.assemble.{name}").assemble(whole, facts)
