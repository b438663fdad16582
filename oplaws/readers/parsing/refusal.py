"""Refusing a file for something that it lacks, once it is sure that no more of it follows."""

from oplaws.errors import InputError
from oplaws.readers.protocol import Batch, Chunk, State


class NotALogError(InputError):
    """A file is of no kind that can be read, as opposed to a log with a fault in it."""


def refuse_at_end(chunk: Chunk, state: State, why: str) -> Batch:
    """Raise if the chunk is the last. Otherwise hold all of it back, with the state as it stood before."""
    if chunk.final:
        raise InputError(f"{chunk.path}: {why}")
    return Batch(state=state, held_back=len(chunk.data))
