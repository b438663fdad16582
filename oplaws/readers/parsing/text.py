"""A file's content as UTF-8, however it was compressed and encoded.

What a file decodes to only ever gains a tail as the file grows, so an offset into it stays good.
"""

import codecs
import io
import logging
import re
from typing import BinaryIO

from oplaws.errors import InputError, UsageError
from oplaws.readers.parsing.compression import Peekable, decompressed
from oplaws.readers.parsing.refusal import NotALogError

SNIFFED_BYTES = 1 << 20
MOST_CONTROL_SHARE = 0.05  # of the bytes of text
_BLOCK = 1 << 22
_LONGEST_CHARACTER = 4

_TABLES = {"parquet": rb"PAR1[\x00-\x1f]", "xlsx": rb"PK\x03\x04.*(xl/|\[Content_Types\]|spreadsheet)"}
_REFUSED = {
    rb"\x96\xd5|\xd5\x96": "a binary sysstat file. Export it with: sadf -d FILE -- -u -P ALL -d -p",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as .xlsx or as CSV.",
    rb"PK\x03\x04|PK\x05\x06|7z\xbc\xaf|Rar!\x1a": "an archive, such as zip. Unpack it, and name the folder.",
    rb".{257}ustar[\x00 ]": "a tar archive. Unpack it, and name the folder.",
    rb"\x04\x22\x4d\x18": "compressed with lz4. Pipe it through lz4cat, or use gzip, bzip2, xz or zstd.",
    rb"SQLite format 3\x00": "an SQLite database. Export the table as CSV.",
    rb"\x00{4}[\x05-\x14]3\.\d\d\.\d": (
        "Gatling's binary log, which is not read. Give the server's access log for the same test."
    ),
    rb"\xd4\xc3\xb2\xa1|\x0a\x0d\x0d\x0a": "a packet capture. Give the server's access log.",
    rb"LPKSHHRH": "a systemd journal. Export it with: journalctl --file FILE -o cat",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNMARKED = {
    "utf-32-le": rb"([^\0]\0\0\0){4}",
    "utf-32-be": rb"(\0\0\0[^\0]){4}",
    "utf-16-le": rb"(..){0,32}([\t-~]\0){6}",
    "utf-16-be": rb"(..){0,32}(\0[\t-~]){6}",
}
_NOT_CONTROL = bytes(set(range(256)) - set(range(1, 32)) | set(b"\t\n\r\f\x1b"))
_STRAY = re.compile("[\udc80-\udcff]")  # how `surrogateescape` spells the bytes that are not UTF-8
_WESTERN = {chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Content:
    """A stream of valid UTF-8 with no byte-order mark and no NULs, or else of a binary table's own bytes."""

    binary: str | None  # "parquet" or "xlsx"
    compressed: bool
    _verbatim: bool  # each byte of the input gives one byte of the output
    _preamble: int  # bytes of the input that lie before the text

    def __init__(self, file: BinaryIO, path: str, encoding: str | None) -> None:
        self._file, self._path, self._encoding = file, path, encoding
        self._origin = file.tell() if file.seekable() else None
        self._warned = False
        self._open()

    def read(self, size: int = -1) -> bytes:
        """That many bytes, or fewer at the end."""
        data = self._output.read(size)
        self._position += len(data)
        return data

    def tell(self) -> int:
        """The offset of the next byte."""
        return self._position

    def seek(self, offset: int) -> None:
        """Go to an offset. Only uncompressed UTF-8 gets there without reading all that lies before it."""
        if self._origin is not None and self._verbatim and not self.compressed:
            self._position = max(offset - _LONGEST_CHARACTER, 0)
            self._file.seek(self._origin + self._preamble + self._position)
            self._input = Peekable(self._file.read)
            self._output = Peekable(self._input.read if self.binary else self._read_utf8)
        elif offset < self._position:
            self._file.seek(self._origin or 0)
            self._open()
        while self._position < offset and self.read(min(offset - self._position, _BLOCK)):
            pass

    def _open(self) -> None:
        self._input, self.compressed = decompressed(self._file, self._path)
        self._position = self._preamble = 0
        self._verbatim = True
        self.binary = _binary_table(self._input.peek(SNIFFED_BYTES), self._path)
        if self.binary:
            self._output = self._input
            return
        encoding = self._skip_preamble()
        head = self._input.peek(SNIFFED_BYTES)
        if not encoding.startswith(("utf-16", "utf-32")):
            _require_text(head, self._path)
        lone_returns = re.match(r"[^\r\n]*\r+[^\r\n]", head[: 1 << 16].decode(encoding, "replace"))
        self._verbatim = encoding == "utf-8" and not lone_returns and _is_clean(head)
        if not self._verbatim:
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            decoder = codecs.getincrementaldecoder(encoding)(errors)
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=bool(lone_returns))
        self._output = Peekable(self._read_utf8 if self._verbatim else self._transcode)

    def _skip_preamble(self) -> str:
        """Pass a byte-order mark, or the hole that copy-and-truncate rotation leaves. Gives the encoding."""
        head = self._input.peek(SNIFFED_BYTES)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                self._preamble = len(self._input.read(len(mark)))
                return encoding
        for encoding, pattern in _UNMARKED.items():
            if re.match(pattern, head, re.DOTALL):
                return encoding
        while hole := len(head) - len(head.lstrip(b"\0")):
            self._preamble += len(self._input.read(hole))
            head = self._input.peek(SNIFFED_BYTES)
        return _codec(self._encoding)

    def _read_utf8(self, size: int) -> bytes:
        data = self._input.read(size)
        if not data.isascii():
            ahead = self._input.peek(_LONGEST_CHARACTER - 1)
            data += self._input.read(len(ahead) - len(ahead.lstrip(bytes(range(0x80, 0xC0)))))
            at_end = not self._input.peek(1)  # where a character may be only partly written yet
            mended = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(data, not at_end)
            whole, data = data, mended.encode(errors="replace")
            if size > _LONGEST_CHARACTER and not whole.startswith(data):  # a seek may land in a character
                self._warn("some bytes are not UTF-8, and were read as '?'")
        return data.replace(b"\0", b" ") if b"\0" in data else data

    def _transcode(self, size: int) -> bytes:
        data, text = b"to come", ""
        while data and not text:
            data = self._input.read(min(size, _BLOCK))
            unfinished, _ = self._decoder.getstate()
            try:
                text = self._decoder.decode(data, not data and (self._warned or not unfinished))
            except UnicodeError as error:
                raise InputError(f"{self._path}: cannot be decoded ({error}). Check --encoding.") from None
            text = text.replace("\0", "")
        if not text.isascii() and _STRAY.search(text):
            self._warn("some bytes are not UTF-8, and were read as Windows-1252")
            text = _STRAY.sub(lambda stray: _WESTERN[stray[0]], text)
        return text.encode(errors="replace")

    def _warn(self, what: str) -> None:
        if not self._warned:
            self._warned = True
            logging.getLogger("oplaws").warning(
                "%s: %s. If names look wrong, give the code page with --encoding.", self._path, what
            )


def open_content(file: BinaryIO, path: str, encoding: str | None = None) -> Content:
    """The content of a file from where it stands. It need not be seekable, and is never closed.

    `encoding` is for text that does not show itself to be Unicode.
    """
    return Content(file, path, encoding)


def binary_kind(head: bytes) -> str | None:
    """The binary table format, if any, of a file that opens like this."""
    return next((kind for kind, magic in _TABLES.items() if re.match(magic, head[:4096], re.DOTALL)), None)


def _binary_table(head: bytes, path: str) -> str | None:
    if kind := binary_kind(head):
        return kind
    for magic, what in _REFUSED.items():
        if re.match(magic, head, re.DOTALL):
            raise NotALogError(f"{path}: this is {what}")
    return None


def _require_text(head: bytes, path: str) -> None:
    sample = head[: 1 << 16].replace(b"\0", b"")
    if len(sample.translate(None, _NOT_CONTROL)) > MOST_CONTROL_SHARE * len(sample):
        raise NotALogError(f"{path}: this is binary data, not a log. Export it as text, CSV or Parquet.")


def _is_clean(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return b"\0" not in head


def _codec(encoding: str | None) -> str:
    name = codecs.lookup(encoding or "utf-8").name
    try:
        b"a".decode(name, "replace")
    except (LookupError, UnicodeError):
        raise UsageError(f"--encoding: {encoding!r} is not a text encoding. Try cp1252 or utf-16.") from None
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)
