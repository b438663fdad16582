"""Walking through a large JSON text, so that only one small value at a time becomes Python objects."""

import json
import re
from collections.abc import Iterator
from copy import copy
from typing import Any

from oplaws.errors import InputError
from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.parsing.json_values import DECODER
from oplaws.readers.protocol import Chunk

_NEXT = re.compile(r"\s*(.?)", re.S)
_OBJECTS = re.compile(r"\[\s*\{")
_WIDE = re.compile(rb"[\xc4-\xf7][\x80-\xf7]*")  # from a character beyond Latin-1 to the next in ASCII


class Cursor:
    """A place in a file's JSON. At each step of an iterator, the caller must use up one value."""

    def __init__(self, chunk: Chunk, cure: str, decoder: json.JSONDecoder = DECODER) -> None:
        """`cure` ends the message about a damaged file."""
        check_nesting(chunk.data, chunk.path)
        self._text, self._at = _narrow(chunk.data), 0
        self._path, self._cure, self._decoder = chunk.path, cure, decoder

    def peek(self) -> str:
        """The first character of the next value, or nothing at the end."""
        found = _NEXT.match(self._text, self._at)
        assert found
        self._at = found.start(1)
        return found[1]

    def comes_next(self, pattern: re.Pattern[str]) -> bool:
        """Whether the next value begins like this."""
        return bool(self.peek() and pattern.match(self._text, self._at))

    def value(self) -> Any:
        """The next value whole. By default its numbers are text."""
        self.peek()
        try:
            value, self._at = self._decoder.raw_decode(self._text, self._at)
        except (json.JSONDecodeError, RecursionError) as error:
            raise self._damaged(error) from None
        return value

    def documents(self) -> Iterator[None]:
        """Stop at each of the values that a file holds one after another, or in outer arrays."""
        while self.peek():
            yield from self._flattened()

    def items(self) -> Iterator[None]:
        """Stop at each item of the array that comes next."""
        return self._between("[", "]")

    def keys(self) -> Iterator[str]:
        """Stop at each value of the object that comes next, and give its key."""
        for _ in self._between("{", "}"):
            key = self.value()
            self._take(":")
            yield str(key)

    def objects(self) -> "Objects | None":
        """Pass over the array of objects that comes next, to be read later. None if something else does."""
        if not self.comes_next(_OBJECTS):
            return None
        start = copy(self)
        return Objects(start, sum(1 for _ in self.values()))

    def values(self) -> Iterator[Any]:
        """Each item of the array that comes next, whole."""
        return (self.value() for _ in self.items())

    def _flattened(self) -> Iterator[None]:
        if self.peek() != "[":
            yield
            return
        for _ in self.items():
            yield from self._flattened()

    def _between(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() != closing:
            yield
            while self.peek() == ",":
                self._at += 1
                yield
        self._take(closing)

    def _take(self, mark: str) -> None:
        if self.peek() != mark:
            raise self._damaged(json.JSONDecodeError(f"Expecting {mark!r}", self._text, self._at))
        self._at += 1

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self._path}: the JSON is damaged or cut short ({error}). {self._cure}")


class Objects:
    """An array that stays as text, and is decoded an item at a time."""

    def __init__(self, start: Cursor, count: int) -> None:
        self._start, self._count = start, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return copy(self._start).values()


def _narrow(data: bytes) -> str:
    """The text with wide characters escaped. One emoji would make Python keep it all in four bytes each."""
    if not data.isascii():
        data = _WIDE.sub(lambda wide: json.dumps(wide[0].decode())[1:-1].encode(), data)
    return data.decode()
