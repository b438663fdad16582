"""For an access log that cannot be read as it is: what to log, or which --log-format to try."""

import re
import shlex

from oplaws.units import printable

_COMMON = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
_APACHE_COMMON = '%h %l %u %t "%r" %>s %b'
COMBINED = _COMMON + ' "$http_referer" "$http_user_agent"'

ACCESS_LINE = re.compile(r'\[\d\d/\w{3}/\d{4}:[\d:]+ [-+]\d{4}\].{0,200}? "[A-Z]+ .*" \d{3}\b')

CURES = {
    "nginx": "Add $request_time and $msec to log_format:\n"
    f"  log_format timed '{COMBINED} $request_time $msec';\n  access_log /var/log/nginx/access.log timed;",
    "httpd": "Log %D and %{begin:usec}t:\n"
    r'  LogFormat "%h %l %u %t \"%r\" %>s %b %D %{begin:usec}t" timed',
    "tomcat": "Add %D and %{begin:msec}t to the pattern of the AccessLogValve.",
    "gunicorn": "Add %(t)s and %(D)s to access_log_format.",
}

_TAIL = re.compile(r'\S+ \S+ .+? \[[^\]]+\] "(?:[^"\\]|\\.)*" \d{3} [-\d]+((?: .*)?)')
_TOKEN = re.compile(r'(\w+=)?("(?:[^"\\]|\\.)*"|\S+)')
_HEADERS = ("Referer", "User-Agent", "X-Forwarded-For")
_KEYS = {
    "rt": "$request_time",
    "uct": "$upstream_connect_time",
    "uht": "$upstream_header_time",
    "urt": "$upstream_response_time",
}
_SECONDS, _EPOCH = r"\d{1,6}\.\d{3}", r"\d{10}\.\d{3}"


def without_format(line: str) -> str:
    """Why a line cannot be read with no --log-format, and the way out."""
    tail = _TAIL.fullmatch(line)
    tokens = _TOKEN.findall(tail[1]) if tail else []
    values = [value.strip('"') for _, value in tokens]
    if any(re.fullmatch(_SECONDS, value) for value in values):
        guess = " ".join([_COMMON, *_nginx_tail(tokens)])
    elif any(value.isdigit() for value in values):
        guess = " ".join([_APACHE_COMMON, *_apache_tail(tokens)])
    elif tail and not re.search(r"\d", re.sub(r'"(?:[^"\\]|\\.)*"', "", tail[1])):
        return (
            'no request duration in these lines (the "common" and "combined" formats have none).\n'
            f"nginx: {CURES['nginx']}\nApache httpd: {CURES['httpd']}\n"
            "Then describe the new lines with --log-format."
        )
    else:
        return (
            "only the server's configuration says what the fields of these lines are. Paste its log_format "
            "or LogFormat into --log-format. It needs a request duration: $request_time, or %D."
        )
    return (
        "these lines hold a number that may be a duration, but only the server's configuration says which "
        "timer it is. Paste its log_format or LogFormat into --log-format. It is probably:\n"
        f"  --log-format {printable(shlex.quote(guess))}"
    )


def _nginx_tail(tokens: list[tuple[str, str]]) -> list[str]:
    headers = (f"$http_{name.lower().replace('-', '_')}" for name in _HEADERS)
    timers = iter(("$request_time", "$upstream_response_time"))
    parts = []
    for key, value in tokens:
        bare = value.strip('"')
        if key:
            variable = _KEYS.get(key[:-1], f"${key[:-1]}")
        elif re.fullmatch(_EPOCH, bare):
            variable = "$msec"
        elif re.fullmatch(_SECONDS, bare) or value == "-":
            variable = (
                next(timers, "$upstream_other") if bare != "-" or "$request_time" in parts else "$other"
            )
        else:
            variable = next(headers, "$http_other") if bare != value else "$other"
        parts.append(key + (variable if bare == value else f'"{variable}"'))
    return parts


def _apache_tail(tokens: list[tuple[str, str]]) -> list[str]:
    headers = (f'"%{{{name}}}i"' for name in _HEADERS)
    last_number = max(index for index, (_, value) in enumerate(tokens) if value.strip('"').isdigit())
    parts = []
    for index, (key, value) in enumerate(tokens):
        if index == last_number:
            parts.append(key + re.sub(r"\d+", "%D", value))
        else:
            parts.append(key + (next(headers, '"%{Other}i"') if value[0] == '"' else "%{other}e"))
    return parts
