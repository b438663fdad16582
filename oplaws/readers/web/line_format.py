"""Reading an access log of text lines, given the declaration of its format."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, matches
from oplaws.readers.parsing.template import Template, cut
from oplaws.readers.protocol import Batch, Chunk, State
from oplaws.readers.web.access_fields import Meaning, read_requests
from oplaws.readers.web.not_requests import second_format

HEAD_LINES = 500  # a container's log opens with its start-up messages
LONGEST_HEAD_LINE = 20_000  # characters

_NEVER_REQUESTS = r"^\s*(?:$|#|==> )"  # blank lines, comments, and the headings of `tail`
_JSON = r'^\s*\{".*\}\s*$'


@dataclass(frozen=True)
class LineFormat:
    """One server's lines. Each field of the templates is named after its role in `access_fields`."""

    templates: Sequence[Template]
    meaning: Meaning
    messages: str = "^$"  # a pattern for what else the server writes to the same stream

    def fits(self, head: Chunk) -> bool:
        """Whether any of the first lines is in this format."""
        return fits(head, self.templates)

    def read(self, chunk: Chunk, state: State) -> Batch:
        """One visit for each request. The server's other messages are skipped."""
        every = Lines.of(chunk)
        fields, form = cut(every.text, self.templates)
        return self.visits(chunk, state, every, fields, form < 0)

    def visits(
        self, chunk: Chunk, state: State, lines: Lines, fields: dict[str, pa.Array], misfit: np.ndarray
    ) -> Batch:
        """Like `read`, for lines that have been cut."""
        messages, foreign = self.others(lines, misfit)
        rejects = Rejects(lines)
        rejects.keep &= ~(messages | foreign)
        rejects.add(misfit, "the line does not fit the log format")
        notes = self.meaning.notes + second_format(lines.text.filter(foreign))
        return read_requests(chunk, fields, rejects, replace(self.meaning, notes=notes), state)

    def others(self, lines: Lines, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the lines that do not fit: the server's messages, and JSON in a log that is not JSON."""
        messages, foreign = misfit.copy(), misfit.copy()
        text = lines.text.filter(misfit)
        messages[misfit] = matches(text, f"{_NEVER_REQUESTS}|{self.messages}")
        foreign[misfit] = matches(text, _JSON)
        return messages, foreign & ~messages & (not self.templates[0].literals[0].startswith("{"))


def fits(head: Chunk, templates: Sequence[Template]) -> bool:
    """Whether any of the first lines fits one of the templates."""
    lines = pa.array([line[:LONGEST_HEAD_LINE] for line in head_lines(head, HEAD_LINES)], pa.string())
    return any(matches(lines, template.pattern).any() for template in templates)
