"""Presets, which say what metrics mean: those of `presets.toml`, and the user's in the same form."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any, get_args

from oplaws.errors import UsageError, suggest
from oplaws.facts import Kind
from oplaws.findings import listed
from oplaws.readers.metrics.selectors import (
    SELECTOR,
    Labels,
    Matcher,
    Selector,
    parse_matchers,
    parse_selector,
)
from oplaws.units import TIME_UNITS, printable

TIMERS = ("busy", "job_seconds", "response_seconds", "wait_seconds", "stolen")
COUNTERS = ("arrivals", "completions", "failures", "periods", "throttled_periods", *TIMERS)
OCCUPANCIES = {"in_system": "job_seconds", "in_service": "busy"}  # gauges, and what is the area under each
SETTINGS = ("servers", "requested")  # gauges that hold until they are changed
QUANTITIES = (*COUNTERS, *OCCUPANCIES, *SETTINGS)

# Which workload a pod belongs to.
POD_OWNER, REPLICASET_OWNER = Selector("kube_pod_owner"), Selector("kube_replicaset_owner")

_TEMPLATES = {
    "service": "{workload|service_name|application|job|machine}",
    "namespace": "{namespace}",
    "instance": "{pod|instance}",
    "device": "",
    "class": "",
}
_OTHER_KEYS = {
    "kind": str,
    "unit": str,
    "histogram": str,
    "failed": str | list,
    "identity": list,
    "proxy": bool,
    "machine": bool,
    "fallback": bool,
    "note": str,
}
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_LATENCY = re.compile(
    r"(?!prometheus_|promhttp_|go_|apiserver_|rest_client_)(.*(?:request|http|rpc).*(?:seconds|duration|latency).*)_count"
)
_FIELD = re.compile(r"\{([^{}]*)\}")


@dataclass(frozen=True)
class Formula:
    """Metrics and numbers joined by +, -, * and /. Each metric stands for the sum of its series."""

    terms: tuple[tuple[str, Selector | float], ...]  # each with the operator before it

    @property
    def selectors(self) -> list[Selector]:
        return [term for _, term in self.terms if isinstance(term, Selector)]


@dataclass(frozen=True, eq=False)
class Preset:
    """One exporter's metrics for a device. `docs/reference/prometheus-presets.md` explains each key."""

    name: str
    templates: Mapping[str, str]
    quantities: Mapping[str, tuple[Formula, ...]]  # of a quantity's formulas, the first with data is used
    histogram: Selector | None = None
    failed: tuple[tuple[Matcher, ...], ...] = ()
    kind: Kind = "service"
    unit: float = 1.0  # seconds
    identity: tuple[str, ...] = ()
    proxy: bool = False
    machine: bool = False
    fallback: bool = False
    note: str = ""

    @property
    def counts_requests(self) -> bool:
        """Whether it describes the service itself, and not a device that the service uses."""
        return not self.templates["device"]

    def selectors(self) -> Iterator[Selector]:
        """All that it reads. A native histogram is one series with no suffix."""
        for formulas in self.quantities.values():
            for formula in formulas:
                yield from formula.selectors
        if self.histogram:
            yield from (self.histogram.with_suffix("_bucket"), self.histogram)

    def fill(self, template: str, labels: Labels) -> str:
        """A template with each `{a|b}` replaced by the first of those labels that has a value."""

        def first(names: re.Match[str]) -> str:
            return next(filter(None, map(labels.get, names[1].split("|"))), "")

        return _FIELD.sub(first, self.templates[template]).strip()


def load(own: Iterable[str | None] = ()) -> list[Preset]:
    """The user's presets, from the texts of their files, and then the shipped ones not overridden."""
    shipped = _parsed(files(__package__).joinpath("presets.toml").read_text("utf-8"))
    theirs = {name: preset for text in own if text for name, preset in _parsed(text).items()}
    kept = {name: preset for name, preset in shipped.items() if name not in theirs}
    return [preset for preset in (theirs | kept).values() if preset]


def unknown_latencies(metrics: Iterable[str]) -> str:
    """A sentence on any of these metrics that may time requests, for when no preset found one."""
    names = sorted(found[1] for metric in metrics if (found := _LATENCY.fullmatch(metric)))
    if not names:
        return ""
    return (
        f"No preset found any requests, but {printable(listed(names))} may time them. To use one, write "
        f'[NAME] and histogram = "{printable(names[0])}" as two lines of a file, and give that as --presets.'
    )


@cache
def _parsed(text: str) -> dict[str, Preset | None]:
    """An empty table switches off the preset of its name."""
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"--presets: this is not valid TOML. {error}.") from None
    presets = {}
    for name, table in tables.items():
        try:
            if not isinstance(table, dict):
                raise ValueError("each preset is a table. Put its name above its keys, like [mail]")
            presets[name] = _preset(name, table) if table else None
        except ValueError as error:
            raise UsageError(f"--presets: {name}: {str(error).rstrip('.')}.") from None
    return presets


def _preset(name: str, table: dict[str, Any]) -> Preset:
    _check(table)
    quantities = {
        key: tuple(_formula(key, each) for each in _listed(table[key])) for key in QUANTITIES if key in table
    }
    histogram = parse_selector(table["histogram"]) if "histogram" in table else None
    if histogram:
        for key, suffix in (("completions", "_count"), ("response_seconds", "_sum")):
            quantities.setdefault(key, (Formula((("+", histogram.with_suffix(suffix)),)),))
    if not quantities.keys() & {"arrivals", "completions", "busy", *OCCUPANCIES}:
        raise ValueError("it measures nothing. Give it a histogram, completions or busy")
    return Preset(
        name,
        {key: table.get(key, default) for key, default in _TEMPLATES.items()},
        quantities,
        histogram,
        tuple(parse_matchers(str(each)) for each in _listed(table.get("failed", []))),
        unit=TIME_UNITS[table.get("unit", "s")],
        identity=tuple(map(str, table.get("identity", ()))),
        **{key: table[key] for key in ("kind", "proxy", "machine", "fallback", "note") if key in table},
    )


def _check(table: dict[str, Any]) -> None:
    types = _OTHER_KEYS | dict.fromkeys(_TEMPLATES, str) | dict.fromkeys(QUANTITIES, str | list | int | float)
    for key, value in table.items():
        if key not in types:
            raise ValueError(f"there is no key {key!r}. {suggest(key, types)}")
        if not isinstance(value, types[key]):
            wanted = {bool: "true or false", list: "a list of labels"}.get(types[key], "text in quotes")
            raise ValueError(f"{key}: {value!r} does not belong here. Give {wanted}")
    kinds = [kind for kind in get_args(Kind) if kind not in ("client", "cluster")]
    for key, known in (("kind", kinds), ("unit", list(TIME_UNITS))):
        if table.get(key, known[0]) not in known:
            raise ValueError(f"{key}: {table[key]!r} is not known. {suggest(table[key], known)}")
    if (table.get("machine") or table.get("kind", "service") != "service") and not table.get("device"):
        raise ValueError('it needs the name of its device, like device = "cpu"')


def _formula(quantity: str, given: object) -> Formula:
    text, operator = str(given).strip(), "+"
    terms: list[tuple[str, Selector | float]] = []
    while found := _NUMBER.match(text) or SELECTOR.match(text):
        rest = text[found.end() :].lstrip()
        if not found[0] or rest[:1] not in "+-*/":
            break
        terms.append((operator, float(found[0]) if found.re is _NUMBER else parse_selector(found[0])))
        if not rest:
            return _checked(quantity, Formula(tuple(terms)))
        operator, text = rest[0], rest[1:].lstrip()
    raise ValueError(
        f"{quantity}: {given!r} is not understood. Name raw metrics, with no rate() or sum(), like "
        """'reads_total{disk="a"} + writes_total'"""
    )


def _checked(quantity: str, formula: Formula) -> Formula:
    """Counters are differenced before they are combined, so only sums and multiples of them hold."""
    linear = all(isinstance(term, Selector) == (operator in "+-") for operator, term in formula.terms)
    if quantity not in SETTINGS and not linear:
        raise ValueError(f"{quantity}: metrics can only be added or subtracted here, and scaled like x * 0.5")
    return formula


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
