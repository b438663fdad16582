"""The class of an SQL statement, and what a log of slow ones leaves out.

A class is the statement with each literal as `?`. Literals may be personal data or passwords, so none is
stored, not even in the text of a rejected entry.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.lines import Lines, Rejects, null_if_empty
from oplaws.readers.parsing.routes import LONGEST_ROUTE
from oplaws.units import duration

LEAST_THRESHOLD = 1e-3  # seconds; a log of every statement has quicker ones, if only COMMIT
SURE_THRESHOLD = 0.1  # seconds
ENOUGH = 100  # statements, to see whether the quickest of them begin at a round number

_NUMBER = r"\b0[xXbB]\w+|\b\d+(?:\.\d*)?(?:[eE][-+]?\d+)?\b|\B\.\d+|(?i:\b(?:true|false)\b)"
_COMMENT = r"(/\*)(?:.*?\*/|.*)"


def _quoted(quote: str, backslashes: bool) -> str:
    """A string runs to the end of a statement that was cut short."""
    inside = rf"[^{quote}\\]|\\.?" if backslashes else f"[^{quote}]"
    return f"{quote}(?:{inside}|{quote}{quote})*(?:{quote}|$)"


# One pass from the left, so that a quote in a comment or a dash in a string is not misread. The three groups
# keep what marks a quoted name or a comment.
POSTGRES = "|".join(
    [
        r'(?s)("[^"]*")',
        _COMMENT,
        r"(--)[^\n]*",
        r"\b[eE]" + _quoted("'", backslashes=True),
        r"(?:\b[bBxXnN]|\b[uU]&)?" + _quoted("'", backslashes=False),
        r"\$\$(?:.*?\$\$|.*)|\B\$[A-Za-z_]\w*\$(?:.*\$[A-Za-z_]\w*\$|.*)|\$\d+",
        _NUMBER,
    ]
)
MYSQL = "|".join(
    [
        r"(?s)(`[^`]*`)",
        _COMMENT,
        r"(--\s|#)[^\n]*",
        r"(?:\b[bBxXnN]|\b_\w+)?" + _quoted("'", backslashes=True),
        _quoted('"', backslashes=True),
        _NUMBER,
    ]
)
_TIDYING = (
    (r"(?:/\*|--\s?|#)\x01", " "),
    (r"([\"`])\x01", r"\1"),
    (r"\x01", "?"),
    (r"\s+", " "),
    (r"([=<>(,+*/\[] ?|\b(?i:and|or|between|select|then|else) )[-+]\?", r"\1?"),
    (r"([(\[]) ?(?:\?|(?i:null))(?: ?, ?(?:\?|(?i:null)))* ?([)\]])", r"\1?\2"),  # a list of any length
    (r"\(\?\)(?: ?, ?\(\?\))+", "(?)"),  # and any number of rows
    (r"^ |[ ;]+$", ""),
)


def folded(statements: pa.Array, dialect: str) -> pa.Array:
    """`SELECT * FROM t WHERE id IN (?)` for `SELECT * FROM t WHERE id IN (1, 2);`."""
    distinct = pc.replace_substring_regex(statements, dialect, "\\1\\2\\3\x01").dictionary_encode()
    names = distinct.dictionary
    for pattern, replacement in _TIDYING:
        names = pc.replace_substring_regex(names, pattern, replacement)
    names = pc.utf8_slice_codeunits(names, 0, LONGEST_ROUTE)
    return null_if_empty(names).take(distinct.indices)


def rejects_without_text(entries: Lines) -> Rejects:
    """Rejects that keep no text of their entries."""
    return Rejects(Lines(pa.repeat("(not shown, as it may hold literals)", len(entries)), entries.numbers))


def threshold_note(seconds: np.ndarray, setting: str) -> tuple[str, ...]:
    """A note, if the quickest statement is so slow that a threshold must have hidden the others."""
    if not len(seconds) or not _is_cut(np.sort(seconds)):
        return ()
    return (
        f"No statement took less than {duration(float(seconds.min()))}, so the log probably has only "
        "the statements above a threshold. Throughput and utilization are then far too low, and response "
        f"times too high. To log every statement, set {setting} = 0.",
    )


def _is_cut(seconds: np.ndarray) -> bool:
    """From sorted durations. A threshold is a round number, such as 5, 25 or 200, just below the least."""
    least = seconds[0]
    if not LEAST_THRESHOLD <= least < SURE_THRESHOLD or len(seconds) < ENOUGH:
        return bool(least >= LEAST_THRESHOLD)
    step = max(10 ** np.floor(np.log10(least)) / 2, LEAST_THRESHOLD)
    return bool((least + 1e-9) % step <= seconds[ENOUGH // 10] - least + 2e-9)
