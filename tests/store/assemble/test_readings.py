import pyarrow as pa

from oplaws.facts import Facts
from oplaws.records import READINGS, build
from oplaws.store.assemble.readings import assemble

SECOND = 1_000_000_000


def differenced(seconds, *names, **columns):
    """(start, end, *names) of each interval, and the notes."""
    table = build(READINGS, len(seconds), {"device": "sda", "time": [s * SECOND for s in seconds]} | columns)
    batch = assemble(table, Facts())
    found = batch.tables["intervals"]
    edges = [[t // SECOND for t in found[name].cast(pa.int64()).to_pylist()] for name in ("start", "end")]
    return list(zip(*edges, *(found[name].to_pylist() for name in names), strict=True)), batch.facts.notes


def test_readings_are_differenced_in_time_order_and_repeats_count_once():
    rows, notes = differenced([20, 0, 10, 10], "completions", "busy", completions=[170, 100, 130, 130])
    assert rows == [(0, 10, 30, None), (10, 20, 40, None)]
    assert not notes


def test_hosts_and_devices_stay_apart():
    rows, _ = differenced(
        [0, 0, 10, 10, 10],
        "host",
        "completions",
        host=["a", "b", "a", "b", "b"],
        device=["sda"] * 4 + ["sdb"],
        completions=[1, 500, 3, 509, 7],
    )
    assert rows == [(0, 10, "a", 2), (0, 10, "b", 9)]


def test_a_timer_that_wraps_goes_on_counting():
    rows, notes = differenced([0, 10], "busy", completions=[5, 9], busy=[998, 4], wrap_seconds=1000.0)
    assert (rows, notes) == ([(0, 10, 6)], ())


def test_no_interval_spans_a_reboot():
    rows, notes = differenced(
        [0, 10, 20, 30], "completions", completions=[50, 60, 2, 5], busy=[990, 998, 1, 2], wrap_seconds=1000.0
    )
    assert rows == [(0, 10, 10), (20, 30, 3)]
    assert "reboot" in notes[0]


def test_a_fall_too_large_for_a_wrap_is_a_reset():
    rows, _ = differenced([0, 10], completions=[5, 9], busy=[900, 4], wrap_seconds=1000.0)
    assert rows == []


def test_arrivals_are_the_completions_and_the_growth_of_the_queue():
    rows, _ = differenced([0, 10, 20], "arrivals", completions=[0, 10, 30], in_flight=[1, 5, 0])
    assert rows == [(0, 10, 14), (10, 20, 15)]


def test_a_lone_reading_gives_no_interval():
    assert differenced([0], completions=[3]) == differenced([]) == ([], ())
