import pytest
from request_logs import Read, fixture_text, read_fixture

from oplaws.errors import InputError

STORY = (["GET /users/{id}", "POST /orders"], ["ok", "failed"])


@pytest.mark.parametrize(
    ("name", "arrivals", "lengths"),
    [
        ("envoy/default.log", [200, 1200], [50, 300]),
        ("envoy/istio.log", [200, 1200], [50, 300]),
        ("traefik/access.log", [0, 1000], [50, 300]),
        ("elb/application.log", [200, 1200], [50, 60_000]),
        ("elb/classic.log", [200, 1200], [50, 300]),
        ("w3c/iis.log", [950, 1700], [50, 300]),
        ("w3c/cloudfront.log", [950, 1700], [50, 300]),
    ],
)
def test_each_server_tells_the_same_story_with_no_option(name, arrivals, lengths):
    read = read_fixture(name)
    assert (read["arrival"][:2], read.lengths[:2]) == (arrivals, lengths)
    assert (read["class"][:2], read["outcome"][:2]) == STORY
    assert (read.rejected, read.facts.clock) == ([], "utc")


def test_envoy_sheds_at_its_circuit_breaker_and_its_tcp_lines_are_tunnels():
    read = read_fixture("envoy/default.log")
    assert read["outcome"][2:] == ["dropped", "ok"]
    assert read["left_out"] == [None, None, None, "tunnel"]
    assert read["instance"][:3] == ["192.0.2.5:80", "192.0.2.6:80", None]


def test_a_log_of_tcp_alone_gives_connection_lifetimes():
    read = Read(fixture_text("envoy/default.log").splitlines()[-1])
    assert (read.lengths, read["left_out"]) == ([9000], [None])
    assert "lifetimes" in read.notes


def test_a_sidecars_outbound_calls_are_skipped_and_a_gateways_are_its_requests():
    sidecar = read_fixture("envoy/istio.log")
    assert (sidecar["device"], sidecar.batch.skipped) == (["inbound|8080||"] * 2, 2)
    assert "sidecar" in sidecar.notes
    gateway = Read(fixture_text("envoy/istio.log").splitlines()[2])
    assert (gateway["device"], gateway.lengths) == (["outbound|80||price.shop.svc.cluster.local"], [280])


def test_envoys_own_language_describes_another_format():
    log_format = (
        r"%START_TIME(%Y/%m/%d %H:%M:%S.%3f)% %REQ(:METHOD)% %REQ(X-A?:PATH):80% %DURATION% %RESPONSE_CODE%\n"
    )
    read = Read("2026/03/02 10:00:01.250 GET /a 40 404", log_format=log_format)
    assert (read["arrival"], read.lengths, read["class"], read["outcome"]) == (
        [1250],
        [40],
        ["GET /a"],
        ["refused"],
    )


def test_traefik_names_its_router_and_its_server():
    read = read_fixture("traefik/access.log")
    assert read["device"] == ["shop@docker", "shop@docker", "web"]
    assert read["instance"] == ["192.0.2.5:8000", "192.0.2.6:8000", None]


def test_an_application_load_balancer_keeps_the_timeouts_that_its_timers_lose():
    read = read_fixture("elb/application.log")
    assert read["device"] == ["shop", "shop", "shop", "web"]
    assert (read["left_out"], read.lengths[3]) == ([None, None, "websocket", None], 0.1)


def test_a_classic_load_balancer_cannot_time_a_timeout_and_says_so():
    read = read_fixture("elb/classic.log")
    assert read["outcome"][2] == "dropped"
    assert "no target answered" in read.notes


def test_each_list_of_fields_holds_for_the_lines_below_it():
    read = read_fixture("w3c/iis.log")
    assert (read.lengths[2], read["outcome"][2], read["instance"]) == (7, "refused", [None, None, "WEB1"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#Fields: date time sc-status\n2026-03-02 10:00:01 200\n", "Time Taken"),
        ("#Fields: date time time-taken\n2026-03-02 10:00:01 200\n", "--time-unit ms for IIS"),
    ],
)
def test_a_w3c_log_that_cannot_answer_is_refused_with_the_cure(text, message):
    with pytest.raises(InputError, match=message):
        Read(text)


def test_an_excerpt_of_a_w3c_log_takes_its_fields_as_the_log_format():
    read = Read("2026-03-02 10:00:01 443 200\n", log_format="#Fields: date time s-port time-taken")
    assert read["arrival"] == [800]
