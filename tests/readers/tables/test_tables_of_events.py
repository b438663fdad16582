import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st
from table_files import read, rejected, rows

from oplaws.facts import Facts
from oplaws.store.assemble.events import assemble

STAY = ("arrival", "start", "completion", "outcome")


def visits(*tables):
    batches = [read(table, time_unit="s") for table in tables]
    return assemble(pa.concat_tables(batch.tables["events"] for batch in batches), Facts())


def test_events_pair_by_job_and_device_and_repeat_visits_go_in_order():
    batch = visits(
        """time,device,event,job
        0,db,arrival,a
        1,db,Arrived,b
        1,db,start,b
        2,db,done,b
        2,db,start,a
        3,db,completion,a
        3,db,arrival,a
        4,db,begin,a
        6,db,departure,a"""
    )
    assert rows(batch, "job", *STAY) == [("a", 0, 2, 3, "ok"), ("b", 1, 1, 2, "ok"), ("a", 3, 4, 6, "ok")]
    assert batch.facts.devices[0].pairing == "logged"


def test_separate_files_with_no_ids_pair_by_order():
    batch = visits("arrival,device\n2,disk\n3,disk\n9,disk", "completion,device\n1,disk\n4,disk\n5,disk")
    assert rows(batch, *STAY) == [
        (1, None, 1, "earlier"),
        (2, None, 4, "ok"),
        (3, None, 5, "ok"),
        (9, None, None, "running"),
    ]
    assert batch.facts.devices[0].pairing == "by_order"


def test_ids_on_one_side_only_are_of_no_use():
    batch = visits("arrival,job\n0,a", "completion\n2")
    assert rows(batch, "job", *STAY) == [(None, 0, None, 2, "ok")]


def test_a_job_that_leaves_the_queue_is_dropped():
    batch = visits("time,event\n0,arrival\n0,start\n1,arrival\n2,abandoned\n3,arrival\n4,end\n4,start")
    assert rows(batch, *STAY) == [(0, 0, 4, "ok"), (1, None, 2, "dropped"), (3, 4, None, "running")]


def test_one_kind_of_event_is_only_counted():
    batch = visits("time,device,event\n1,door,arrival\n2,till,completion")
    assert sorted(rows(batch, "device", "arrival", "completion")) == [("door", 1, 1), ("till", 2, 2)]
    pairings = {device.name: device.pairing for device in batch.facts.devices}
    assert pairings == {"door": "arrivals_only", "till": "completions_only"}


def test_an_unknown_event_is_rejected():
    assert list(rejected(read("time,event\n0,arrival\n1,lunch", time_unit="s"))) == [3]


@given(st.lists(st.tuples(*[st.integers(0, 9)] * 3), min_size=1, max_size=20), st.booleans(), st.randoms())
def test_events_in_any_order_give_back_the_total_wait_and_service(stays, with_ids, random):
    lines = [
        f"{sum(stay[: step + 1])},{event},{job if with_ids else ''}"
        for job, stay in enumerate(stays)
        for step, event in enumerate(("arrival", "start", "completion"))
    ]
    random.shuffle(lines)
    found = rows(visits("\n".join(["time,event,job", *lines])), "arrival", "start", "completion")
    assert len(found) == len(stays)
    assert all(arrival <= start <= completion for arrival, start, completion in found)
    assert sum(start - arrival for arrival, start, _ in found) == sum(stay[1] for stay in stays)
    assert sum(completion - start for _, start, completion in found) == sum(stay[2] for stay in stays)
