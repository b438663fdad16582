"""PostgreSQL's three log destinations, as the same four columns."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.entries import Entries, entries_of
from oplaws.readers.parsing.json_fields import unescaped, values_of
from oplaws.readers.parsing.lines import Lines, head_lines, mask, matches
from oplaws.readers.protocol import Chunk

HEAD_LINES = 500

_DATE = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?(?: (?:[A-Z]{3,5}\b|[-+]\d\d(?::?\d\d)?))?"
_TIME = rf"(?:{_DATE}|\b\d{{10}}\.\d{{3}})"
_SEVERITY = "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG|DETAIL|HINT|CONTEXT|STATEMENT|QUERY|LOCATION"
_CELL = r'(?:"(?:[^"]|"")*"|[^,"]*),'
_CSV_OPENING = rf'^"?{_DATE}"?,'
_CSV = rf'{_CSV_OPENING}(?:{_CELL}){{10}}"?(?:{_SEVERITY})\d?"?,"?\w{{1,5}}"?,'
_OPENINGS = {
    "jsonlog": r'^\{"timestamp":.*"error_severity":',
    "csvlog": _CSV,
    "stderr": rf"{_TIME}.{{0,200}}?\bLOG:  \S|^.{{0,200}}?LOG:  duration: ",
}
_CSV_COLUMNS = (
    rf'^"?(?P<time>[^,"]*)"?,(?:{_CELL}){{2}}(?P<process>[^,]*),(?:{_CELL}){{7}}"?(?P<severity>\w+)"?,{_CELL}'
    r'(?:"(?P<quoted>(?:[^"]|"")*)|(?P<message>[^,]*))'
)
_JSON_KEYS = {"time": "timestamp", "process": "pid", "severity": "error_severity", "message": "message"}

Columns = dict[str, pa.Array]  # time, process, severity and message; null where an entry lacks them


def destination(head: Chunk) -> str | None:
    """The `log_destination` that wrote the first lines, if any did."""
    lines = [line[:2000] for line in head_lines(head, HEAD_LINES)]
    return next((name for name, like in _OPENINGS.items() if any(map(re.compile(like).search, lines))), None)


def columns_of(chunk: Chunk, written_by: str) -> tuple[Entries, Columns]:
    """The whole entries of a chunk, and their columns."""
    lines = Lines.of(chunk)
    if written_by == "jsonlog":
        whole = mask(pc.ends_with(lines.text, "}"))
        columns = {name: values_of(lines.text, key) for name, key in _JSON_KEYS.items()}
        columns["message"] = unescaped(pc.if_else(whole, columns["message"], None))
        return Entries(lines, len(lines), 0), columns
    if written_by == "csvlog":
        entries = entries_of(chunk, matches(lines.text, _CSV_OPENING))
        columns = _groups(entries.lines.text, _CSV_COLUMNS)
        quoted = pc.replace_substring(columns.pop("quoted"), '""', '"')
        return entries, columns | {"message": pc.binary_join_element_wise(quoted, columns["message"], "")}
    entries = entries_of(chunk, ~mask(pc.starts_with(lines.text, "\t")))  # as a statement's later lines do
    return entries, _after_prefix(entries.lines.text)


def _after_prefix(text: pa.Array) -> Columns:
    """Whatever `log_line_prefix` is, two spaces follow the severity. A regular expression would be slower."""
    halves = pc.split_pattern(pc.binary_join_element_wise(text, ":  ", ""), ":  ", max_splits=1)
    prefix, message = pc.list_element(halves, 0), pc.list_element(halves, 1)
    columns = _groups(prefix, f"(?P<time>{_TIME})")
    columns |= _groups(prefix, r"(?:\[|pid=)(?P<process>\d+)") | _groups(prefix, r"(?P<severity>[A-Z]+)$")
    return columns | {"message": pc.binary_slice(message.cast(pa.binary()), 0, -3).cast(pa.string())}


def _groups(text: pa.Array, pattern: str) -> Columns:
    found = pc.extract_regex(text, pattern)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))
