"""Noticing that a file of the store is lost or damaged, at a cost that does not grow with the store."""

import random
import zlib
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow.fs import FileInfo

from oplaws.store.location import Location
from oplaws.store.manifest import MANIFEST, Loss, Manifest
from oplaws.store.parts import Part

SCRUBBED_BYTES = 16 << 20  # of files that look untouched, chosen afresh by each run


def set_aside_damaged(manifest: Manifest, root: Location) -> list[Part]:
    """Take the parts that cannot be trusted out of the manifest, and list them there as lost."""
    listed: dict[str, FileInfo] = {}
    for table in {part.table for part in manifest.parts}:
        listed |= (root / table).children()
    committed, budget, damaged = (root / MANIFEST).info().mtime_ns, SCRUBBED_BYTES, []
    for part in random.sample(manifest.parts, len(manifest.parts)):
        info = listed.get(part.location.base_name)
        if info is None or part.size not in (None, info.size):
            damaged.append(part)
            continue
        touched = None not in (committed, info.mtime_ns) and info.mtime_ns > committed
        if touched or budget > 0:
            budget -= 0 if touched else info.size
            damaged += [] if is_sound(part) else [part]
    names = {part.location.base_name for part in damaged}
    manifest.parts = [part for part in manifest.parts if part.location.base_name not in names]
    for part in damaged:
        loss = manifest.lost.get(part.table, Loss())
        manifest.lost[part.table] = replace(
            loss, parts=(*loss.parts, part), rows=loss.rows + part.rows, read=()
        )
    return damaged


def is_sound(part: Part) -> bool:
    """Whether its file is as it was written. A disk or a network that fails is an error, and no damage."""
    try:
        with part.location.open() as file:
            data = file.read()
    except FileNotFoundError:
        return False
    if part.checksum is not None:
        return zlib.crc32(data) == part.checksum
    try:  # version 1 kept a checksum only of each page
        table = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(use_threads=False)
    except (OSError, ValueError, pa.ArrowException):
        return False
    return table.num_rows == part.rows
