import bz2
import gzip
import io
import lzma
import random
import tarfile
import zipfile

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oplaws.errors import InputError, UsageError
from oplaws.readers.parsing import text
from oplaws.readers.parsing.text import open_content

TABLE = "device,arrival,completion\ncafé,0,1\nKüche €,1,2\n"
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


class Pipe(io.RawIOBase):
    """Cannot seek, and gives a few bytes at a time."""

    def __init__(self, data):
        self._data = io.BytesIO(data)

    def read(self, size=-1):
        return self._data.read(min(size, 7))


def decoded(data, encoding=None):
    return open_content(io.BytesIO(data), "log", encoding).read().decode()


@pytest.mark.parametrize("compress", COMPRESSORS.values(), ids=COMPRESSORS)
def test_archives_joined_end_to_end_are_read_whole_even_from_a_pipe(compress):
    content = open_content(Pipe(compress(b"one\n") + compress(b"two\n")), "-")
    assert (content.read(), content.compressed) == (b"one\ntwo\n", True)


@pytest.mark.parametrize("codec", COMPRESSORS)
def test_a_truncated_archive_is_refused_by_name(codec):
    archive = COMPRESSORS[codec](random.Random(1).randbytes(3000).hex().encode())
    with pytest.raises(InputError, match=f"log: the {codec} data is truncated or corrupt"):
        decoded(archive[:-20])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
)
def test_unicode_shows_its_own_encoding(encoding, caplog):
    assert decoded(TABLE.encode(encoding)) == TABLE
    assert not caplog.text


def test_other_bytes_are_taken_as_windows_1252_with_a_warning(caplog):
    assert decoded(TABLE.encode("cp1252")) == TABLE
    assert "--encoding" in caplog.text


def test_a_stated_code_page_is_used_unless_the_file_is_marked():
    assert decoded("касса\n".encode("cp1251"), "cp1251") == "касса\n"
    assert decoded("касса\n".encode("utf-8-sig"), "cp1251") == "касса\n"
    with pytest.raises(UsageError, match="not a text encoding"):
        decoded(b"a\n", "hex")


def test_lone_carriage_returns_end_lines():
    assert decoded(TABLE.replace("\n", "\r").encode()) == TABLE


def test_the_hole_left_by_copy_and_truncate_is_passed():
    assert decoded(bytes(3_000_000) + TABLE.encode()) == TABLE


def test_stray_bytes_far_into_a_log_keep_every_offset(caplog):
    clean = b"a line\n" * 200_000
    content = open_content(io.BytesIO(clean + b"b\xffd\x00\nend\n"), "log")
    content.seek(len(clean))
    assert content.read() == b"b?d \nend\n"
    assert "not UTF-8" in caplog.text


def test_seeking_in_plain_text_does_not_read_what_lies_between():
    class Counting(io.BytesIO):
        given = 0

        def read(self, size=-1):
            data = super().read(size)
            self.given += len(data)
            return data

    file = Counting(b"0123456789\n" * 1_000_000)
    content = open_content(file, "log")
    content.seek(11 * 999_999)
    assert content.read() == b"0123456789\n"
    assert file.given < 2 * text.SNIFFED_BYTES


@given(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), st.integers(12, 150), st.integers(1, 9))
def test_a_growing_file_only_gains_a_tail_and_offsets_hold(encoding, written, block):
    whole, expected = (TABLE * 3).encode(encoding), (TABLE * 3).encode()
    assert expected.startswith(decoded(whole[:written]).encode())
    content = open_content(io.BytesIO(whole), "log")
    assert b"".join(iter(lambda: content.read(block), b"")) == expected
    content.seek(written)
    assert content.read() == expected[written:]


def archive(kind):
    file = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(file, "w") as zipped:
            zipped.writestr("a.csv", TABLE)
    else:
        with tarfile.open(fileobj=file, mode="w:gz") as tar:
            tar.addfile(tarfile.TarInfo("a.csv"))
    return file.getvalue()


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (b"\x96\xd5\x75\x21" + bytes(100), "sadf -d"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as .xlsx"),
        (archive("zip"), "Unpack it"),
        (archive("tar"), "tar archive"),
        (random.Random(2).randbytes(5000), "binary data"),
    ],
    ids=["sysstat", "xls", "zip", "tar", "noise"],
)
def test_other_binary_files_are_refused_with_advice(data, advice):
    with pytest.raises(InputError, match=advice):
        decoded(data)
