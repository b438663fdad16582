"""The one exception family. The command line prints any of these without a traceback and exits 2."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

TRACEBACK = "OPLAWS_TRACEBACK"  # the environment variable that asks for one


class OplawsError(Exception):
    """Something the user can put right. The message names the place, the cause and the way out."""


class UsageError(OplawsError, ValueError):
    """An option, an argument or a key of a model or pipeline file is wrong."""


class InputError(OplawsError):
    """A log cannot be read, or cannot answer the question asked of it."""


class StoreError(OplawsError):
    """A store cannot be opened or written."""


class UnstableError(OplawsError, ValueError):
    """Work arrives faster than it can be served, so the queue has no steady state."""


def described(error: BaseException) -> str:
    """Any failure as a message for the user."""
    if isinstance(error, OplawsError):
        return str(error)
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "The run was stopped before it finished."
    if isinstance(error, MemoryError):
        return "Out of memory. Choose a shorter period with --last, or --from and --to, or give fewer logs."
    if isinstance(error, OSError):
        text = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    else:
        text = (
            f"An unexpected error stopped oplaws ({type(error).__name__}: {error}). Unless the machine is "
            f"short of memory, this is a bug: run it again with {TRACEBACK}=1, and report what it prints."
        )
    return re.sub(r"://\S*@", "://", text)  # a library may quote a URL with its password


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists the first of them."""
    choices = sorted(known)
    if near := get_close_matches(word, choices, n=1):
        return f"Did you mean {near[0]!r}?"
    more = f" and {len(choices) - 12} more" if len(choices) > 12 else ""
    return f"Choose from: {', '.join(choices[:12])}{more}."
