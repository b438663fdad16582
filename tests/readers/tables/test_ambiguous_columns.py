"""Tables whose headers or cells can be read in two ways."""

import pytest
from table_files import read, rows

from oplaws.errors import InputError

MOMENTS = ("arrival", "start", "completion")


def notes(batch):
    return " ".join(batch.facts.notes)


@pytest.mark.parametrize("table", ["arrival,wait,service\n1,2,0.5", "arrival,service,departure\n1,0.5,3.5"])
def test_fractions_under_service_are_times(table):
    assert rows(read(table, time_unit="s"), "device", *MOMENTS) == [("service", 1, 3, 3.5)]


def test_whole_numbers_under_service_are_asked_about():
    table = "arrival,service,departure\n1,2,5"
    with pytest.raises(InputError, match="--column service_time=service or --column device=service"):
        read(table, time_unit="s")
    assert rows(read(table, time_unit="s", column={"service_time": "service"}), "start") == [(3,)]
    assert rows(read(table, time_unit="s", column={"device": "service"}), "device") == [("2",)]


def test_numbers_under_queue_name_devices_with_a_note():
    assert "--column device=-" in notes(read("arrival,end,queue\n1,2,0", time_unit="s"))


@pytest.mark.parametrize(("day", "midnight"), [("02.01.1970", 86_400), ("Friday", 0), ("2", 0)])
def test_a_day_is_a_date_only_if_it_holds_one(day, midnight):
    assert rows(read(f"Day,Arrive,End\n{day},01:00:00,01:05:00"), "arrival") == [(midnight + 3600,)]


@pytest.mark.parametrize(
    ("header", "row", "pattern"),
    [
        ("Date,Arrive,End", "17092023,1558,1602", "%d%m%Y %H%M"),
        ("Date,Arrive,End", "2023-09-17,15.58,16.02", "%Y-%m-%d %H.%M"),
        ("Arrive,End", "1558,1602", "%H%M"),
    ],
)
def test_times_of_day_in_bare_digits_are_offered_a_pattern_that_reads_them(header, row, pattern):
    table = f"{header}\n{row}"
    with pytest.raises(InputError, match=f"--time-format '{pattern}'"):
        read(table)
    ((arrival, completion),) = rows(read(table, time_format=pattern), "arrival", "completion")
    assert completion - arrival == 240


def test_a_date_that_bare_numbers_leave_unused_is_noted():
    assert "dates beside them are not used" in notes(
        read("date,arrival,end\n2023-09-17,5,9", time_unit="min")
    )


def test_a_third_time_that_is_not_used_is_noted():
    batch = read("timestamp,start,end,device\n1,2,3,db", time_unit="s")
    assert "--column arrival=timestamp" in notes(batch)


@pytest.mark.parametrize("stamp", [0, 1])
def test_a_lone_time_is_the_end_under_which_jobs_leave_in_the_order_that_they_came(stamp):
    stays = [(10 * n + late, 10 * n + end) for n in range(1, 11) for late, end in ((0, 2), (1, 7))]
    table = "time,latency\n" + "".join(f"{stay[stamp]},{stay[1] - stay[0]}\n" for stay in stays)
    assert rows(read(table, time_unit="s"), "arrival", "completion") == stays


def test_json_lines_with_a_path_and_a_status_are_a_table_if_they_have_a_wait():
    line = '{"time": 9, "path": "/a", "status": 200, "wait_ms": 1000, "latency_ms": 3000}'
    assert rows(read(line, time_unit="s"), *MOMENTS) == [(6, 7, 9)]


def test_json_lines_with_short_keys_for_the_request_and_its_status_are_an_access_log():
    line = (
        '{"msec": "1767225609.000", "req": "GET /a HTTP/1.1", "resp_status": "200", "request_time": "0.250"}'
    )
    assert rows(read(line), "class", "arrival") == [("GET /a", 1767225608.75)]


def test_busy_periods_with_other_columns_are_told_how_to_be_visits():
    table = "name,start,end,resource\nann,1,2,desk"
    assert "--column arrival=start" in notes(read(table, time_unit="s"))
    assert rows(read(table, time_unit="s", column={"arrival": "start"}), "arrival", "completion") == [(1, 2)]
