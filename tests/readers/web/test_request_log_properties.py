import csv
import io
import re

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from request_logs import FIXTURES, Read, fixture_options, fixture_text

from oplaws.errors import OplawsError
from oplaws.readers.parsing.csv_fields import cells_of
from oplaws.readers.parsing.template import Template, cut

LOGS = [
    f"{reader}/{path.name}"
    for reader in ("haproxy", "web", "web-json", "envoy", "traefik", "elb", "w3c", "jmeter", "k6", "pgbench")
    for path in sorted((FIXTURES / reader).iterdir())
    if not path.name.endswith(".options.json")
]
JUNK = st.sampled_from(["", " ", '"', "\\", "\n", ",", "/", "-", "é", "9" * 20, "1e999", "{", "]", "0"])


@pytest.mark.parametrize("name", LOGS)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), JUNK), min_size=1, max_size=4))
def test_a_damaged_log_is_refused_or_every_line_is_accounted_for(name, edits):
    text = fixture_text(name)
    for share, length, junk in edits:
        at = int(share * len(text))
        text = text[:at] + junk + text[at + length :]
    try:
        read = Read(text, format=name.split("/")[0], **fixture_options(name))
    except OplawsError as refusal:
        assert "test.log" in str(refusal)
    else:
        assert read.batch.records + len(read.rejected) + read.batch.skipped == len(text.splitlines())
        assert min(read.lengths, default=0) >= 0


@given(st.lists(st.lists(st.sampled_from(["a", "é", " ", '"', "/", ' "', '" ']), max_size=12).map("".join)))
def test_a_template_cuts_as_its_regular_expression_does(endings):
    template = Template.of('{a}/{b} "{c:text}" {d}')
    lines = [start + ending for ending in endings for start in ("", "é/", 'x/y "', 'x/y "z" ')]
    fields, which = cut(pa.array(lines, pa.string()), [template])
    matches = [re.match(template.pattern, line) for line in lines]
    assert (which == 0).tolist() == [bool(match) for match in matches]
    for name, values in fields.items():
        assert values.to_pylist() == [match and match[name] for match in matches]


@given(st.lists(st.tuples(*[st.text('a,"\né', max_size=5)] * 3)))
def test_cells_are_those_that_the_csv_module_wrote(rows):
    def written(row):
        csv.writer(text := io.StringIO()).writerow(row)
        return text.getvalue().removesuffix("\r\n")

    cells, fits = cells_of(pa.array(map(written, rows), pa.string()), list("abc"), ",")
    assert fits.all()
    assert list(zip(*(column.to_pylist() for column in cells.values()), strict=True)) == rows
