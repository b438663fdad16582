"""Reading digits out of a column of text, with no loop over its rows.

The shape of a value is its text with every digit made a zero. A column has few shapes, so each can be
matched by a regular expression once, and its fields then read from all of its rows by position.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LONGEST_SHAPE = 80  # bytes
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass(frozen=True)
class Shape:
    """The values of a column that look alike."""

    match: re.Match[str]
    rows: np.ndarray | slice
    characters: np.ndarray  # one row of bytes for each value

    def text(self, group: str) -> str:
        """What a group matched, in lower case and with zeros for digits. Empty if it matched nothing."""
        return self.match.groupdict().get(group) or ""

    def integer(self, group: str, most_digits: int = 19) -> np.ndarray:
        """The number that the first digits of a group spell in each value; zero if it matched nothing."""
        total = np.zeros(len(self.characters), np.int64)
        places = [place for place, character in enumerate(self.text(group)) if character == "0"]
        for place in places[:most_digits]:
            total *= 10
            total += self.characters[:, self.match.start(group) + place] & 0x0F
        return total

    def billionths(self, group: str) -> np.ndarray:
        """The same, for digits that follow a decimal mark."""
        return self.integer(group, 9) * 10 ** max(9 - len(self.text(group)), 0)


def shapes(text: pa.Array, match: Callable[[str], re.Match[str] | None]) -> Iterator[Shape]:
    """The shapes that `match` accepts. It sees lower case, and a space for each byte of a no-break space."""
    if text.null_count:
        text = text.fill_null("")
    offsets, data = _buffers(text)
    zeroed = pa.py_buffer(data.tobytes().translate(_ZEROED))
    encoded = pc.dictionary_encode(pa.StringArray.from_buffers(len(text), pa.py_buffer(offsets), zeroed))
    codes = encoded.indices.to_numpy()
    order = np.argsort(codes, kind="stable") if len(encoded.dictionary) > 1 else None
    bounds = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    for code, shape in enumerate(encoded.dictionary.cast(pa.binary()).to_pylist()):
        if 0 < len(shape) <= LONGEST_SHAPE and (found := match(by_byte(shape))):
            if order is None:
                yield Shape(found, slice(None), data.reshape(-1, len(shape)))
            else:
                rows = order[bounds[code] : bounds[code + 1]]
                yield Shape(found, rows, _buffers(text.take(rows))[1].reshape(-1, len(shape)))


def by_byte(text: bytes) -> str:
    """UTF-8 in lower case with one character for each byte, so that a match's positions are offsets."""
    return text.lower().replace(b"\xc2\xa0", b"  ").replace(b"\xe2\x80\xaf", b"   ").decode("latin-1")


def _buffers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer or bytes(4), np.int32)[text.offset : text.offset + len(text) + 1]
    return offsets - offsets[0], np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
