"""One answer of a report's summary."""

from collections.abc import Iterable
from dataclasses import dataclass

from oplaws.findings import Severity


class Aside(str):
    """A sentence that changes no decision. Files and JSON have it, and the terminal leaves it out."""


@dataclass(frozen=True)
class Answer:
    """A question, answered in a few words and then in a few sentences."""

    topic: str
    question: str
    headline: str
    sentences: tuple[str, ...]
    severity: Severity

    @property
    def message(self) -> str:
        """All of the sentences."""
        return " ".join(self.sentences)

    @property
    def brief(self) -> str:
        """Those for the terminal."""
        return " ".join(sentence for sentence in self.sentences if not isinstance(sentence, Aside))


Said = tuple[str, tuple[str, ...], Severity]


def said(headline: str, sentences: Iterable[str], severity: Severity = "info") -> Said:
    """The last three fields of an `Answer`."""
    return headline, tuple(sentences), severity
