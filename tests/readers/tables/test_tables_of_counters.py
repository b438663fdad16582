import pytest
from table_files import chunk_of, read, read_in_chunks, rejected, rows

from oplaws.errors import InputError
from oplaws.readers.tables import delimited
from oplaws.store.assemble import readings


def minutes(header, *counts):
    return header + "\n" + "".join(f"{60 * n},{60 * n + 60},{count}\n" for n, count in enumerate(counts))


def intervals(table, *columns, **options):
    batch = read(table, time_unit="s", **options)
    if "readings" in batch.tables:
        batch = readings.assemble(batch.tables["readings"], batch.facts)
    return rows(batch, *columns)


def test_start_end_and_device_alone_are_busy_periods():
    assert intervals("start,end,device\n8,10,disk", "device", "busy", "busy_period") == [("disk", 2, True)]


def test_an_empty_count_is_unknown_and_busy_time_is_in_seconds():
    table = "start,end,host,device,arrivals,busy_time\n2026-01-01 00:00,2026-01-01 00:01,a,cpu,,24"
    batch = read(table)
    assert rows(batch, "host", "arrivals", "completions", "busy") == [("a", None, None, 24)]
    assert batch.facts.devices[0].host == "a"


def test_job_seconds_are_a_count_and_rates_and_percentages_are_of_the_interval():
    table = "start,end,device,job_seconds,Requests/s,Busy %\n0,60,db,90,10,40"
    assert intervals(table, "job_seconds", "completions", "busy", "utilization") == [(90, 600, None, 0.4)]


def test_bad_counts_are_rejected():
    batch = read(minutes("start,end,completions", 5, -1, "many", ""), time_unit="s")
    assert rejected(batch) == {
        3: "completions is negative",
        4: "completions is not a number",
        5: "it holds no count",
    }


@pytest.mark.parametrize("counts", [(600, 600, 600), (600, 620), (600, 610, 590, 620), (0, 900, 100, 950, 0)])
def test_counts_that_waver_are_each_intervals_own(counts):
    assert intervals(minutes("start,end,completions", *counts), "completions") == [(n,) for n in counts]


@pytest.mark.parametrize(
    "table",
    [
        "time,completions\n0,5000\n60,5600\n120,6300",
        "start,end,completions\n0,60,600\n0,120,1300",
        minutes("start,end,cumulative_completions", 600, 1300),
        minutes("start,end,completions_total", 600, 1300),
        minutes("start,end,completions,busy_time", "600,48", "1300,99"),
        "start,end,completions,busy_time\n-60,0,9000,5000\n0,60,9600,5048\n60,120,10300,5099",
    ],
)
def test_running_totals_are_differenced(table):
    assert intervals(table, "start", "end", "completions") == [(0, 60, 600), (60, 120, 700)]


def test_running_totals_may_be_reset():
    table = "time,completions\n" + "".join(f"{n},{1000 + 10 * n if n < 20 else 10 * n}\n" for n in range(30))
    assert intervals(table, "completions") == [(10,)] * 28


def test_a_steady_rise_is_asked_about():
    table = minutes("start,end,completions", 100, 200, 300, 400, 500)
    with pytest.raises(InputError, match=r"--column cumulative_completions=completions or --column delta_"):
        read(table, time_unit="s")
    assert intervals(table, "completions", column={"cumulative_completions": "completions"}) == [(100,)] * 5
    assert intervals(table, "completions", column={"delta_completions": "completions"})[-1] == (500,)


def test_a_short_table_is_judged_whole_however_it_is_cut():
    table = minutes("start,end,completions,busy_time", "600,24", "1200,48", "1800,72")
    assert rows(read_in_chunks(table, 3, time_unit="s"), "completions") == [(0,), (600,), (1200,), (1800,)]


def test_totals_that_show_themselves_late_are_not_mixed_with_what_was_read_before(monkeypatch):
    monkeypatch.setattr("oplaws.readers.tables.read.FEW_BYTES", 0)
    table = minutes("start,end,completions", *[0] * 49, *range(100, 9000, 100))
    with pytest.raises(InputError, match="running totals"):
        read_in_chunks(table, 50, time_unit="s")


def test_one_stamp_ends_an_interval_of_the_usual_length_and_a_longer_step_is_a_gap():
    table = "time,completions\n10,5\n20,3\n30,4\n90,2"
    assert intervals(table, "start", "end") == [(0, 10), (10, 20), (20, 30), (80, 90)]
    assert intervals(table, "start", "end", stamp="start")[0] == (10, 20)


def test_a_mean_response_time_is_weighted_by_completions():
    assert intervals("start,end,completions,avg_latency_ms\n0,60,200,50", "response_seconds") == [(10,)]


@pytest.mark.parametrize(
    ("header", "cell", "share"),
    [("util", "0.4", 0.4), ("utilisation", "40", 0.4), ("%util", "0.5", 0.005), ("util", "1%", 0.01)],
)
def test_utilization_is_a_share_unless_something_shows_a_percentage(header, cell, share):
    assert intervals(minutes(f"start,end,{header}", cell), "utilization") == [(share,)]


def test_a_utilization_that_turns_out_to_be_a_percentage_is_asked_about():
    first = read(minutes("start,end,util", 0.5), time_unit="s")
    with pytest.raises(InputError, match="--column utilization_percent=util"):
        delimited.read(chunk_of("60,120,40\n", time_unit="s"), first.state)
    table = minutes("start,end,util", 0.5)
    assert intervals(table, "utilization", column={"utilization_percent": "util"}) == [(0.005,)]


@pytest.mark.parametrize(
    "table",
    [
        minutes("start,end,completed,busy_ms", "600,24000"),
        minutes("start,end,request_count,service_time_ms", "600,40"),
        minutes("start,end,rps,busy_time", "10,24"),
        minutes("start,end,id,completions,busy_time", "1,600,24"),
    ],
)
def test_counts_are_known_under_other_headers(table):
    assert intervals(table, "completions", "busy") == [(600, 24)]


def test_a_mean_is_not_taken_for_one_visit():
    table = "time,hits,avg_latency_ms\n60,600,50\n120,500,40"
    with pytest.raises(InputError, match=r"avg_latency_ms is a mean.*--column completions=HEADER"):
        read(table, time_unit="s")
    assert intervals(table, "response_seconds", column={"completions": "hits"}) == [(30,), (20,)]
    assert read(table, time_unit="s", column={"response_time": "avg_latency_ms"}).tables.keys() == {"visits"}


def test_rows_at_uneven_times_are_not_given_one_length():
    table = "time,requests,latency_ms\n" + "".join(f"{time},1,50\n" for time in (0, 1, 4, 5, 9, 15))
    with pytest.raises(InputError, match=r"not evenly spaced.*--column completions=-"):
        read(table, time_unit="s")
    assert len(read(table, time_unit="s", column={"completions": "-"}).tables["visits"]) == 6


def test_the_parts_of_an_interval_are_not_taken_for_copies():
    table = "time,status,count\n60,200,590\n60,500,10\n120,200,580\n120,500,5"
    with pytest.raises(InputError, match="--column class=HEADER"):
        read(table, time_unit="s")
    assert intervals(table, "class", "completions", column={"class": "status"})[:2] == [
        ("200", 590),
        ("500", 10),
    ]
