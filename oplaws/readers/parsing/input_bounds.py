"""Bounds on input, far above real use, so that a wrong or hostile file is refused quickly."""

import re

import numpy as np

from oplaws.errors import InputError

LONGEST_LINE = 64 << 20  # bytes; a trace exporter writes a whole batch on one line
LARGEST_DOCUMENT = 1 << 30  # bytes of a file that can only be read whole
DEEPEST_JSON = 200
MOST_DEVICES = 10_000
MOST_CLASSES = 10_000
MOST_CELLS = 50_000_000  # in a sheet of a workbook, the empty ones too

_NESTING_BYTES = 1 << 23  # looked at together, up to the end of a line
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n'))
_ESCAPE = re.compile(rb'\\[\\"]')


def check_line(length: int, path: str, line: int) -> None:
    """Refuse a line of more than LONGEST_LINE bytes."""
    if length > LONGEST_LINE:
        raise InputError(
            f"{path}, line {line}: the line is longer than the limit of {LONGEST_LINE >> 20} MiB. "
            "Check that this is a log with one record on each line."
        )


def check_document(size: int, path: str) -> None:
    """Refuse more than LARGEST_DOCUMENT bytes in a format that cannot be read in pieces."""
    if size > LARGEST_DOCUMENT:
        raise InputError(
            f"{path}: this format is read whole, and the file is over the limit of "
            f"{LARGEST_DOCUMENT >> 20:,} MiB. Export it as several smaller files."
        )


def check_devices(count: int, path: str) -> None:
    """Refuse more than MOST_DEVICES devices."""
    if count > MOST_DEVICES:
        raise InputError(
            f"{path}: {count:,} devices are more than the limit of {MOST_DEVICES:,}. If the device column "
            "holds ids, name another with --column device=HEADER, or none with --column device=-."
        )


def check_classes(count: int, path: str) -> None:
    """Refuse more than MOST_CLASSES classes of job."""
    if count > MOST_CLASSES:
        raise InputError(
            f"{path}: {count:,} classes are more than the limit of {MOST_CLASSES:,}. If the class column "
            "holds ids, name another with --column class=HEADER, or none with --column class=-."
        )


def check_cells(count: int, path: str) -> None:
    """Refuse a sheet of more than MOST_CELLS cells."""
    if count > MOST_CELLS:
        raise InputError(
            f"{path}: a sheet spans {count:,} cells, more than the limit of {MOST_CELLS:,}. "
            "Clear any stray cells far from the table, or save it as CSV."
        )


def check_nesting(data: bytes, path: str) -> None:
    """Refuse JSON, or JSON Lines, nested deeper than DEEPEST_JSON. Parsers recurse, and would overflow."""
    depth = highest = start = 0
    while start < len(data):
        end = data.find(b"\n", start + _NESTING_BYTES) + 1 or len(data)
        steps, newlines = _steps(data[start:end])
        # Lines cut short leave brackets open, so depth across lines counts only if it is closed again.
        depths = depth + np.cumsum(steps, dtype=np.int32)
        peaks = np.maximum(np.maximum.accumulate(depths), highest)
        deepest = max(_running_total(steps, newlines).max(initial=0), (peaks - depths).max(initial=0))
        depth, highest, start = depth + int(steps.sum()), int(peaks.max(initial=highest)), end
        if deepest <= DEEPEST_JSON:
            continue
        raise InputError(
            f"{path}: the JSON is nested deeper than the limit of {DEEPEST_JSON} levels. "
            "Check that this is a log."
        )


def _steps(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """For each mark of structure: its change in depth, and whether it is a newline."""
    plain = _ESCAPE.sub(b"", data) if b"\\" in data else data
    marks = np.frombuffer(plain.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
    quoted = _running_total(marks == ord('"'), marks == ord("\n")) & 1
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    steps[quoted == 1] = 0
    return steps, marks == ord("\n")


def _running_total(steps: np.ndarray, restart: np.ndarray) -> np.ndarray:
    total = np.cumsum(steps, dtype=np.int32)
    before = np.concatenate([np.zeros(1, np.int32), total[restart]])
    return total - before[np.cumsum(restart, dtype=np.int32)]
