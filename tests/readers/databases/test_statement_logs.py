import csv
import io

import pyarrow as pa
import pytest
from request_logs import Read, fixture_text, read_fixture

from oplaws.errors import InputError
from oplaws.readers.databases.statements import MYSQL, POSTGRES, folded

POSTGRES_LOGS = ["postgres/stderr.log", "postgres/csvlog.csv", "postgres/jsonlog.json"]


def entry(message, process=7, second="01.000"):
    return f"2026-03-02 10:00:{second} UTC [{process}] LOG:  {message}\n"


@pytest.mark.parametrize(
    ("dialect", "statement", "expected"),
    [
        (
            POSTGRES,
            "SELECT a1, \"b 2\" FROM t3 WHERE x = -1.5e3 AND y = 'a''b';",
            'SELECT a1, "b 2" FROM t3 WHERE x = ? AND y = ?',
        ),
        (POSTGRES, r"select 'a\', E'b\'c', $1, $$it's$$, $x$ $$ $x$, true", "select ?, ?, ?, ?, ?, ?"),
        (
            POSTGRES,
            "/* it's ann */ select a - 1 -- don't\n from t where s = '--'",
            "select a - ? from t where s = ?",
        ),
        (POSTGRES, "insert into t values (1, 'a', NULL), (2, 'b', null)", "insert into t values (?)"),
        (POSTGRES, "alter role ann password 'cut sho", "alter role ann password ?"),
        (MYSQL, r"""select `a 1`, "b\"", 'c\'', 0xFF, _utf8'd' # it's""", "select `a 1`, ?, ?, ?, ?"),
    ],
)
def test_literals_are_folded_and_names_are_kept(dialect, statement, expected):
    assert folded(pa.array([statement]), dialect).to_pylist() == [expected]


@pytest.mark.parametrize("name", POSTGRES_LOGS)
def test_each_of_postgres_destinations_gives_the_same_statements(name):
    read = read_fixture(name)
    assert read["class"] == [
        "create table users (id int, name text)",
        "insert into users values (?)",
        "select * from users where name = ? and id in (?)",
        "select pg_sleep(?)",
        *["select name from users where id = ?"] * 2,
    ]
    # The last two are parse, bind and execute together: 0.450 + 0.300 + 0.016, and 0.048 + 0.041 + 0.009.
    assert read.lengths == [6.679, 0.305, 0.83, 253.29, 0.766, 0.098]
    assert "fails" in read.notes
    assert "above a threshold" not in read.notes


@pytest.mark.parametrize("name", [*POSTGRES_LOGS, "mysql/mariadb.log"])
def test_no_literal_is_kept_even_of_a_damaged_entry(name):
    batch = Read(fixture_text(name).replace("0.830", "x").replace("0.000320", "x")).batch
    assert len(batch.rejects) == 1
    assert "secret" not in repr(
        (batch.tables["visits"]["class"].to_pylist(), batch.rejects.to_pylist(), batch.facts)
    )


def test_a_bare_duration_belongs_to_the_statement_that_its_process_logged():
    text = entry("statement: select 1") + entry("statement: commit", 8) + entry("duration: 0.5 ms", 8)
    read = Read(text + entry("duration: 250.0 ms") + entry("duration: 250.0 ms  plan:\n\tResult"))
    assert (read["class"], read["arrival"]) == (["commit", "select ?"], [999.5, 750])


@pytest.mark.parametrize("prefix", ["2026-03-02 11:00:01 CET [7-1] user=a,db=b ", "1772445601.000 pid=7 "])
def test_any_prefix_with_a_time_will_do(prefix):
    assert Read(f"{prefix}LOG:  duration: 250.0 ms  statement: select 1")["arrival"] == [750]


def test_a_prefix_without_a_time_is_refused():
    with pytest.raises(InputError, match="log_line_prefix"):
        Read("LOG:  duration: 250.0 ms  statement: select 1")


def test_a_log_without_durations_names_the_setting():
    assert "log_min_duration_statement = 0" in Read(entry("checkpoint starting: time")).notes


def test_mysql_stamps_the_end_and_a_threshold_is_pointed_out():
    read = read_fixture("mysql/mysql8.log")
    assert (read["arrival"], read["completion"]) == ([250, 3500], [2250, 5000])
    assert read["class"] == [
        "SELECT * FROM `orders2` WHERE email = ? AND total > ?",
        "UPDATE stock SET n = n - ? WHERE id = ?",
    ]
    assert "less than 1.5 s" in read.notes


def test_mariadb_stamps_the_start_to_the_second():
    read = read_fixture("mysql/mariadb.log")
    assert read.lengths == [0.409, 0.174, 27.583, 3.888, 0.32, 2500.193]
    assert (len(set(read["arrival"])), read.facts.devices[0].resolution, read.notes) == (1, 1, "")
    assert read["class"][4] == "select * from users where name = ? and id in (?)"


def test_a_csvlog_that_was_saved_again_is_read_and_a_cut_entry_is_rejected():
    text = fixture_text("postgres/csvlog.csv")
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL):
        csv.writer(saved := io.StringIO(), quoting=quoting).writerows(csv.reader(io.StringIO(text)))
        assert Read(saved.getvalue()).lengths == Read(text).lengths
    lines = fixture_text("postgres/jsonlog.json").splitlines()
    assert Read("\n".join([*lines[:3], lines[3][:-60], *lines[4:]])).rejected == [4]


@pytest.mark.parametrize(
    ("least", "cut"), [(0.2, False), (3.7, False), (5, True), (25.01, True), (333, True)]
)
def test_durations_that_begin_at_a_threshold_are_only_part_of_the_work(least, cut):
    read = Read(
        "".join(entry(f"duration: {least + n / 100:.3f} ms  statement: select 1") for n in range(200))
    )
    assert (read.facts.devices[0].partial, "above a threshold" in read.notes) == (cut, cut)
