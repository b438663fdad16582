"""Decompression, chosen by a file's first bytes and never by its name."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import pyarrow as pa

from oplaws.errors import InputError

MOST_LAYERS = 3  # a download may gzip a gzipped file
_MAGIC_BYTES = 10
_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file, mode="rb")),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda file: pa.CompressedInputStream(file, "zstd"),
    ),
}


class Peekable(io.BufferedIOBase):
    """A stream that can be looked into, whose reads fall short only at its end. Closing leaves it open."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self._ahead = b""

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        """The next bytes, which are left to be read."""
        if len(self._ahead) < size:
            self._ahead = self.read(size)
        return self._ahead[:size]

    def read(self, size: int | None = -1) -> bytes:
        wanted = size if size is not None and size >= 0 else 1 << 62
        parts = [self._ahead[:wanted]] if self._ahead else []
        missing = wanted - len(self._ahead)
        self._ahead = self._ahead[wanted:]
        while missing > 0 and (part := self._read(min(missing, 1 << 26))):
            if len(part) > missing:
                part, self._ahead = part[:missing], part[missing:]
            parts.append(part)
            missing -= len(part)
        return b"".join(parts)

    read1 = read


def decompressed(file: BinaryIO, path: str) -> tuple[Peekable, bool]:
    """What a file holds, and whether it was compressed."""
    stream = Peekable(file.read)
    for layer in range(MOST_LAYERS):
        magic = stream.peek(_MAGIC_BYTES)
        codec = next((name for name, (pattern, _) in _CODECS.items() if re.match(pattern, magic)), None)
        if codec is None:
            return stream, layer > 0
        stream = _expanded(stream, codec, path)
    return stream, True


def _expanded(stream: Peekable, codec: str, path: str) -> Peekable:
    archive = _CODECS[codec][1](stream)

    def read(size: int) -> bytes:
        try:
            return archive.read(size)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"{path}: the {codec} data is truncated or corrupt ({error}). If the file is still being "
                "written, try again when it is whole; otherwise copy it again."
            ) from None

    return Peekable(read)
