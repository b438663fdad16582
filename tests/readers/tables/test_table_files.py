import io
import json
import sys
from contextlib import suppress
from datetime import datetime, time, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_files import read, read_in_chunks, rejected, rows

from oplaws.errors import InputError, OplawsError
from oplaws.options import ReadOptions
from oplaws.readers.tables import parquet

STAY = ("device", "arrival", "completion")
CLEAN = "device,arrival,completion\ncafé,0.5,2\ndb,1200.25,1300\n"
VISITS = [("café", 0.5, 2), ("db", 1200.25, 1300)]
NEW_YEAR = 1_767_225_600  # 2026-01-01T00:00:00Z

SAVED = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "stated separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "commas in thousands": CLEAN.replace("1200.25,1300", '"1,200.25","1,300"'),
    "points in thousands": "device;arrival;completion\ncafé;0,5;2\ndb;1.200,25;1.300\n",
    "spaces in thousands": "device;arrival;completion\ncafé;0,5;2\ndb;1\u00a0200,25;1 300\n",
    "titles": 'Queue study\n"Start time","8:00"\n\n' + CLEAN,
    "comment header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "total row": CLEAN + "Total,1200.75,1302\n",
    "repeated header": CLEAN.replace("\ndb", "\n\ufeffdevice,arrival,completion\ndb"),
    "empty columns": "," + CLEAN.replace("\n", ",,\r\n,"),
    "padded": CLEAN.replace(",", " ,  ").replace("\n", " \n "),
    "padded quotes": '"arrival", "completion", "device"\n"0.5", "2", "café"\n"1200.25", "1300", "db"',
    "line break in a cell": 'device,"arrival\ntime",completion,note\n'
    'café,0.5,2,"a\n""b"",\nc"\ndb,1200.25,1300,\n',
    "stray quote": 'device,arrival,completion,note\ncafé,0.5,2,5" disk\ndb,1200.25,1300,3" disk\n',
    "other Unicode": CLEAN.replace("é", "e\u0301\u00a0"),
    "psql": " device | arrival | completion\n---+---+---\n café | 0.5 | 2\n db | 1200.25 | 1300\n(2 rows)\n",
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
def test_a_table_saved_another_way_gives_the_same_visits(saved):
    batch = read(saved, time_unit="s")
    assert (rows(batch, *STAY), rejected(batch)) == (VISITS, {})
    assert batch.records + batch.skipped == len(saved.splitlines())


def test_a_lone_column_with_a_space_in_its_header_is_one_column():
    assert rows(read("Arrival Time\n2026-01-01 00:00:00\n"), "time") == [(NEW_YEAR,)]


def test_a_comma_that_could_mark_either_is_asked_about():
    with pytest.raises(InputError, match="'1,200' may mark the decimals or the thousands"):
        read('arrival,completion\n"1,200","1,300"', time_unit="s")
    assert rows(read('start,end,completions\n0,60,"1,200"', time_unit="s"), "completions") == [(1200,)]


def test_a_quoted_line_break_at_the_edge_of_a_chunk_waits_for_the_next():
    table = 'arrival,end,note\n0,1,\n2,3,"first\n4,5,second"\n6,x,\n7,8,\n'
    batch = read_in_chunks(table, 3, time_unit="s")
    assert rows(batch, "arrival") == [(0,), (2,), (7,)]
    assert list(rejected(batch)) == [5]


@pytest.mark.parametrize(
    "stamp", ["2026-01-01T00:00:{:09.6f}Z", "2026-01-01 00:00:{:09.6f}", "17672256{:09.6f}"]
)
def test_the_quick_way_and_the_careful_way_agree(stamp):
    lines = (
        f"{n},d{n % 3},{stamp.format(n / 64)},{stamp.format(n / 32) if n % 50 else ''}\n" for n in range(1500)
    )
    table = "job,device,arrival,completion\n" + "".join(lines)
    quick, careful = read(table), read(table + "ragged\n")
    expected = [
        (str(n), f"d{n % 3}", NEW_YEAR + n / 64, NEW_YEAR + n / 32 if n % 50 else None) for n in range(1500)
    ]
    assert rows(quick, "job", *STAY) == rows(careful, "job", *STAY) == expected
    assert (quick.facts, rejected(careful).keys()) == (careful.facts, {1502})


def json_lines(*objects):
    return "".join(json.dumps(found) + "\n" for found in objects)


@pytest.mark.parametrize(("extra", "bad"), [("", []), ('{"device": oops}\n\n{"device": "cut', [3, 5])])
def test_json_lines_may_lack_keys_and_hold_faults(extra, bad):
    running = {"device": "db", "arrival": "2026-01-01T01:00:00+01:00", "tags": {"a": [1]}}
    batch = read(json_lines(running, running | {"completion": "2026-01-01T00:00:02Z"}) + extra)
    assert rows(batch, *STAY) == [("db", NEW_YEAR, None), ("db", NEW_YEAR, NEW_YEAR + 2)]
    assert (list(rejected(batch)), batch.facts.clock) == (bad, "utc")


@pytest.mark.parametrize("job", [7, "seven"])
def test_json_numbers_keep_every_nanosecond(job):
    visit = {"job": 7, "arrival": NEW_YEAR * 10**9 + 1, "duration_ns": 2}
    table = read(json_lines(visit, visit | {"job": job})).tables["visits"]
    assert table["completion"].cast("int64").to_pylist() == [NEW_YEAR * 10**9 + 3] * 2
    assert table["job"].to_pylist() == ["7", str(job)]


def as_parquet(table):
    file = io.BytesIO()
    pq.write_table(table, file)
    return file.getvalue()


def test_parquet_is_read_in_batches_with_its_own_types(monkeypatch):
    monkeypatch.setattr(parquet, "ROWS_AT_ONCE", 2)
    columns = {
        "Station": pa.array(["a", "b", "a"], pa.large_string()).dictionary_encode(),
        "arrived_at": pa.array([NEW_YEAR * 1000] * 3, pa.timestamp("ms", "Asia/Tokyo")),
        "duration": pa.array([1500, 2000, -1], pa.duration("ms")),
        "tags": [[1], [], None],
        "job": pa.array([bytes(range(16))] * 3, pa.uuid()),
    }
    first, second = parquet.batches(io.BytesIO(as_parquet(pa.table(columns))), "t", ReadOptions())
    assert rows(first, *STAY) == [("a", NEW_YEAR, NEW_YEAR + 1.5), ("b", NEW_YEAR, NEW_YEAR + 2)]
    assert rows(first, "job")[0] == ("000102030405060708090a0b0c0d0e0f",)
    assert rejected(second) == {3: "duration is negative"}


def test_stored_visits_read_back_as_they_are():
    table = """job,class,device,arrival,start,completion,busy,servers_held,outcome,weight,users
        a,web,db,0,1,3,0.5,2,failed,10,4
        ,,db,0,,4,,,earlier,,
        b,web,db,1,,2,,,dropped,,
        c,web,db,1,2,,,,running,,"""
    visits = read(table, time_unit="s").tables["visits"]
    assert visits["outcome"].to_pylist() == ["failed", "earlier", "dropped", "running"]
    assert read(as_parquet(visits)).tables["visits"].to_pylist() == visits.to_pylist()


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbooks_like_sheets_are_read_with_their_dates_times_and_lengths():
    header = ["Date", "Arrival\nTime", "Duration", "Lane"]
    batch = read(
        workbook(
            About=[["A queue study"]],
            Thursday=[
                ["Thursday"],
                [],
                header,
                [datetime(2026, 1, 1), time(0, 1), timedelta(seconds=90.5), 1],
            ],
            Friday=[header, [datetime(2026, 1, 2), time(0, 0), time(0, 2), 2], ["Total", None, 3]],
        )
    )
    friday = NEW_YEAR + 86_400
    assert rows(batch, "arrival", "completion") == [(NEW_YEAR + 60, NEW_YEAR + 150.5), (friday, friday + 120)]
    assert (batch.facts.devices[0].server_ids, rejected(batch)) == (("1", "2"), {})
    assert batch.facts.notes[0].endswith("Thursday, Friday.")


def test_a_workbook_names_the_extra_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"oplaws\[xlsx\]"):
        read(workbook(Data=[["arrival"]]))


def test_one_far_off_cell_is_refused_before_it_fills_memory():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "arrival", 1
    book.save(file)
    with pytest.raises(InputError, match="stray cells"):
        read(file.getvalue())


@pytest.mark.parametrize(
    "whole", [workbook(Data=[["arrival"]]), as_parquet(pa.table({"arrival": [1]}))], ids=["xlsx", "parquet"]
)
def test_a_truncated_binary_table_is_refused(whole):
    with pytest.raises(InputError, match=r"t\.csv: .*again"):
        read(whole[:-30])


DAMAGED = [
    *SAVED.values(),
    "date,arrival,start,wait,service_time,status,lane\n13/01/2026,8:00 AM,8:01 AM,1,2ms,ok,1\n" * 2,
    "start,end,device,completions,busy_time\n0,60,a,5,1\n60,120,a,9,2\n",
    "time,event,job\n2026-01-01T00:00:00Z,arrival,a\n2026-01-01T00:00:01Z,completion,a\n",
    json_lines({"device": "a", "arrival": 1, "completion": 2.5}) * 3,
]
SCRAPS = ["", ",", ";", '"', "\n", "\r", " ", "-", ":", ".", "e99", "9" * 20, "é", "{", "]", "nan", "total"]


@given(
    st.sampled_from(DAMAGED), st.lists(st.tuples(st.integers(0, 150), st.sampled_from(SCRAPS)), max_size=4)
)
def test_a_damaged_table_is_refused_or_has_every_line_accounted_for(table, damage):
    for place, scrap in damage:
        table = table[:place] + scrap + table[place + 1 :]
    with suppress(OplawsError):
        batch = read("\n" + table, time_unit="s")
        lines = len(table.removesuffix("\n").split("\n")) + 1
        assert "readings" in batch.tables or batch.records + batch.skipped + len(batch.rejects) == lines
