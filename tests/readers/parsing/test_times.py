from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_files import chunk_of

from oplaws.errors import InputError, UsageError
from oplaws.readers.parsing.times.durations import parse_durations
from oplaws.readers.parsing.times.timestamps import parse_times

BERLIN = "Europe/Berlin"  # goes back at 03:00 on 25 October 2026, and forward at 02:00 on 29 March


def parsed(values, state=None, *, unit=None, date=None, order=None, after=None, **options):
    return parse_times(
        values, chunk_of(**options), "when", state, unit=unit, date=date, order=order, after=after
    )


def in_utc(times):
    moments = np.datetime_as_string(times.nanoseconds.view("M8[ns]"))
    return [
        m.rstrip("0").rstrip(".") if known else None for m, known in zip(moments, times.known, strict=True)
    ]


@pytest.mark.parametrize(
    ("written", "fraction", "clock"),
    [
        ("2026-12-18T20:45:09Z", "", "utc"),
        ("2026-12-18 21:45:09,123456789+01:00", ".123456789", "utc"),
        ("2026-12-18T15:15:09.5-0530", ".5", "utc"),
        ("2026-12-18 20:45:09 UTC", "", "utc"),
        ("2026-12-18 21:45:09 +0100 CET", "", "utc"),
        ("20261218T204509Z", "", "utc"),
        ("2026/12/18 20:45:09", "", "local"),
        ("[18/Dec/2026:21:45:09 +0100]", "", "utc"),
        ("18/Dec/2026:20:45:09.417", ".417", "local"),
        ("Fri, 18 Dec 2026 20:45:09 GMT", "", "utc"),
        ("Fri Dec 18 20:45:09 UTC 2026", "", "utc"),
        ("December 18, 2026 8:45:09\u202fPM", "", "local"),
        ("18-Dez-26 20:45:09", "", "local"),
        ("12/18/26 08:45:09 pm", "", "local"),
        ("18.12.2026 20:45:09,25", ".25", "local"),
        ("1797626709", "", "utc"),
        ("1797626709.417", ".417", "utc"),
        ("1797626709,000001", ".000001", "utc"),
        ("1797626709.123456789", ".123456789", "utc"),
        ("1797626709417", ".417", "utc"),
        ("1797626709123456789", ".123456789", "utc"),
    ],
)
@pytest.mark.parametrize("beside", [[], ["junk", "", None]])
def test_usual_spellings_give_the_same_moment(written, fraction, clock, beside):
    times = parsed([written, *beside])
    assert in_utc(times) == ["2026-12-18T20:45:09" + fraction] + [None] * len(beside)
    assert times.clock == clock


@given(
    st.lists(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), min_size=1),
    st.sampled_from(["%d/%m/%Y %H:%M:%S.%f", "%m-%d-%y %I:%M:%S.%f %p", "%Y%m%d%H%M%S%f", "%Y.%j %T,%f"]),
)
def test_a_pattern_reads_what_strftime_wrote(moments, pattern):
    times = parsed([moment.strftime(pattern) for moment in moments], time_format=pattern)
    assert times.nanoseconds.tolist() == np.array(moments, "M8[ns]").view("i8").tolist()


def test_a_bad_pattern_is_refused():
    with pytest.raises(UsageError, match="--time-format"):
        parsed(["1/2/2026"], time_format="dd/mm/yyyy")


def test_impossible_times_are_unknown():
    times = parsed(["2026-02-30 10:00", "2026-01-01 25:00", "9999-12-31 00:00", "2028-02-29 12:00 AM"])
    assert in_utc(times) == [None, None, None, "2028-02-29T00:00:00"]


def test_the_order_of_day_and_month_is_asked_for_until_a_date_shows_it():
    with pytest.raises(InputError, match=r"when: .*'03/02/2026'.*--time-format '%d/%m/%Y'"):
        parsed(["03/02/2026"])
    shown = parsed(["03/02/2026", "13/02/2026"])
    for times in (shown, parsed(["03/02/2026"], shown.state), parsed(["03/02/2026"], time_format="%d/%m/%Y")):
        assert in_utc(times)[0] == "2026-02-03T00:00:00"
    assert in_utc(parsed(["03/02/2026"], order="mdy")) == ["2026-03-02T00:00:00"]


@pytest.mark.parametrize("dates", [["13/02/2026", "02/14/2026"], ["26-03-02", "26-03-03"]])
def test_dates_that_fit_no_one_order_are_asked_about(dates):
    with pytest.raises(InputError, match="ambiguous"):
        parsed(dates)


def test_bare_numbers_need_a_unit():
    with pytest.raises(InputError, match="--time-unit"):
        parsed(["0", "2.9"])
    times = parsed(["0", "2.9"], time_unit="min")
    assert (times.nanoseconds.tolist(), times.clock, times.resolution) == ([0, 174 * 10**9], "relative", 6)


def test_a_clock_that_only_passes_through_the_size_of_an_epoch_is_not_one():
    with pytest.raises(InputError, match="--time-unit"):
        parsed(pa.array(np.linspace(6e8, 4e9, 100)))


def test_excel_serial_dates_are_read_when_asked_for():
    with pytest.raises(InputError, match="--time-format excel"):
        parsed(["46023.5"])
    assert in_utc(parsed(["46023.5"], time_format="excel")) == ["2026-01-01T12:00:00"]


def test_resolution_is_the_clocks_tick_however_many_digits_are_written():
    whole = [f"18/Dec/2026:20:45:{second:02}.000" for second in range(30)]
    assert parsed(whole).resolution == 1
    assert parsed(whole[:1]).resolution == parsed([*whole, "18/Dec/2026:20:45:31.417"]).resolution == 0.001


def test_times_of_day_pass_midnight_from_one_chunk_to_the_next():
    first = parsed(["11:59:00 PM"], date="12/31/2026")
    second = parsed(["12:00:01 AM", "11:59:59 PM", "12:01:00 AM"], first.state, date="12/31/2026")
    assert in_utc(second) == ["2027-01-01T00:00:01", "2026-12-31T23:59:59", "2027-01-01T00:01:00"]


@pytest.mark.parametrize("day", [(2026, 10, 24), (2026, 3, 28)])
@pytest.mark.parametrize(("minutes", "chunk_rows"), [(1, 1000), (1, 7), (25, 1000), (25, 1)])
def test_local_times_survive_a_change_of_the_clocks(day, minutes, chunk_rows):
    truth = [datetime(*day, 23, tzinfo=UTC) + timedelta(minutes=n) for n in range(0, 240, minutes)]
    written = [moment.astimezone(ZoneInfo(BERLIN)).strftime("%F %T") for moment in truth]
    found, state = [], None
    for first in range(0, len(written), chunk_rows):
        times = parsed(written[first : first + chunk_rows], state, timezone=BERLIN)
        found, state = found + in_utc(times), times.state
    assert found == [moment.strftime("%FT%T") for moment in truth]


def test_a_line_written_late_stays_on_its_side_of_the_change():
    written = [f"2026-10-25 {clock}" for clock in ("02:59:58", "02:00:01", "02:59:57", "02:00:02")]
    found = [moment[11:] for moment in in_utc(parsed(written, timezone=BERLIN))]
    assert found == ["00:59:58", "01:00:01", "00:59:57", "01:00:02"]


def test_a_table_may_go_through_the_repeated_hour_once_for_each_device_or_backwards():
    written = [f"2026-10-25 {clock}" for clock in ("01:30", "02:10", "02:50", "02:10", "02:50", "03:10")]
    hours = ["23", "00", "00", "01", "01", "02"]
    assert [moment[11:13] for moment in in_utc(parsed(written * 2, timezone=BERLIN))] == hours * 2
    assert [moment[11:13] for moment in in_utc(parsed(written[::-1], timezone=BERLIN))] == hours[::-1]


def test_an_end_in_the_repeated_hour_follows_its_start():
    start = parsed(["2026-10-25 02:50", "2026-10-25 02:51"], timezone=BERLIN)
    end = parsed(["2026-10-25 02:10", "2026-10-25 02:52"], after=start, timezone=BERLIN)
    assert ((end.nanoseconds - start.nanoseconds) / 60e9).tolist() == [20, 1]


def test_lengths_of_time_in_each_spelling():
    seconds = {"00:01:05": 65, "2-01:00:00": 176_400, "00:15.057": 15.057, "12ms": 0.012, "1m30s": 90}
    seconds |= {"PT1H0.5S": 3600.5, "3 µs": 3e-6, "0 days 00:00:02": 2, "1,5 min": 90, "250": 0.25}
    found = parse_durations(pa.array([*seconds, "soon", None]), chunk_of(), "Wait (ms)")
    np.testing.assert_allclose(found, [*seconds.values(), np.nan, np.nan])


def test_a_headers_unit_comes_before_the_option_and_one_is_needed():
    assert parse_durations(pa.array([2]), chunk_of(time_unit="h"), "waitMs").tolist() == [0.002]
    assert parse_durations(pa.array([2]), chunk_of(time_unit="h"), "wait").tolist() == [7200]
    with pytest.raises(InputError, match=r"wait holds bare numbers.*--time-unit"):
        parse_durations(pa.array([2]), chunk_of(), "wait")


def test_times_of_day_that_start_again_and_again_need_a_date_or_a_series():
    day = [f"{hour}:00:00" for hour in range(8, 14)]
    with pytest.raises(InputError, match="start again 4 times"):
        parsed(day * 5)
    desks = pa.array([desk for desk in "abcde" for _ in day])
    assert parse_times(day * 5, chunk_of(), "when", series=[desks]).known.all()
    assert parsed(np.random.default_rng(1).permutation(day * 5).tolist()).known.all()
