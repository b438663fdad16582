"""The ways in which dates and times are written, as expressions over shapes (where `0` is any digit)."""

import re
from functools import cache

from oplaws.errors import UsageError
from oplaws.readers.parsing.digit_patterns import by_byte

# How each month's name begins in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_MONTH_NUMBERS = {
    by_byte(name.encode()): number for number, names in enumerate(_MONTHS, 1) for name in names.split()
}

_WORD = r"[a-z\x80-\xff]{2,12}\.?"
_NAME = rf"(?P<name>(?:{'|'.join(_MONTH_NUMBERS)})[a-z\x80-\xff]{{0,8}})\.?"
_YEAR = r"(?P<year>0000|00)"
_HALF = r"(?P<half>[ap])\.? ?m\.?"
_ZONE = (
    r"(?:(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?: ?\[.*\]| [a-z]{3,5})?"
    r"|(?P<zone>z|[a-z]{3,5}))"
)
_CLOCK = (
    r"(?P<hour>00?)(?P<mark>[:.-])(?P<minute>00)(?:(?P=mark)(?P<second>00)(?:[.,:](?P<fraction>0+))?)?"
    rf"(?: *{_HALF})?(?: *{_ZONE})?"
)
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*{_YEAR}",
    rf"(?P<first>00?)(?P<separator>[-/.]) ?(?P<middle>00?)(?P=separator) ?{_YEAR}",
    rf"{_NAME}[-/ ]+(?P<day>00?)(?:st|nd|rd|th)?[-/ ,]+{_YEAR}",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_USUAL = (
    *(rf"(?:{_WORD},? +)?{date}(?:(?:[t:_]|,? +(?:at |@ |- )?){_CLOCK})?" for date in _DATES),
    _CLOCK.replace("[:.-]", ":"),
    rf"(?:{_WORD} +)?{_NAME} +(?P<day>00?) +{_CLOCK} +(?P<year>0000)",  # as `date` prints it
    r"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-](?P<hour>00):?(?P<minute>00):?(?P<second>00)"
    rf"(?:[.,](?P<fraction>0+))?{_ZONE}?",
)
_DIRECTIVES = {
    "Y": "(?P<year>0000)",
    "y": "(?P<year>00)",
    "m": "(?P<month>00?)",
    "d": " ?(?P<day>00?)",
    "j": "(?P<year_day>000)",
    "H": " ?(?P<hour>00?)",
    "M": "(?P<minute>00?)",
    "S": "(?P<second>00?)",
    "f": "(?P<fraction>0+)",
    "p": _HALF,
    "b": _NAME,
    "a": _WORD,
    "z": _ZONE,
    "%": "%",
}
_SAME_AS = {
    "e": "d",
    "I": "H",
    "k": "H",
    "l": "H",
    "B": "b",
    "h": "b",
    "A": "a",
    "Z": "z",
    "N": "f",
    "L": "f",
}
_SHORT_FOR = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}


def match_time(shape: str, time_format: str | None) -> re.Match[str] | None:
    """Match a shape by `--time-format` if it fits, since one command may read logs of several kinds."""
    if time_format and (match := _compiled(_from_strptime(time_format)).fullmatch(shape)):
        return match
    return next(filter(None, (_compiled(usual).fullmatch(shape) for usual in _USUAL)), None)


def month_number(name: str) -> int:
    """1 to 12, for what the group `name` matched."""
    return next(number for start, number in _MONTH_NUMBERS.items() if name.startswith(start))


def stated_order(time_format: str | None) -> str | None:
    """Whether a strptime pattern puts the day or the month first, unless it begins with the year."""
    letters = re.findall(r"%-?([demYyD])", time_format or "")
    return {"d": "dmy", "e": "dmy", "m": "mdy", "D": "mdy"}.get(letters[0]) if letters else None


@cache
def _compiled(expression: str) -> re.Pattern[str]:
    return re.compile(rf"[\s\[\"']*{expression}[\s\]\"']*")


@cache
def _from_strptime(time_format: str) -> str:
    spelled_out = re.sub("%[FTRD]", lambda short: _SHORT_FOR[short[0]], time_format)
    parts = []
    for directive, literal in re.findall(r"%[-:]?(.?)|([^%]+)", spelled_out, re.DOTALL):
        if literal:
            words = re.sub(r"\d", "0", by_byte(literal.encode(errors="replace"))).split(" ")
            parts.append(" +".join(map(re.escape, words)))
        else:
            parts.append(_DIRECTIVES.get(_SAME_AS.get(directive, directive), ""))
    named = re.findall(r"\(\?P<(\w+)>", "".join(parts))
    if not named or not all(parts) or len(set(named)) < len(named):
        raise UsageError(
            f"--time-format: {time_format!r} is not a pattern that can be read. Write it like "
            f"'%d/%m/%Y %H:%M:%S.%f', using each of {' '.join('%' + key for key in 'YymbdjHIMSfpaz')} "
            "at most once."
        )
    # Where digits run together, only the leading field may have lost its zero: 930 is 9:30.
    for n in range(1, len(parts)):
        if parts[n - 1].endswith(("0)", "0?)")):
            parts[n] = parts[n].replace("00?)", "00)")
    return "".join(parts)
