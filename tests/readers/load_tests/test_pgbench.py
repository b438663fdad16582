import pytest
from request_logs import Read, read_fixture

from oplaws.errors import InputError


def test_without_a_lag_the_clients_are_a_closed_load():
    read = read_fixture("pgbench/closed.log")
    assert (read["completion"], read.lengths) == ([955, 960, 1007.01], [55, 60, 52])
    assert (read["start"], read["class"]) == ([None] * 3, ["script 0", "script 1", "script 0"])
    (device,) = read.facts.devices
    assert (read.facts.user_ids, device.server_ids, device.includes_think_time) == (("0", "1"), (), True)


def test_a_failure_has_no_latency_and_is_left_out_aloud():
    read = read_fixture("pgbench/closed.log")
    assert (read.batch.skipped, read.rejected) == (1, [])
    assert "failed" in read.notes


def test_the_schedule_lag_is_the_wait_and_the_connections_are_not_servers():
    read = read_fixture("pgbench/open.log")
    assert (read["arrival"], read["start"]) == ([0, 1, 2, 10], [0.08, 4.01, None, 10.07])
    assert read["outcome"] == ["ok", "ok", "dropped", "ok"]
    assert (read.facts.user_ids, read.facts.devices[0].server_ids) == ((), ())


def test_a_seventh_column_of_retries_is_no_lag():
    read = Read("0 1 4000 0 1772445600 4000 0\n0 2 9000 0 1772445600 13002 2\n")
    assert (read["start"], read.facts.user_ids) == ([None, None], ("0",))


def test_with_eight_columns_the_seventh_is_the_lag():
    assert Read("0 1 4000 0 1772445600 4000 5 2\n")["start"] == [0.005]


def test_gaps_in_the_numbers_show_a_sampled_log():
    text = "0 7 4000 0 1772445600 28000\n0 19 4000 0 1772445600 76000\n"
    assert "--sample-rate" in Read(text).notes
    assert Read(text, sample_rate=0.1).notes == ""


def test_a_line_cut_short_is_rejected():
    assert Read("0 1 4000 0 1772445600 4000\n0 2 4000 0 1772445600 8000\n0 3 40").rejected == [3]


@pytest.mark.parametrize("more", ["", " 0" * 9])
def test_sums_for_each_interval_are_refused_with_the_cure(more):
    with pytest.raises(InputError, match="without --aggregate-interval"):
        Read(f"1772445600 250 1000000 4100000000 3100 5200{more}\n")


def test_failed_transactions_are_no_sign_of_sampling():
    lines = (f"0 {n} {'failed' if n % 3 == 0 else 900} 0 1772445600 {n * 1000}\n" for n in range(1, 30))
    assert "sample" not in Read("".join(lines)).notes
