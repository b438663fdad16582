"""sysstat's columns, in all their versions, as amounts of work in each second."""

from collections.abc import Mapping, Sequence

import numpy as np

Values = Mapping[str, np.ndarray]

# sar's tables that matter: the column that names a row, and one that no other table has.
TABLES = {"CPU": "%idle", "DEV": "%util"}

_ALIASES = {"util-percent": "util", "avgqu-sz": "aqu-sz", "usr": "user", "sys": "system"}
_CPU_STATES = ("user", "nice", "system", "iowait", "steal", "irq", "soft", "guest", "gnice", "idle")
_DIRECTIONS = "rwd"  # reads, writes and discards. The requests behind flushes are among the writes.
_DISK_COLUMNS = (
    "tps",
    "await",
    "aqu-sz",
    "util",
    *(d + end for d in _DIRECTIONS for end in ("/s", "_await")),
)


def table_of(header: Sequence[str]) -> str | None:
    """Which of the TABLES a header is for."""
    return next((name for name, mark in TABLES.items() if name in header and mark in header), None)


def positions(header: tuple[str, ...]) -> dict[str, int]:
    """Where the columns that matter stand in a header, under one name for text and JSON, old and new."""
    names = (_ALIASES.get(word.lstrip("%"), word.lstrip("%")) for word in header)
    return {name: place for place, name in enumerate(names) if name in _CPU_STATES + _DISK_COLUMNS}


def is_offline(values: Values) -> np.ndarray:
    """A core that is switched off is shown as zero in every state, idle among them."""
    return ~np.any([values[state] for state in _CPU_STATES if state in values], axis=0)


def cpu_utilization(values: Values) -> np.ndarray:
    """Waiting for I/O is idle time. Stolen time is busy, since the workload cannot have it."""
    return np.maximum(100 - values["idle"] - values.get("iowait", 0), 0) / 100


def disk_work(values: Values) -> Values:
    """Only what the columns give. `svctm` is not used, being no more than utilization over throughput."""
    directions = [d for d in _DIRECTIONS if f"{d}/s" in values]
    work = {}
    if "tps" in values:
        work["completions"] = values["tps"]
    elif "r" in directions and "w" in directions:
        work["completions"] = np.sum([values[f"{d}/s"] for d in directions], axis=0)
    if "completions" in work and "await" in values:
        work["response_seconds"] = work["completions"] * values["await"] / 1000
    elif "completions" in work and directions and all(f"{d}_await" in values for d in directions):
        waits = [values[f"{d}/s"] * values[f"{d}_await"] for d in directions]
        work["response_seconds"] = np.sum(waits, axis=0) / 1000
    if "util" in values:
        work["busy"] = values["util"] / 100
    if "aqu-sz" in values:
        work["job_seconds"] = values["aqu-sz"]
    return work
