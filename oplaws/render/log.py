"""A table of visits as a log file."""

import re
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from oplaws.errors import UsageError
from oplaws.files import replacing
from oplaws.render.spreadsheet import guarded

SUFFIXES = (".csv", ".csv.gz", ".parquet")
_ROWS_AT_ONCE = 250_000
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\s|\s$')


def check_log_path(path: Path) -> None:
    """Refuse a name that says no format, before the work of making the log."""
    if not path.name.lower().endswith(SUFFIXES):
        raise UsageError(f"{path}: the name does not say which format. End it with {', '.join(SUFFIXES)}.")


def write_log(visits: pa.Table, path: Path, time_unit: str) -> None:
    """Write the whole log or, if that fails, leave the path as it was. `time_unit` is `us` or `ns`."""
    with replacing(path) as partial, open(partial, "wb") as file:
        if path.suffix.lower() == ".parquet":
            parquet.write_table(visits, file, compression="zstd")
        else:
            with pa.output_stream(file, "gzip" if path.suffix.lower() == ".gz" else None) as stream:
                _write_csv(guarded(visits, "class", "device"), stream, time_unit)


def _write_csv(visits: pa.Table, stream: pa.NativeFile, time_unit: str) -> None:
    names = (name for column in ("class", "device") for name in visits[column].unique().to_pylist())
    quoting = "needed" if any(map(_NEEDS_QUOTES.search, names)) else "none"
    stream.write((",".join(visits.column_names) + "\n").encode())
    for batch in visits.to_batches(_ROWS_AT_ONCE):
        columns = [
            _iso(each, time_unit) if pa.types.is_timestamp(each.type) else each for each in batch.columns
        ]
        options = csv.WriteOptions(include_header=False, quoting_style=quoting)
        csv.write_csv(pa.record_batch(columns, visits.column_names), stream, options)


def _iso(times: pa.Array, unit: str) -> pa.Array:
    spaced = times.cast(pa.timestamp(unit)).cast(pa.string())
    return pc.binary_join_element_wise(pc.binary_replace_slice(spaced, 10, 11, "T"), "Z", "")
