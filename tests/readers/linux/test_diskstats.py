import pytest
from reading import devices, notes, read, rejected, rows, text_of

from oplaws.errors import InputError

LOG = text_of("diskstats/epochs.txt")
WORK = ("arrivals", "completions", "busy", "job_seconds", "response_seconds")
EXPECTED = [(503, 500, 1, 1.3, 1.3), (996, 1000, 5, 6, 6)]


def row(reads, busy_ms=0):
    return f"   8   0 sda {reads} 0 0 0 0 0 0 0 0 {busy_ms} 0\n"


def test_counters_become_work_through_a_wrap_and_without_flushes():
    batch = read(LOG)
    assert rows(batch, *WORK, device="sda") == rows(batch, *WORK, device="sda1") == EXPECTED
    assert devices(batch)["sda1"].part_of == "sda"


def test_a_device_that_appears_later_is_measured_from_then():
    assert rows(read(LOG), "start", "completions", device="dm-0") == [("03-13 10:00:10.25", 20)]


def test_differences_carry_across_files_in_any_order():
    lines = LOG.splitlines(keepends=True)
    batch = read("".join(lines[7:]), "".join(lines[:7]), "".join(lines[3:7]))
    assert rows(batch, *WORK, device="sda") == EXPECTED


@pytest.mark.parametrize(
    "stamp",
    [
        "TS 17733960{}.000000000\n",
        "TS 17733960{0}.000000000 2026-03-13 11:00:{0}\n",
        "17733960{}000\n",
        "2026-03-13T11:00:{}+01:00\n",
        "Fri Mar 13 10:00:{} UTC 2026\n",
        "17733960{} ",
        "2026-03-13 10:00:{} ",
    ],
)
def test_the_time_may_stand_before_a_copy_or_before_each_line(stamp):
    batch = read(stamp.format(10) + row(5) + stamp.format(20) + row(12))
    assert rows(batch, "start", "end", "completions") == [("03-13 10:00:10", "03-13 10:00:20", 7)]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("100.50 380.11", "110.50 419.80", {}),
        ("10050", "11050", {}),
        ("100500", "110500", {"time_unit": "ms"}),
    ],
)
def test_an_uptime_is_a_relative_clock(first, second, options):
    batch = read(f"{first}\n{row(5)}\n{second}\n{row(12)}", **options)
    assert rows(batch, "start", "end") == [("01-01 00:01:40.5", "01-01 00:01:50.5")]
    assert batch.facts.clock == "relative"


def test_two_boots_on_an_uptime_clock_do_not_interleave():
    readings = [(10, 100), (30, 300), (5, 1), (20, 4)]
    batch = read("".join(f"{uptime}.00\n{row(reads)}" for uptime, reads in readings))
    assert rows(batch, "completions") == [(200,), (3,)]
    assert "reboot" in notes(batch)


def test_two_machines_taken_for_one_give_no_false_work():
    first = "".join(f"17733960{second}\n{row(second, second)}" for second in (10, 20, 30))
    other = "".join(f"17733960{second}\n{row(9000 + second, 900_000)}" for second in (15, 25))
    batch = read(first, other)
    assert (batch.records, "--host" in notes(batch)) == (0, True)


def test_a_row_that_was_cut_short_is_rejected_and_the_interval_passes_over_it():
    batch = read(LOG.replace(" 704 10300 110 0 900 120 95 44", " 704 10"))
    assert rejected(batch) == [(5, "the row has too few counters")]
    assert rows(batch, "completions", "busy", device="sda") == [(1500, 6)]


def test_counters_with_no_times_are_refused_with_the_command_to_run():
    with pytest.raises(InputError, match=r"no times.*date \+%s"):
        read(row(5) + row(12))
