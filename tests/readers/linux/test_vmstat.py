import pytest
from reading import notes, read, rejected, rows, text_of

WIDE = text_of("vmstat/wide.txt")


def test_each_run_loses_its_first_row_and_waiting_for_io_is_idle():
    batch = read(text_of("vmstat/stamped.txt"))
    assert rows(batch, "start", "end", "utilization") == [
        ("03-02 10:00:00", "03-02 10:00:10", 0.5),
        ("03-02 10:00:10", "03-02 10:00:20", 0.25),
        ("03-02 12:00:00", "03-02 12:00:10", 0.1),
    ]
    assert (batch.facts.clock, rejected(batch)) == ("utc", [])


def test_without_times_only_the_utilization_holds():
    batch = read(WIDE)
    assert (rows(batch, "utilization"), batch.facts.clock) == ([(0.8,), (0.4,)], "none")
    assert "-t" in notes(batch)


@pytest.mark.parametrize("stamp", ["2026-03-02 10:00:0{} ", "177244560{} "])
def test_a_time_may_be_put_before_each_line(stamp):
    text = "".join(stamp.format(second) + line for second, line in enumerate(WIDE.splitlines(keepends=True)))
    assert rows(read(text), "end", "utilization") == [("03-02 10:00:03", 0.8), ("03-02 10:00:04", 0.4)]
