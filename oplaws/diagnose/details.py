"""The findings that a terminal summary leaves to `--json` and to the report."""

from oplaws.findings import Finding


class Detail(Finding):
    """A note on method, which changes no decision."""
