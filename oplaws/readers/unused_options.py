"""The options of reading that apply to none of a command's logs, so that none is ignored in silence."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from oplaws.options import ReadOptions

_TABLES = {"csv", "jsonl", "json", "parquet", "xlsx"}
_COUNTERS = {"sar", "sadf", "sadf-json", "iostat", "iostat-json", "diskstats", "vmstat"}
_METRICS = {"prometheus-json", "openmetrics"}
_TRACES = {"otlp", "otlp-document", "jaeger", "zipkin"}
_NO_TEXT_TIMES = {"pgbench", "gatling", "swf"} | _TRACES | _METRICS

# The formats that take an option, and then those that do not take one.
_ONLY = {
    "log_format": {"web", "w3c", "haproxy", "sacct"},
    "column": {"web-json", "sacct"} | _TABLES,
    "time_unit": {"web", "web-json", "w3c", "diskstats", "swf"} | _TABLES,
    "stamp": {"web", "web-json", "w3c", "jmeter"} | _TABLES,
    "match": _METRICS,
}
_NOT = {
    "time_format": _NO_TEXT_TIMES,
    "sample_rate": {"locust"} | _COUNTERS | _METRICS,
    "device": _COUNTERS | _METRICS,
}


def unused_options(logs: Iterable[tuple[ReadOptions, str]]) -> Iterator[str]:
    """A warning for each option that none of the logs which were given it takes. Each log has its format."""
    given: dict[tuple[str, str], set[str]] = defaultdict(set)
    for options, name in logs:
        for option in (option for option in (*_ONLY, *_NOT) if getattr(options, option)):
            given[option, str(getattr(options, option))].add(name.partition("+")[0])
    for (option, value), names in given.items():
        takers = names & _ONLY[option] if option in _ONLY else names - _NOT[option]
        if takers == {"haproxy"} and option == "log_format":
            from oplaws.readers.web.haproxy_format import is_haproxy

            takers = takers if is_haproxy(value) else set()
        if not takers:
            flag, listed = option.replace("_", "-"), " or ".join(sorted(names))
            yield f"--{flag} is not used, as what was given does not apply to logs in the format {listed}."
