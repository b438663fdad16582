import pandas as pd
import pytest
from table_files import read, rejected, rows

from oplaws.errors import InputError
from oplaws.readers.tables import json_table


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
@pytest.mark.parametrize("indent", [0, 2])
def test_every_layout_of_pandas_that_has_headers_is_read(orient, indent):
    count = 2000  # the first column alone is longer than the opening that is searched
    frame = pd.DataFrame({"job": range(count), "arrival": range(count), "latency_ms": 500.0})
    batch = read(frame.to_json(orient=orient, indent=indent), time_unit="s")
    assert rows(batch, "arrival", "completion") == [(n, n + 0.5) for n in range(count)]


def test_a_reject_has_the_number_of_its_row():
    batch = read('[{"arrival": 1, "end": 2}, 7, {"arrival": 4, "end": 3}]', time_unit="s")
    assert rejected(batch) == {2: "it is not a JSON object", 3: "the completion is before the arrival"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"arrival": 1, "end": 2}, {"arr', "cut short"),
        ('{"arrival": {"0": 1}, "end": 2}', "not a table"),
        ('[{"a": 1, "b": 2}]', "--column ROLE=KEY"),
    ],
)
def test_other_json_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_rows_are_read_in_blocks_and_keep_their_numbers(monkeypatch):
    monkeypatch.setattr(json_table, "BLOCK_BYTES", 50)
    table = [f'{{"arrival": {n}, "end": {0 if n == 6 else n + 1}}}' for n in range(9)]
    batch = read(f"[{','.join(table)}]", time_unit="s")
    assert rows(batch, "arrival") == [(n,) for n in range(9) if n != 6]
    assert rejected(batch) == {7: "the completion is before the arrival"}


def test_a_column_of_total_counts_does_not_make_rows_into_pages():
    batch = read('[{"arrival": 1, "end": 2, "total_count": 1}]', time_unit="s")
    assert rows(batch, "arrival", "completion") == [(1, 2)]


def test_text_in_any_script_is_kept():
    batch = read('[{"arrival": 1, "end": 2, "class": "é 検索é 🛒"}]', time_unit="s")
    assert batch.tables["visits"]["class"].to_pylist() == ["é 検索é 🛒"]


def test_keys_can_be_named():
    batch = read('[{"a": 1, "b": 2}]', time_unit="s", column={"arrival": "a", "completion": "b"})
    assert rows(batch, "arrival", "completion") == [(1, 2)]


def test_the_format_json_also_stands_for_json_lines():
    batch = read('{"arrival": 1, "end": 2}\n{"arrival": 3, "end": 4}\n', time_unit="s", format="json")
    assert rows(batch, "arrival") == [(1,), (3,)]
