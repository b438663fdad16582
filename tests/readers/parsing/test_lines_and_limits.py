import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_files import chunk_of, read

from oplaws.errors import InputError, UsageError
from oplaws.options import ReadOptions
from oplaws.readers import registry
from oplaws.readers.parsing import input_bounds, template
from oplaws.readers.parsing.lines import Lines, Rejects, numbers
from oplaws.readers.parsing.scanner import Scanner
from oplaws.readers.protocol import Chunk


def test_a_line_is_rejected_once_under_its_number_in_the_file():
    rejects = Rejects(Lines.of(Chunk("log", b"a\r\n\nc", ReadOptions(), first_line=10)))
    rejects.add(np.array([False, False, True]), "first")
    rejects.add(pa.array([True, None, True]), "second")
    assert rejects.keep.tolist() == [False, True, False]
    assert rejects.table().to_pydict() == {
        "line": [10, 12],
        "reason": ["second", "first"],
        "text": ["a", "c"],
    }


def test_what_is_not_a_finite_number_is_nan():
    found = numbers(pa.array(["1,5", " 2 ", "1e3", "inf", "1e999", "x", None]), decimal_comma=True)
    np.testing.assert_array_equal(found, [1.5, 2, 1000] + [np.nan] * 4)


def test_a_line_past_the_limit_is_refused_by_number(monkeypatch):
    monkeypatch.setattr(input_bounds, "LONGEST_LINE", 10)
    with pytest.raises(InputError, match=r"line 2: .* longer than the limit"):
        Lines.of(chunk_of("short\n" + "long" * 5))


@pytest.mark.parametrize("deep", [b"[" * 100_000, b'{"a":\n' * 300 + b"}\n" * 300], ids=["one line", "many"])
def test_deep_json_is_refused(deep):
    with pytest.raises(InputError, match="nested deeper"):
        input_bounds.check_nesting(deep, "log")


def test_brackets_in_strings_and_lines_cut_short_are_not_nesting():
    line = '{"arrival": 0, "completion": 1, "note": "\\"' + "[" * 1000 + '"}\n'
    batch = read(line + '{"arrival": [\n' * 300, time_unit="s")
    assert (batch.records, len(batch.rejects)) == (1, 300)


@pytest.mark.parametrize("role", ["device", "class"])
def test_a_column_of_ids_is_not_taken_for_labels(role):
    table = f"{role},arrival,completion\n" + "".join(f"d{n},0,1\n" for n in range(10_001))
    with pytest.raises(InputError, match=f"limit of 10,000.*--column {role}=-"):
        read(table, time_unit="s")


def test_an_unrecognised_file_is_quoted_safely_with_the_ways_out():
    with pytest.raises(
        InputError, match=r"(?s)t.csv: .*begins: \\x1b\[31m start and end.*--column.*--format"
    ):
        read("\x1b[31m start and end of a very long story\nthat is no table\n")


def test_a_format_can_be_named_as_people_call_it():
    names = {name: registry.choose(chunk_of("x\n", format=name)).NAME for name in ("TSV", "nginx", "apache")}
    assert names == {"TSV": "csv", "nginx": "web", "apache": "web"}
    with pytest.raises(UsageError, match="Did you mean 'haproxy'"):
        registry.choose(chunk_of("x\n", format="haprox"))


@given(st.lists(st.text('a "', max_size=6), min_size=1, max_size=5), st.sampled_from(['"', " ", '" "', ' "']))
def test_a_literal_is_found_where_python_finds_it_in_a_slice_of_a_column(texts, literal):
    scanner = Scanner(pa.array(['a" "', *texts])[1:])
    found = scanner.next(literal.encode(), scanner.starts)
    inside = found + len(literal) <= scanner.ends
    assert np.where(inside, found - scanner.starts, -1).tolist() == [text.find(literal) for text in texts]


def test_lines_are_cut_alike_in_blocks_of_any_size(monkeypatch):
    monkeypatch.setattr(template, "BLOCK_BYTES", 30)
    lines = pa.array([f'{n} "a b" {2 * n}' if n % 4 else "other" for n in range(10)])
    fields, _ = template.cut(lines, [template.Template.of('{} "{:text}" {double}')])
    assert fields["double"].to_pylist() == [str(2 * n) if n % 4 else None for n in range(10)]
