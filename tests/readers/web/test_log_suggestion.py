import random
import shlex
from datetime import UTC, datetime

import pytest
from request_logs import TEN_O_CLOCK, Read

from oplaws.errors import InputError

DRAW = random.Random(1)
# Starts and lengths in microseconds, in the order in which the requests ended.
REQUESTS = sorted(
    ((DRAW.randrange(20_000) * 1000, DRAW.randrange(5, 400) * 1000) for _ in range(200)), key=sum
)
LENGTHS = [length / 1000 for _, length in REQUESTS]


def log(tail, dated="start"):
    lines = []
    for number, (start, length) in enumerate(REQUESTS):
        start += TEN_O_CLOCK * 10**6
        date = datetime.fromtimestamp((start + length * (dated == "end")) // 10**6, UTC)
        values = {"n": number, "us": length, "ms": length // 1000, "s": length / 1e6, "begin": start}
        values |= {"begin_ms": start // 1000, "end": start + length, "end_s": (start + length) / 1e6}
        lines.append(
            f'192.0.2.1 - - [{date:%d/%b/%Y:%T %z}] "GET /a HTTP/1.1" 200 12 {tail.format(**values)}\n'
        )
    return "".join(lines)


def offered(text):
    with pytest.raises(InputError) as refusal:
        Read(text)
    last = str(refusal.value).splitlines()[-1]
    return shlex.split(last)[-1] if last.startswith("  --log-format") else None


@pytest.mark.parametrize(
    ("tail", "dated"),
    [('"-" "curl" {s:.3f} {end_s:.3f}', "end"), ("{us} {begin}", "start"), ("{ms} {begin_ms}", "end")],
)
def test_the_formats_of_the_manual_need_no_option(tail, dated):
    read = Read(log(tail, dated))
    assert (read["arrival"], read.lengths) == ([start / 1000 for start, _ in REQUESTS], LENGTHS)
    assert "that the manual recommends" in read.notes


def test_gunicorns_decimal_seconds_need_no_option():
    assert Read(log("{s:.6f}", "end")).lengths == LENGTHS


@pytest.mark.parametrize(
    ("tail", "dated"), [("{us} {begin_ms}", "end"), ("{us} {end}", "start"), ("{ms} {begin}", "start")]
)
def test_a_look_alike_is_told_apart_by_its_times_and_only_offered(tail, dated):
    read = Read(log(tail, dated), log_format=offered(log(tail, dated)))
    assert (read["arrival"], read.lengths) == ([start / 1000 for start, _ in REQUESTS], LENGTHS)


@pytest.mark.parametrize("tail", ["{us} {n}", "{us} 443", "{n} took={ms}ms"])
def test_a_counter_or_a_port_is_not_taken_for_the_duration(tail):
    assert Read(log(tail), log_format=offered(log(tail))).lengths == LENGTHS


@pytest.mark.parametrize("tail", ["{n}", "8080", "{begin}"])
def test_nothing_is_offered_where_no_number_can_be_a_duration(tail):
    assert offered(log(tail)) is None


def test_the_offer_fits_most_lines_and_not_the_last():
    text = log("{s:.3f}") + log("- {s:.3f}").splitlines()[-1]
    assert Read(text, log_format=offered(text)).lengths == LENGTHS


def test_an_offer_that_would_be_refused_is_not_made():
    assert offered(log("{s:.3f}") + log("a b {s:.3f} c")) is None
