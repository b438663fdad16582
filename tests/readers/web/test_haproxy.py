import pytest
from request_logs import Read, fixture_text, read_fixture


def line(timers="5/20/1/70/100", date="02/Mar/2026:10:00:00.000", ending="----", request='"GET /a HTTP/1.1"'):
    return f"192.0.2.1:5000 [{date}] www~ app/s1 {timers} 200 74 - - {ending} 1/1/0/0/0 0/0 {request}\n"


def test_a_request_arrives_once_read_and_starts_after_the_queue():
    read = Read(line())
    assert (read["arrival"], read["start"], read["completion"]) == ([5], [25], [100])
    assert (read["device"], read["class"], read["outcome"]) == (["app"], ["GET /a"], ["ok"])
    assert read.facts.devices[0].resolution == 0.001


@pytest.mark.parametrize(
    "prefix",
    [
        "Mar  2 10:00:09 lb1 haproxy[41]: ",
        "2026-03-02T10:00:09.123456+01:00 lb1 haproxy[41]: ",
        '<134>1 2026-03-02T10:00:09Z lb1 haproxy 41 - [meta sequenceId="4"] ',
        "proxy-1  | ",
    ],
)
def test_a_prefix_changes_nothing(prefix):
    assert Read(prefix + line()).batch == Read(line()).batch


@pytest.mark.parametrize(
    "tail",
    [
        '{a b|c} {d} "GET /a HTTP/1.1"',
        '"GET /a?cut=sho',
        '"GET https://example.com/a HTTP/2.0" 0/0/0/0/0 example.com/TLSv1.3/TLS_AES_256_GCM_SHA384',
    ],
)
def test_the_request_is_found_among_captures_and_when_cut_short(tail):
    assert Read(line(request=tail))["class"] == ["GET /a"]


def test_a_format_without_the_request_has_no_classes():
    assert Read(line(request="").rstrip())["class"] == [None]


def test_each_way_that_a_real_haproxy_ends_a_request_has_its_outcome():
    read = read_fixture("haproxy/http.log")
    seen = dict(zip(read["class"], zip(read["device"], read["outcome"], strict=True), strict=True))
    assert seen["GET /err"] == ("app", "failed")
    assert seen["GET /late"] == ("app", "dropped")
    assert seen["GET /down"] == ("down", "dropped")
    assert seen["GET /deny"] == seen["(malformed)"] == ("www", "dropped")
    assert seen["GET /stats"] == seen["GET /old"] == ("haproxy", "ok")
    assert [start is None for start in read["start"]] == [end == "dropped" for end in read["outcome"]]
    assert (read.batch.skipped, read.rejected) == (1, [])


def test_a_transfer_that_the_client_aborted_failed():
    assert Read(line(ending="CD--"))["outcome"] == ["failed"]


def test_clf_adds_its_milliseconds_to_a_date_in_utc():
    read = read_fixture("haproxy/clf.log", timezone="Asia/Tokyo")
    utc = Read(line("0/0/0/0/0", "19/Dec/2026:00:25:02.751"))
    assert read["arrival"][2] == utc["arrival"][0]
    assert read["start"][2] - read["arrival"][2] == pytest.approx(232, abs=0.01)
    assert read.lengths == [301, 601, 233]


def test_tcp_gives_connection_lifetimes_and_says_so():
    read = read_fixture("haproxy/tcp-syslog.log")
    assert (read["start"], read.lengths) == ([100, 1250, 33_000], [5000, 30_250, 2000])
    assert read["outcome"] == ["ok", "ok", "failed"]
    assert (read.batch.skipped, read.rejected) == (2, [])
    assert "lifetimes" in read.notes


def test_forms_mix_in_one_file_and_keep_their_order():
    text = line() + fixture_text("haproxy/tcp-syslog.log") + line("0/0/0/7/7")
    assert Read(text).lengths == [95, 5000, 30_250, 2000, 7]


def test_local_dates_take_the_time_zone():
    assert Read(line()).facts.clock == "local"
    assert Read(line(), timezone="Europe/Berlin")["completion"] == [100 - 3_600_000]


def test_a_total_logged_early_is_a_lower_bound():
    read = Read(line("0/0/0/9/+9"))
    assert read.lengths == [9]
    assert "logasap" in read.notes


@pytest.mark.parametrize(
    "damaged",
    [
        line()[:50] + "\n",
        line()[30:],
        line("5/x/1/70/100"),
        line("5/200/1/70/100"),
        line(date="32/Mar/2026:10:00:00.000"),
    ],
)
def test_a_damaged_request_is_rejected_with_its_line(damaged):
    read = Read(line() + damaged + "Server app/s1 is DOWN, reason: Layer4 timeout\n" + line())
    assert (read.rejected, read.batch.records, read.batch.skipped) == ([2], 2, 1)


def test_what_haproxy_returns_itself_is_an_answer_whatever_its_status():
    own = line("0/-1/-1/-1/0", ending="LR--").replace("app/s1", "www/<NOSRV>")
    read = Read(own.replace(" 200 ", " 404 ") + own.replace(" 200 ", " 503 "))
    assert (read["device"], read["outcome"], read["instance"]) == (
        ["haproxy"] * 2,
        ["refused", "failed"],
        [None] * 2,
    )


def test_connections_among_requests_are_marked():
    tcp = fixture_text("haproxy/tcp-syslog.log").splitlines(keepends=True)[1]
    watch = line("0/0/0/1/9000", request='"GET /pods?watch=true HTTP/1.1"')
    read = Read(
        line() + line().replace(" 200 ", " 101 ") + line(request='"CONNECT a:443 HTTP/1.1"') + tcp + watch
    )
    assert read["left_out"] == [None, "websocket", "tunnel", "tunnel", "stream"]


@pytest.mark.parametrize(
    ("minutes", "options", "said"),
    [
        ([57, 58, 59, 0, 1, 2], {}, "At line 4 of test.log, the clock steps back by 59 minutes"),
        ([57, 58, 59, 0, 1, 2], {"timezone": "Europe/Berlin"}, ""),
        ([54, 55, 56, 0, 57, 58, 59], {}, ""),
    ],
)
def test_a_lasting_step_back_of_the_clock_is_pointed_out(minutes, options, said):
    text = "".join(line(date=f"25/Oct/2026:02:{minute:02}:00.000") for minute in minutes)
    assert Read(text, **options).notes.partition(", as when")[0] == said
