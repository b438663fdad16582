"""The log formats that could have written one line, judging by the look of its fields."""

import re
from typing import NamedTuple

from oplaws.readers.web.log_format import COLLECTOR

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LINE = re.compile(rf"{COLLECTOR}(?P<head>[^\[]*?) ?\[\d\d/[^\]]+\] {_QUOTED} \d{{3}}(?P<tail>(?: .*)?)")
_TOKEN = re.compile(rf"(\w+=)?({_QUOTED}|(?:[^\s,]+, )*\S+)")
_HEADERS = ("Referer", "User-Agent", "X-Forwarded-For")
_KEYS = {
    "rt": "$request_time",
    "uct": "$upstream_connect_time",
    "uht": "$upstream_header_time",
    "urt": "$upstream_response_time",
    "ua": "$upstream_addr",
}
_SECONDS = r"\d{1,6}\.\d{3}"
_SUFFIXED = r"\d[\d.]*(?:ms|us|µs|s)"
_EPOCHS = {13: "msec", 16: "usec"}  # by their digits

MOST_NUMBERS = 3  # whole ones, among which the duration is looked for

Token = tuple[str, str]  # any `key=`, and the value


class Guess(NamedTuple):
    """A format, and whether it is one that the manual recommends."""

    log_format: str
    recommended: bool = False


def guesses(line: str) -> tuple[Guess, ...]:
    """The likeliest first. None where the line has no field that could be a duration."""
    if not (parts := _LINE.fullmatch(line.rstrip())):
        return ()
    head, tokens = parts["head"].split(), _TOKEN.findall(parts["tail"])
    sized = bool(tokens) and bool(re.fullmatch(r"\d+|-", "".join(tokens[0])))
    tokens = tokens[sized:]
    values = [value.strip('"') for _, value in tokens]
    if any(re.fullmatch(f"{_SECONDS}|{_SUFFIXED}", value) for value in values):
        return (_nginx(head, sized, tokens),)
    if tokens and re.fullmatch(r"\d{1,6}\.\d{4,6}", values[-1]):
        return (_gunicorn(head, sized, tokens),)
    return _apache(head, sized, tokens)


def _opening(head: list[str], usual: tuple[str, str, str], other: str) -> list[str]:
    """The client, the identity and the user, of which the last may hold spaces."""
    if len(head) >= 3 and head[1] == "-":
        return list(usual)
    return [usual[0], *[other] * (len(head) - 1)][: len(head)]


def _only_headers(tokens: list[Token]) -> bool:
    return all(not key and value.startswith('"') for key, value in tokens)


def _nginx(head: list[str], sized: bool, tokens: list[Token]) -> Guess:
    headers = (f"$http_{name.lower().replace('-', '_')}" for name in _HEADERS)
    timers = iter(("$request_time", "$upstream_response_time"))
    parts = [
        *_opening(head, ("$remote_addr", "-", "$remote_user"), "$other"),
        '[$time_local] "$request" $status',
    ]
    parts += ["$body_bytes_sent"] * sized
    untimed = not any(key in ("rt=", "request_time=") for key, _ in tokens)
    for key, value in tokens:
        bare = value.strip('"')
        timer = re.fullmatch(f"{_SECONDS}(?:, .*)?|{_SUFFIXED}", bare)
        if key and timer and untimed and not re.match("up|u.t=", key):
            variable, untimed = "$request_time", False
        elif key:
            variable = _KEYS.get(key[:-1], f"${key[:-1]}")
        elif re.fullmatch(r"\d{10}\.\d{3}", bare):
            variable = "$msec"
        elif timer or (value == "-" and "$request_time" in parts):
            variable = next(timers, "$upstream_other")
        else:
            variable = next(headers, "$http_other") if bare != value else "$other"
        parts.append(key + (variable if bare == value else f'"{variable}"'))
    return Guess(" ".join(parts), parts[-2:] == ["$request_time", "$msec"] and _only_headers(tokens[:-2]))


def _gunicorn(head: list[str], sized: bool, tokens: list[Token]) -> Guess:
    headers = iter(('"%(f)s"', '"%(a)s"'))
    parts = [*_opening(head, ("%(h)s", "%(l)s", "%(u)s"), "%(p)s"), '%(t)s "%(r)s" %(s)s', *["%(b)s"] * sized]
    parts += [next(headers, '"%({other}i)s"') if value[0] == '"' else "%(p)s" for _, value in tokens[:-1]]
    key, value = tokens[-1]
    recommended = bool(re.fullmatch(r"\d+\.\d{6}", key + value)) and _only_headers(tokens[:-1])
    return Guess(" ".join([*parts, key + re.sub(r"[\d.]+", "%(L)s", value)]), recommended)


def _apache(head: list[str], sized: bool, tokens: list[Token]) -> tuple[Guess, ...]:
    digits = {
        place: value.strip('"') for place, (_, value) in enumerate(tokens) if value.strip('"').isdigit()
    }
    stamp = next((place for place, value in digits.items() if len(value) in _EPOCHS), None)

    def spelled(chosen: dict[int, str]) -> str:
        headers = (f'"%{{{name}}}i"' for name in _HEADERS)
        parts = [*_opening(head, ("%h", "%l", "%u"), "%{other}e"), '%t "%r" %>s', *["%b"] * sized]
        for place, (key, value) in enumerate(tokens):
            other = next(headers, '"%{Other}i"') if value[0] == '"' and place not in chosen else "%{other}e"
            parts.append(key + (re.sub(r"\d+", chosen[place], value) if place in chosen else other))
        return " ".join(parts)

    places = [place for place in reversed(digits) if place != stamp]
    if len(places) > MOST_NUMBERS:
        return ()
    if stamp is None:
        return tuple(Guess(spelled({place: timer})) for place in places for timer in ("%D", "%{ms}T"))
    epoch = _EPOCHS[len(digits[stamp])]
    timers = ("%D", "%{ms}T") if epoch == "usec" else ("%{ms}T", "%D")
    usual = stamp == len(tokens) - 1 and _only_headers(tokens[:-2])
    return tuple(
        Guess(
            spelled({place: timer, stamp: f"%{{{side}:{epoch}}}t"}),
            usual and (timer, side) == (timers[0], "begin"),
        )
        for place in places
        for side in ("begin", "end")
        for timer in timers
    )
