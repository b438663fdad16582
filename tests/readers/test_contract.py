"""What every reader promises, checked on every file in fixtures/<the reader's NAME>/."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import random
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import pyarrow as pa
import pytest
from reading import FIXTURES, assembled, read_in_pieces

from oplaws.errors import OplawsError
from oplaws.options import ReadOptions
from oplaws.readers import registry
from oplaws.readers.parsing.text import binary_kind, open_content
from oplaws.readers.protocol import REJECTS, Chunk, Reader
from oplaws.records import SCHEMAS, TIME_COLUMNS

# These are tried last, as they take any table, or any line that opens like a common access log.
GENERAL = {"web", "csv", "jsonl"}
# A line of these may give several records: sadf -h, a disk that iostat -z leaves out, a batch of spans.
SEVERAL_TO_A_LINE = {"samples", "intervals", "spans"}
DAMAGED_COPIES = 12
JUNK = [*'\n\t ",;|:-./\\{}[]0é', "", "-1", "9" * 25, "1e999", "nan", "null", '"\\ud800"', "٣", "\n\n"]

SAVED_AS = {
    "CRLF": lambda data: data.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"),
    "a byte-order mark": lambda data: codecs.BOM_UTF8 + data,
    "UTF-16": lambda data: data.decode().encode("utf-16"),
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@dataclass(frozen=True)
class Fixture:
    reader: Reader
    name: str
    data: bytes
    options: ReadOptions

    @property
    def lines(self):
        return io.BytesIO(self.data).readlines()

    def read(self, *pieces):
        return read_in_pieces(self.reader, pieces or [self.data], self.options)


def decoded(data):
    return open_content(io.BytesIO(data), "test.log").read()


def fixtures_of(reader):
    for path in sorted((FIXTURES / reader.NAME).glob("*")):
        if not path.name.endswith(".options.json"):
            beside = path.with_name(f"{path.name}.options.json")
            options = ReadOptions(**json.loads(beside.read_text()) if beside.exists() else {})
            yield Fixture(reader, f"{reader.NAME}/{path.name}", decoded(path.read_bytes()), options)


READERS = list(registry.readers())
ALL = [fixture for reader in READERS for fixture in fixtures_of(reader)]
TEXTS = [fixture for fixture in ALL if not binary_kind(fixture.data)]
BY_LINE = [fixture for fixture in TEXTS if fixture.reader.LAYOUT != "document"]


def over(fixtures):
    return pytest.mark.parametrize("fixture", fixtures, ids=lambda fixture: fixture.name)


def content(batch):
    """The records in no particular order, and the account of the other lines."""
    tables = {name: sorted(map(repr, as_plain(table).to_pylist())) for name, table in batch.tables.items()}
    return tables, batch.rejects["line"].to_pylist(), batch.skipped


def as_plain(table):
    fields = [f.with_type(pa.int64()) if pa.types.is_timestamp(f.type) else f for f in table.schema]
    return table.cast(pa.schema(fields))


def check_shape(batch):
    assert batch.rejects.schema == REJECTS
    for name, table in batch.tables.items():
        assert table.schema == SCHEMAS[name]
        table.validate(full=True)
        first, last = (as_plain(table)[column].to_pylist() for column in TIME_COLUMNS[name])
        assert None not in first
        assert all(end is None or start <= end for start, end in zip(first, last, strict=True))
        if name != "samples":
            assert set(table["device"].to_pylist()) <= {device.name for device in batch.facts.devices}


def damaged(data, draw):
    for _ in range(draw.randint(1, 3)):
        at, other = sorted(draw.choices(range(len(data) + 1), k=2))
        junk = draw.choice(JUNK).encode()
        overwritten = data[:at] + junk + data[at + draw.randrange(8) :]
        data = draw.choice(
            [overwritten] * 4 + [data[:at], data[at:], data[:at] + data[other:], data[:other] + data[at:]]
        )
    return data


@pytest.mark.parametrize("reader", READERS, ids=lambda reader: reader.NAME)
def test_a_reader_has_a_fixture_and_is_found_by_its_name(reader):
    assert list(fixtures_of(reader)), f"add a small file to {FIXTURES / reader.NAME}"
    assert registry.by_name(reader.NAME) is reader
    assert reader.LAYOUT in ("lines", "stream", "document")


@over(ALL)
def test_a_file_is_recognised_by_its_content_and_by_no_other_special_reader(fixture):
    head = Chunk("test.log", fixture.data, replace(fixture.options, format=None))
    assert registry.choose(head) is fixture.reader
    assert {reader.NAME for reader in READERS if reader.recognises(head)} - GENERAL <= {fixture.reader.NAME}


@over(ALL)
def test_records_fit_the_schemas_and_the_facts_list_their_devices(fixture):
    batch = fixture.read()
    assert batch.records and assembled(batch).records
    check_shape(batch)
    check_shape(assembled(batch))


@over(BY_LINE)
def test_every_line_is_a_record_a_reject_or_skipped(fixture):
    batch = fixture.read()
    surplus = batch.records + len(batch.rejects) + batch.skipped - len(fixture.lines)
    assert surplus == 0 or (surplus > 0 and batch.tables.keys() & SEVERAL_TO_A_LINE)


@over(BY_LINE)
def test_a_stray_line_is_accounted_for_and_changes_no_record(fixture):
    clean, batch = fixture.read(), fixture.read(fixture.data + b"?! stray\n")
    assert content(batch)[0] == content(clean)[0]
    assert len(batch.rejects) + batch.skipped == len(clean.rejects) + clean.skipped + 1


@over(BY_LINE)
def test_the_records_are_the_same_wherever_the_chunks_are_cut(fixture):
    whole, lines = fixture.read(), fixture.lines
    # The first chunk of a `lines` reader settles what the file's opening lines say.
    first = 1 if fixture.reader.LAYOUT == "stream" else (len(lines) + 1) // 2
    every = range(first, len(lines))
    for cuts in (every, every[::3], every[len(every) // 2 :][:1], [len(lines)]):
        batch = fixture.read(*(b"".join(lines[a:b]) for a, b in pairwise([0, *cuts, len(lines)])))
        assert content(batch) == content(whole)
        assert batch.facts.clock == whole.facts.clock
        assert {(d.name, d.servers) for d in batch.facts.devices} == {
            (d.name, d.servers) for d in whole.facts.devices
        }


@over(TEXTS)
def test_the_records_are_the_same_however_the_file_was_saved(fixture):
    clean = content(fixture.read())
    for way, save in SAVED_AS.items():
        data = decoded(save(fixture.data))
        assert fixture.reader.recognises(Chunk("test.log", data, fixture.options)), way
        assert data == fixture.data or content(fixture.read(data)) == clean, way


@over(ALL)
def test_a_damaged_file_is_read_or_refused_and_never_a_crash(fixture):
    draw = random.Random(fixture.name)
    for _ in range(DAMAGED_COPIES):
        with suppress(OplawsError):
            data = decoded(damaged(fixture.data, draw))
            for reader in READERS:
                reader.recognises(Chunk("test.log", data, fixture.options))
            batch = fixture.read(data)
            check_shape(batch)
            check_shape(assembled(batch))
