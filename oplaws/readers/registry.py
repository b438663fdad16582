"""Every reader, and the choice of one for a file. A reader is imported only when it is tried."""

import re
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import cast

from oplaws.errors import UsageError, suggest
from oplaws.readers.parsing.lines import head_lines
from oplaws.readers.parsing.refusal import NotALogError
from oplaws.readers.parsing.text import binary_kind
from oplaws.readers.protocol import Chunk, Reader
from oplaws.units import printable

# In the order in which they are tried: a format comes before any looser one that might also claim its files.
MODULES = (
    "metrics.api_json",
    "metrics.exposition",
    "traces.otlp",
    "traces.otlp_document",
    "traces.jaeger",
    "load_tests.k6",
    "linux.iostat_json",
    "linux.sadf_json",
    "linux.sadf",
    "linux.iostat",
    "linux.sar",
    "linux.diskstats",
    "batch.sacct",
    "batch.swf",
    "load_tests.jmeter",
    "load_tests.pgbench",
    "web.haproxy",
    "web.w3c",
    "web.elb",
    "web.envoy",
    "web.traefik",
    "tables.json_table",
    "web.access_json",
    "web.access_log",
    "tables.jsonl",
    "tables.delimited",
    "tables.parquet",
    "tables.xlsx",
)

# Names for `--format` that stand for whichever of these readers recognises the file, or else for the last.
_FAMILIES = {
    "nginx": ("web.access_json", "web.access_log"),
    "apache": ("web.access_json", "web.access_log"),
    "istio": ("web.access_json", "web.envoy", "web.access_log"),
    "envoy": ("web.access_json", "web.envoy", "web.access_log"),
    "traefik": ("web.access_json", "web.traefik"),
    "caddy": ("web.access_json",),
    "iis": ("web.w3c",),
    "alb": ("web.elb",),
    "iostat": ("linux.iostat_json", "linux.iostat"),
    "sar": ("linux.sadf_json", "linux.sadf", "linux.sar"),
    "sadf": ("linux.sadf_json", "linux.sadf"),
    "otlp": ("traces.otlp_document", "traces.otlp"),
    "json": ("tables.json_table", "tables.jsonl"),
    "tsv": ("tables.delimited",),
}

# Files that hold what is wanted, in a shape that no reader takes.
_SADF = "sadf's output in a layout that is not read. Export it with: sadf -d FILE -- -u -P ALL -d -p"
_NEAR_MISSES = {
    rb'"localEndpoint"\s*:': "a list of Zipkin spans. Export the traces as OTLP or Jaeger JSON.",
    rb"^\s*\[\s*\{": "a JSON array in which no key names a time. Name its keys with --column ROLE=KEY.",
    rb"^\d[\d_+]*\|.*\d-\d\dT\d\d:": (
        "like sacct's output with no header. Give --format sacct, and its list of columns as --log-format."
    ),
    rb"(?m)^\S+\t\d+\t[-\d: ]+(UTC)?\t\S+\t[%a-z]\S*\t[\d.,]+\r?$": _SADF,  # -p, the default
    rb"(?m)^\d\d:\d\d:\d\d( UTC)?; [\w%/-]+; -?\d+; ": _SADF,  # -r
    rb"<!DOCTYPE sysstat": _SADF,  # -x
}
_OPENING_BYTES = 1024
_SHOWN_CHARACTERS = 80


def readers(modules: Sequence[str] = MODULES) -> Iterator[Reader]:
    """The readers in the order in which they are tried."""
    for module in modules:
        yield cast(Reader, import_module(f"oplaws.readers.{module}"))


def by_name(name: str) -> Reader:
    """The reader with this NAME."""
    for reader in readers():
        if name == reader.NAME:
            return reader
    known = {reader.NAME for reader in readers()} | _FAMILIES.keys()
    raise UsageError(f"--format: {name!r} is not known. {suggest(name, known)}")


def choose(head: Chunk) -> Reader:
    """The reader of a binary table; or the one that `--format` names; or the first to recognise the file."""
    name = binary_kind(head.data) or (head.options.format or "").lower()
    if name in _FAMILIES:
        *others, last = readers(_FAMILIES[name])
        return next((reader for reader in others if reader.recognises(head)), last)
    if name:
        return by_name(name)
    for reader in readers():
        if reader.recognises(head):
            return reader
    raise NotALogError(f"{head.path}: {_unrecognised(head)}")


def _unrecognised(head: Chunk) -> str:
    first = next((line.strip() for line in head_lines(head) if line.strip()), None)
    if first is None:
        return "the file is empty."
    for opening, what in _NEAR_MISSES.items():
        if re.search(opening, head.data[:_OPENING_BYTES]):
            return f"this is {what}"
    shown = printable(first[:_SHOWN_CHARACTERS]) + ("..." if len(first) > _SHOWN_CHARACTERS else "")
    return (
        f"the format is not recognised. The file begins: {shown}\n"
        "A table needs a header such as device,arrival,completion, or its columns named with --column "
        "ROLE=HEADER. For an access log give --log-format; for anything else, name the format with --format."
    )
