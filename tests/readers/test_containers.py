import json

import pytest
from reading import read_in_pieces, rows
from request_logs import Read, fixture_options, fixture_text

from oplaws.errors import InputError
from oplaws.options import ReadOptions
from oplaws.readers import registry
from oplaws.readers.protocol import Chunk

TIME = "2026-03-02T10:00:09.123456789Z"


def docker(text, more=False, stream="stdout", separators=(",", ":")):
    return json.dumps(
        {"log": text + "\n" * (not more), "stream": stream, "time": TIME}, separators=separators
    )


def cri(text, more=False, stream="stdout"):
    return f"{TIME} {stream} {'P' if more else 'F'} {text}"


WRAPPERS = {
    "docker": docker,
    "docker with spaces": lambda text: docker(text, separators=None),
    "cri": cri,
    "kubectl --timestamps": lambda text: f"{TIME} {text}",
    "kubectl --prefix --timestamps": lambda text: f"[pod/web-7d9/app] {TIME} {text}",
    "compose": lambda text: f"web-1  | {text}",
}
LOGS = [
    "haproxy/http.log",
    "web/nginx.log",
    "web-json/caddy.log",
    "envoy/istio.log",
    "postgres/stderr.log",
    "k6/points.json",
]
LINES = fixture_text("traefik/access.log").splitlines()[1:]


def seen(read):
    return read["arrival"], read.lengths, read["class"], read["outcome"], read.rejected, read.batch.skipped


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", LOGS)
def test_a_wrapper_changes_nothing(name, wrapper):
    text, options = fixture_text(name), fixture_options(name)
    wrapped = "".join(WRAPPERS[wrapper](line) + "\n" for line in text.splitlines())
    assert seen(Read(wrapped, **options)) == seen(Read(text, **options))


@pytest.mark.parametrize("wrap", [docker, cri])
@pytest.mark.parametrize("cut", range(1, 7))
def test_a_split_line_is_joined_across_the_other_stream_and_across_chunks(wrap, cut):
    pieces = [
        wrap(LINES[0]),
        wrap(LINES[1][:30], more=True),
        wrap("?! stray", stream="stderr"),
        wrap(LINES[1][30:60], more=True),
        wrap(LINES[1][60:]),
        wrap(LINES[2]),
    ]
    lines = [piece.encode() + b"\n" for piece in pieces]
    reader = registry.by_name(registry.choose(Chunk("test.log", b"".join(lines), ReadOptions())).NAME)
    batch = read_in_pieces(reader, [b"".join(lines[:cut]), b"".join(lines[cut:])], ReadOptions())
    assert rows(batch, "class") == [("GET /users/{id}",), ("POST /orders",), ("GET /none",)]
    assert (batch.rejects["line"].to_pylist(), batch.skipped) == ([3], 2)


def test_a_damaged_wrapper_is_rejected_with_its_own_line():
    lines = [*map(docker, LINES), docker(LINES[0])[:40], *map(docker, LINES)]
    read = Read("\n".join(lines))
    assert (read.batch.records, read.rejected) == (6, [4])


def test_each_pod_is_an_instance_and_another_program_is_skipped_by_name():
    line = fixture_text("web-json/nginx.log").splitlines()[0]
    assert Read(f"[pod/a/web] {line}\n[pod/b/web] {line}\n")["instance"] == ["a/web", "b/web"]
    read = Read("".join(f"proxy-1  | {line}\ncache-1  | ready\n" for line in LINES))
    assert (read.batch.records, read.rejected, read.batch.skipped) == (3, [], 3)
    assert "cache-1" in read.notes


def test_a_format_may_itself_open_with_such_a_time():
    read = Read(f"{TIME} GET /a 0.250\n", log_format="$time_iso8601 $request_method $uri $request_time")
    assert read.lengths == [250]


def test_a_refusal_speaks_of_what_is_inside():
    with pytest.raises(InputError, match=r"container's log, .* begins: starting up"):
        Read(docker("starting up") + "\n")


def test_lines_whose_newlines_a_log_shipper_dropped_are_not_joined():
    assert Read("".join(docker(line, more=True) + "\n" for line in LINES)).lengths == [50, 300, 0]


def test_a_local_upstream_stands_for_its_pod():
    local = LINES[0].replace("192.0.2.5", "127.0.0.1")
    assert Read(f"[pod/a/p] {local}\n[pod/b/p] {LINES[1]}\n")["instance"] == ["a/p", "192.0.2.6:8000"]
