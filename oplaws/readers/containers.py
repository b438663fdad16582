"""Container logs: Docker's json-file, CRI's files, and what `kubectl logs` and `docker compose logs` print.

Each wraps the lines of another format. `Unwrapping` takes the wrapper off, joins the lines that it split, and
gives the rest to that format's reader, with the name of the pod or container that wrote each line.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.json_fields import unescaped
from oplaws.readers.parsing.lines import Lines, head_lines, line_offsets, mask, reject
from oplaws.readers.parsing.scanner import Scanner
from oplaws.readers.protocol import Batch, Chunk, Layout, Reader, State
from oplaws.units import printable

SPLIT_AT = 16_384  # bytes
MOST_WRITERS = 20  # whose lines are looked at to tell if they are in another format

_TIME = r"\d{4}-\d\d-\d\dT[\d:]{8}(?:\.\d+)?(?:Z|[-+]\d\d:\d\d)"
_NAME = r"\[pod/[^\]\s]+\] |[\w.-]+[-_]\d+ +\| ?"
_SHOWN_BY = {  # what opens a line of each wrapper
    "docker": r'\{(?=.*"stream"\s*:\s*"std)(?:"\w+"\s*:\s*"[^"]*",\s*){0,2}"log"\s*:\s*"',
    "cri": rf"{_TIME} std(?:out|err) [FP](?::\S*)?(?: |$)",
    "named": rf"(?:{_NAME})",
    "stamped": r"\d{4}-\d\d-\d\dT[\d:]{8}\.\d{7,9}(?:Z|[-+]\d\d:\d\d) ",
}
_STAMP = rf"(?:{_SHOWN_BY['stamped']})"
_PREFIXES = {"cri": _SHOWN_BY["cri"], "named": rf"(?:{_NAME}){_STAMP}?", "stamped": rf"{_TIME} "}
_STREAM = b'","stream":"'
_ANY_LAYOUT = r'"log"\s*:\s*"(?P<log>(?:[^"\\]|\\.)*)".*\}\s*$'

WRAPPERS = tuple(_SHOWN_BY)


def wrapper_of(head: Chunk) -> str | None:
    """The wrapper around nearly all of the first lines, if there is one."""
    lines = [line for line in head_lines(head) if line.strip()]
    for name, opening in _SHOWN_BY.items():
        if sum(bool(re.match(opening, line)) for line in lines) > max(0.8 * len(lines) - 1, 0):
            return name
    return None


@dataclass(frozen=True)
class Unwrapped:
    """The lines that a chunk's first `used` wrap."""

    chunk: Chunk
    places: np.ndarray  # of each among the wrapped lines; where it was split, that of its last piece
    broken: np.ndarray  # the places of lines whose wrapper is damaged
    used: int


def unwrap(chunk: Chunk, wrapper: str) -> Unwrapped:
    """A split line whose end is not in the chunk is left for the next one, with all that follows it."""
    lines = Lines.of(chunk).text
    text, partial, broken = _docker(lines) if wrapper == "docker" else _prefixed(lines, wrapper)
    used, whole = len(lines), ~broken
    if partial.any():
        errors = mask(pc.match_substring_regex(lines, r'^\S+ stderr |"stream": ?"stderr"'))
        text, whole, used = _joined(text, partial, errors, broken, chunk.final)
    places = np.flatnonzero(whole[:used])
    ended = pc.binary_join_element_wise(text.take(places), "\n", "")
    data = pc.binary_join(pa.ListArray.from_arrays([0, len(ended)], ended), "")[0].as_buffer().to_pybytes()
    writers = _writers(lines.take(places)) if wrapper == "named" else None
    return Unwrapped(replace(chunk, data=data, writers=writers), places, np.flatnonzero(broken[:used]), used)


@dataclass(frozen=True)
class Unwrapping:
    """A reader of another's format inside a wrapper. Its state is the other's."""

    wrapper: str
    inner: Reader
    NAME: str
    LAYOUT: Layout

    @staticmethod
    def around(inner: Reader, wrapper: str) -> "Unwrapping":
        """Its name is that of both, as in `haproxy+docker`."""
        return Unwrapping(wrapper, inner, f"{inner.NAME}+{wrapper}", inner.LAYOUT)

    def recognises(self, head: Chunk) -> bool:
        """Whether the lines have the wrapper, and the format inside it."""
        return wrapper_of(head) == self.wrapper and self.inner.recognises(unwrap(head, self.wrapper).chunk)

    def read(self, chunk: Chunk, state: State) -> Batch:
        """What the inner reader makes, with lines counted as the file has them."""
        inside = unwrap(chunk, self.wrapper)
        batch = self.inner.read(inside.chunk, state)
        given = len(inside.places) - inside.chunk.data[len(inside.chunk.data) - batch.held_back :].count(
            b"\n"
        )
        used = (
            inside.used if given == len(inside.places) else int(inside.places[given - 1]) + 1 if given else 0
        )
        batch = self._without_other_programs(inside.chunk, batch)
        within = batch.rejects["line"].fill_null(chunk.first_line).to_numpy() - chunk.first_line
        numbers = inside.places.take(within, mode="clip") + chunk.first_line if len(within) else within
        lines, broken = Lines.of(chunk), np.isin(np.arange(len(line_offsets(chunk)) - 1), inside.broken)
        broken[used:] = False
        broken[broken] = mask(pc.match_substring_regex(lines.text.filter(broken), r"\S"))
        rejects = [
            batch.rejects.set_column(0, "line", pa.array(numbers, pa.int64())),
            reject(lines.where(broken), "the container's wrapper is cut short or damaged"),
        ]
        return replace(
            batch,
            rejects=pa.concat_tables(rejects).sort_by("line"),
            skipped=batch.skipped + used - given - int(broken.sum()),
            held_back=len(chunk.data) - int(line_offsets(chunk)[used]),
        )

    def _without_other_programs(self, chunk: Chunk, batch: Batch) -> Batch:
        """Skip, and do not reject, the lines of a container that writes none in this format."""
        if chunk.writers is None or not len(batch.rejects) or batch.rejects["line"].null_count:
            return batch
        lines, writers = (
            Lines.of(chunk),
            chunk.writers.take(batch.rejects["line"].to_numpy() - chunk.first_line),
        )
        others = []
        for name in writers.drop_null().unique().to_pylist()[:MOST_WRITERS]:
            own = lines.where(pc.equal(chunk.writers, name)).text[:500].to_pylist()
            if not self.inner.recognises(replace(chunk, data="\n".join(own).encode())):
                others.append(name)
        foreign = mask(pc.is_in(writers, pa.array(others, pa.string())))
        notes = (f"The lines of {printable(name)} are in another format, and are skipped." for name in others)
        return replace(
            batch,
            facts=replace(batch.facts, notes=(*batch.facts.notes, *notes)),
            rejects=batch.rejects.filter(~foreign),
            skipped=batch.skipped + int(foreign.sum()),
        )


def _docker(lines: pa.Array) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """The text, which lines go on in the next, and which are damaged. Only a whole line ends in a newline."""
    text = Scanner(lines)
    opening = b'{"log":"'
    end = text.next(_STREAM[1:], text.starts) - 1  # the quotes within a value are escaped, so none fits
    broken = ~(text.has(opening, text.starts) & text.has(_STREAM, end) & (end >= text.starts + len(opening)))
    start = np.where(broken, text.starts, text.starts + len(opening))
    values = text.between(start, np.where(broken, start, end))
    if broken.any():  # or else another program has written the JSON again, with spaces
        again = pc.extract_regex(lines.filter(broken), _ANY_LAYOUT).flatten()[0]
        values = pc.replace_with_mask(values, broken, again.fill_null(""))
        broken[broken] = mask(again.is_null())
    values = unescaped(values)
    partial = ~mask(pc.ends_with(values, "\n")) & ~broken
    if (partial | broken).all() and (text.ends - text.starts).max(initial=0) < SPLIT_AT:
        partial[:] = False  # a log shipper has joined the pieces, and dropped every newline
    return pc.replace_substring(pc.ascii_rtrim(values, "\r\n"), "\n", " "), partial, broken


def _prefixed(lines: pa.Array, wrapper: str) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Like `_docker`. A line without the prefix, such as kubectl's own, is passed on as it is."""
    text = pc.replace_substring_regex(lines, f"^{_PREFIXES[wrapper]}", "")
    none = np.zeros(len(lines), bool)
    return text, mask(pc.match_substring_regex(lines, r"^\S+ std\w+ P")) if wrapper == "cri" else none, none


def _joined(
    text: pa.Array, partial: np.ndarray, errors: np.ndarray, broken: np.ndarray, final: bool
) -> tuple[pa.Array, np.ndarray, int]:
    """Each split line in the place of its last piece; which places hold a line; and how many are settled.

    The pieces of a line are on one stream, and the other stream's lines may lie between them.
    """
    whole, spans, joined = ~partial & ~broken, [], {}
    for stream in (np.flatnonzero(errors & ~broken), np.flatnonzero(~errors & ~broken)):
        goes_on = partial[stream]
        edges = np.flatnonzero(np.diff(goes_on, prepend=False, append=False)).reshape(-1, 2)
        for first, last in edges:
            pieces = stream[first : last + 1]
            spans.append((int(pieces[0]), int(pieces[-1]) if last < len(stream) or final else len(text)))
            joined[int(pieces[-1])] = "".join(text.take(pieces).to_pylist())
    used = len(text)
    for first, last in sorted(spans, reverse=True):
        used = first if first < used <= last else used
    ends = np.isin(np.arange(len(text)), list(joined))
    text = pc.replace_with_mask(text, ends, pa.array([joined[end] for end in sorted(joined)], pa.string()))
    return text, whole | ends, used


def _writers(lines: pa.Array) -> pa.Array:
    """`web-7d9/nginx` from `[pod/web-7d9/nginx]`, or `web-1` from `web-1 |`."""
    found = pc.extract_regex(lines, r"^(?:\[pod/(?P<pod>[^\]\s]+)\]|(?P<service>[\w.-]+) +\|)")
    return pc.binary_join_element_wise(*found.flatten(), "")
