import random

import pyarrow as pa
import pytest

from oplaws.facts import Facts
from oplaws.records import SPANS, build
from oplaws.store.assemble.spans import assemble

MS = 1_000_000


def span(name, parent, device, kind, start, end, **more):
    times = {"start": start * MS, "end": end * MS}
    return (
        {"job": "t", "span": name, "parent": parent, "device": device, "kind": kind, "name": name}
        | times
        | more
    )


def assembled(*spans):
    columns = {name: [row.get(name) for row in spans] for name in SPANS.names}
    return assemble(build(SPANS, len(spans), columns), Facts())


def visits(*spans):
    """(device, arrival, start, completion, busy) in milliseconds, sorted."""
    table = assembled(*spans).tables["visits"]
    times = [table[name].cast(pa.int64()).to_pylist() for name in ("arrival", "start", "completion")]
    rows = zip(table["device"].to_pylist(), *times, table["busy"].to_pylist(), strict=True)
    return sorted(
        (
            (device, *(None if t is None else t / MS for t in moments), busy and round(busy * 1000, 6))
            for device, *moments, busy in rows
        ),
        key=lambda row: row[:2],
    )


ROOT = span("root", None, "web", "server", 0, 100)
CALL = span("call", "root", "web", "client", 10, 50)
QUERY = span("query", "call", "db", "server", 1000, 1030)  # on a clock that is a second ahead
ONE_CALL = [("db", 10, 20, 50, 30), ("system", 0, None, 100, None), ("web", 0, None, 100, 60)]


def test_a_client_span_and_its_server_span_are_one_visit_whatever_the_clock_skew():
    assert visits(ROOT, CALL, QUERY) == ONE_CALL


def test_spans_exported_twice_count_once():
    assert visits(QUERY, ROOT, CALL, QUERY, ROOT) == ONE_CALL


def test_internal_spans_fold_into_the_visit_around_them():
    inner = span("inner", "root", "web", "internal", 5, 90)
    parse = span("parse", "query", "db", "internal", 1001, 1002)
    assert visits(ROOT, inner, CALL | {"parent": "inner"}, QUERY, parse) == ONE_CALL


def test_a_call_whose_two_sides_share_an_id_is_one_visit():
    assert visits(ROOT, CALL, QUERY | {"span": "call", "parent": "root"}) == ONE_CALL


def test_own_time_leaves_out_the_union_of_the_children_clipped_to_the_span():
    children = [span(f"c{s}", "root", "db", None, s, e) for s, e in [(10, 40), (20, 30), (35, 50), (90, 400)]]
    assert visits(ROOT, *children)[-1] == ("web", 0, None, 100, 100 - 40 - 10)


def test_own_time_agrees_with_counting_milliseconds_in_random_traces():
    draw, spans, expected = random.Random(3), [], {}
    for job in map(str, range(50)):
        edges = [sorted(draw.sample(range(-20, 120), 2)) for _ in range(draw.randrange(6))]
        spans += [ROOT | {"job": job}] + [
            span(str(i), "root", "db", None, *e, job=job) for i, e in enumerate(edges)
        ]
        expected[job] = sum(not any(s <= t < e for s, e in edges) for t in range(100)) / 1000
    draw.shuffle(spans)
    rows = assembled(*spans).tables["visits"].to_pylist()
    assert {row["job"]: row["busy"] for row in rows if row["device"] == "web"} == pytest.approx(expected)


def test_a_call_with_no_server_span_gives_its_peer_a_response_time_and_no_busy_time():
    assert visits(ROOT, CALL | {"peer": "redis"})[0] == ("redis", 10, None, 50, None)


def test_a_call_filed_under_the_callee_is_a_visit_to_it():
    assert visits(ROOT, CALL | {"device": "mysql"})[0] == ("mysql", 10, None, 50, None)


def test_client_spans_inside_one_another_are_one_call():
    driver = span("driver", "call", "web", "client", 12, 48, peer="redis")
    assert visits(ROOT, CALL, driver) == [("redis", 10, None, 50, None), *ONE_CALL[1:]]


def test_a_call_to_nobody_known_is_not_the_callers_own_time():
    assert visits(ROOT, CALL) == ONE_CALL[1:]
    assert "peer.service" in assembled(ROOT, CALL).facts.notes[0]


def test_retries_under_one_client_span_are_visits_with_unknown_waits():
    tries = [span(f"try{s}", "call", "db", "server", s, s + 10) for s in (12, 30)]
    assert visits(ROOT, CALL, *tries) == [("db", 12, None, 22, 10), ("db", 30, None, 40, 10), *ONE_CALL[1:]]


def test_a_server_that_outlasts_its_client_has_no_negative_wait():
    assert visits(ROOT, CALL, QUERY | {"end": 1070 * MS})[0] == ("db", 10, 10, 80, 70)


def test_a_service_that_calls_itself_is_visited_twice():
    assert visits(ROOT, CALL, QUERY | {"device": "web"})[1:] == [ONE_CALL[2], ("web", 10, 20, 50, 30)]


def test_a_message_waits_from_its_sending_and_does_not_pause_the_sender():
    send, take = (
        span("send", "root", "web", "producer", 10, 12),
        span("take", "send", "mail", "consumer", 40, 70),
    )
    assert visits(ROOT, send, take)[::2] == [("mail", 12, 40, 70, 30), ("web", 0, None, 100, 100)]


def test_a_load_generator_is_not_a_device():
    assert [row[0] for row in visits(CALL | {"parent": None}, QUERY)] == ["db", "system"]


def test_the_root_gives_every_visit_its_class_and_weight():
    table = assembled(ROOT | {"weight": 5.0}, CALL | {"failed": True}, QUERY).tables["visits"]
    assert {row["device"]: (row["class"], row["weight"], row["outcome"]) for row in table.to_pylist()} == {
        "web": ("root", 5, "ok"),
        "db": ("root", 5, "failed"),
        "system": ("root", 5, "ok"),
    }


def test_a_stray_trace_without_its_root_is_not_a_completed_request():
    spans = ROOT, ROOT | {"job": "u"}, QUERY | {"job": "v"}
    assert [row[0] for row in visits(*spans)] == ["db", "system", "system", "web", "web"]
    assert "lack their root" in assembled(*spans).facts.notes[0]


def test_where_the_callers_are_not_exported_the_outermost_spans_are_the_requests():
    assert visits(QUERY) == [("db", 1000, None, 1030, 30), ("system", 1000, None, 1030, None)]


def test_spans_that_are_their_own_ancestors_are_rejected():
    loop = [span("a", "b", "db", None, 1, 2), span("b", "a", "db", None, 1, 2)]
    assert assembled(ROOT, CALL, QUERY, *loop).rejects.num_rows == 2
    assert visits(ROOT, CALL, QUERY, *loop) == ONE_CALL
    assert visits(*loop) == visits() == []


@pytest.mark.parametrize(("web", "db"), [(1, 4), (4, 1)])
@pytest.mark.parametrize("peer", [None, "db"])
def test_each_service_may_sample_at_its_own_rate(web, db, peer):
    spans = [
        each | {"job": str(trace), "weight": float(weight)}
        for trace in range(8)
        for each, weight in ((ROOT, web), (CALL | {"peer": peer}, web), (QUERY, db))
        if trace % weight == 0
    ]
    totals = (
        assembled(*spans)
        .tables["visits"]
        .unify_dictionaries()
        .group_by("device")
        .aggregate([("weight", "sum")])
    )
    assert {row["device"]: row["weight_sum"] for row in totals.to_pylist()} == {
        "web": 8,
        "db": 8,
        "system": 8,
    }


def test_a_visit_names_the_one_that_waits_for_it():
    lone = span("get", "query", "db", "client", 1005, 1010, peer="disk")
    message = span("mail", "root", "mailer", "consumer", 120, 150)
    table = assembled(ROOT, CALL, QUERY, lone, message).tables["visits"].to_pylist()
    device_of = {row["call"]: row["device"] for row in table}
    assert {row["device"]: device_of.get(row["caller"]) for row in table} == {
        "system": None,
        "web": None,
        "db": "web",
        "disk": "db",
        "mailer": None,
    }
