import pytest
from request_logs import TEN_O_CLOCK, Read, read_fixture


def users(*stays):
    events = []
    for start, end in ((TEN_O_CLOCK * 1000 + start, TEN_O_CLOCK * 1000 + end) for start, end in stays):
        events += [(start, f"USER\ts\tSTART\t{start}"), (end - 0.5, f"USER\ts\tEND\t{end}")]
        events.append((start + 9, f"REQUEST\t\thome\t{start}\t{start + 9}\tOK\t "))
    return Read("".join(f"{line}\n" for _, line in sorted(events)))


@pytest.mark.parametrize("name", ["simulation.log", "numbered-users.log"])
def test_each_version_gives_requests_and_no_groups(name):
    read = read_fixture(f"gatling/{name}")
    assert (read["arrival"][:2], read.lengths[:2]) == ([200, 1200], [50, 300])
    assert (read["class"][:2], read["outcome"][:2]) == (["home", "order"], ["ok", "failed"])


def test_users_are_those_who_have_started_and_not_ended():
    assert read_fixture("gatling/simulation.log")["users"] == [2, 2, 1]


def test_users_who_replace_each_other_are_a_population_and_those_who_come_at_a_rate_are_not():
    assert set(users(*((at, at + 300) for at in range(0, 6000, 300)))["users"]) == {1}
    arriving = users(*((at, at + 450) for at in range(0, 6000, 300)))
    assert set(arriving["users"]) == {None}
    assert "open" in arriving.notes
