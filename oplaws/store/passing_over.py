"""Files that give nothing and are no error, such as the other things in a folder of logs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from oplaws.errors import InputError
from oplaws.readers.parsing.refusal import NotALogError
from oplaws.store.discovery import File
from oplaws.store.ingested import PassedOver


class PassOver(InputError):
    """A file gives nothing, which is an error only if no other gives anything."""

    def __init__(self, name: str, reason: str, warn: bool) -> None:
        super().__init__(f"{name}: {reason}")
        self.file, self.warn = PassedOver(name, reason), warn


@contextmanager
def passing_over_other_kinds(file: File) -> Iterator[None]:
    """A folder holds more than logs, so a file of another kind is an error only if it was asked for."""
    try:
        yield
    except NotALogError as error:
        if file.named and not file.plainly_not_a_log:
            raise
        reason = str(error).removeprefix(f"{file.location.name}: ")
        raise PassOver(file.location.name, reason, warn=file.may_be_a_log) from None


@contextmanager
def unless_truncated(name: str, intact: Callable[[], bool]) -> Iterator[None]:
    """Discard a reading, or its error, where copy-and-truncate rotation has put another log in the file."""
    try:
        yield
    except InputError:
        if intact():
            raise
    else:
        if intact():
            return
    raise PassOver(name, "it was rotated while it was being read. The next run reads its copy.", warn=True)
