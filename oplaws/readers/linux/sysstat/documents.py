"""The JSON that iostat and sadf write, read one report at a time.

Old versions wrote decimal commas, stray commas and no closing brackets, so the whole is often not JSON.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from oplaws.readers.linux.sysstat.rates import Machine, Rates
from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.parsing.lines import HEAD_BYTES
from oplaws.readers.protocol import Chunk

Report = dict[str, Any]

_OPENING = re.compile(rb'\s*\{\s*"sysstat"\s*:')
_SADF = re.compile(rb'"file-date"|"timestamp"\s*:\s*\{')
_STATISTICS = re.compile(r'"statistics"\s*:\s*\[')
_HOST = re.compile(r'"nodename"\s*:\s*"([^"]+)"')
_CORES = re.compile(r'"number-of-cpus"\s*:\s*"?(\d{1,6})')
_DECIMAL_COMMA = re.compile(r'(": \d+),(?=\d)')
_NEXT_REPORT = re.compile(r"[\s,]*(?=\{)")
_END = re.compile(r"[\s,]*(\]|\Z)")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def written_by(head: Chunk) -> str | None:
    """`iostat`, `sadf` or neither."""
    if not _OPENING.match(head.data):
        return None
    return "sadf" if _SADF.search(head.data, 0, HEAD_BYTES) else "iostat"


def runs(chunk: Chunk, rates: Rates) -> Iterator[list[Report]]:
    """The reports of each run in a file, with numbers as text. `rates` is told the machine before each."""
    check_nesting(chunk.data, chunk.path)
    text = _SURROGATE.sub("?", _DECIMAL_COMMA.sub(r"\1.", chunk.data.decode()))
    at = 0
    while opening := _STATISTICS.search(text, at):
        before = text[at : opening.start()].rpartition("{")[2]
        reports, at = _reports(text, opening.end())
        keys = before + text[at : text.find("}", at) + 1].partition("{")[0]  # the host's, in whatever order
        host, cores = _HOST.search(keys), _CORES.search(keys)
        rates.machine = Machine(host[1] if host else None, int(cores[1]) if cores else None)
        if not _END.match(text, at):
            reason = "the JSON is cut short or damaged, and the rest of this run is lost"
            rates.reject(text.count("\n", 0, at) + 1, reason, " ".join(text[at : at + 200].split()))
        yield reports


def rows(table: object, *name_keys: str) -> Iterator[tuple[tuple[str, ...], str, list[str]]]:
    """The header, the name and the values of each object in a list."""
    for row in table if isinstance(table, list) else []:
        if row and isinstance(row, dict):
            name = next((str(row[key]) for key in name_keys if key in row), "")
            yield tuple(row), name, list(map(str, row.values()))


def _reports(text: str, at: int) -> tuple[list[Report], int]:
    reports = []
    while gap := _NEXT_REPORT.match(text, at):
        try:
            report, end = _DECODER.raw_decode(text, gap.end())
        except (ValueError, RecursionError):
            break
        if "sysstat" in report:  # the run was killed, and another was appended
            break
        reports += [report] if report else []
        at = end
    return reports, at
