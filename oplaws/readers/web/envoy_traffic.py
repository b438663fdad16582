"""What Envoy logs beside the requests that it serves: TCP connections, and a sidecar's outbound calls."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from oplaws.readers.parsing.lines import label_matches
from oplaws.readers.parsing.requests import notes_that_apply
from oplaws.readers.protocol import State

_INBOUND = r"^(?:inbound[|-]|InboundPassthrough)"
_OUTBOUND = r"^(?:outbound\||PassthroughCluster|BlackHoleCluster)"
_OVERFLOW = r"\bUO\b"  # the circuit breaker turned the request away

_CALLS = (
    "This is an Istio sidecar's log, so its outbound calls are skipped: their time is part of the inbound "
    "requests. Give a gateway's log as a file of its own."
)
_LIFETIMES = (
    "Envoy's TCP log times whole connections, idle time included, so its service times are connection "
    "lifetimes and its servers are connection slots."
)


@dataclass(frozen=True)
class Traffic:
    """Masks over the lines of a chunk."""

    outbound: np.ndarray  # calls that the workload made while it served a request
    tcp: np.ndarray
    tunnels: np.ndarray  # the TCP connections, where there are HTTP requests too
    shed: np.ndarray
    notes: tuple[str, ...] = ()
    state: State = field(default_factory=dict)

    @staticmethod
    def plain(lines: np.ndarray) -> "Traffic":
        """Of another server, whose lines are all requests."""
        none = np.zeros(len(lines), bool)
        return Traffic(none, none, none, none)


def classify_traffic(fields: dict[str, pa.Array], kept: np.ndarray, state: State) -> Traffic:
    """A gateway's clusters are all outbound, and its lines are requests. Only a sidecar has inbound ones."""

    def has(role: str, pattern: str) -> np.ndarray:
        return kept & (role in fields and label_matches(fields[role], pattern))

    sidecar = state.get("sidecar", False) or bool(has("device", _INBOUND).any())
    outbound = has("device", _OUTBOUND) & sidecar
    tcp = has("status", "^(?:0|-|)$") & (has("method", "^-?$") | has("request", "^- - -$"))
    http = state.get("http", False) or bool((kept & ~tcp & ~outbound).any())
    notes = notes_that_apply([(outbound & ~tcp, _CALLS), (tcp & ~outbound & (not http), _LIFETIMES)])
    return Traffic(
        outbound & ~(tcp & http),
        tcp,
        tcp & http,
        has("flags", _OVERFLOW),
        notes,
        {"sidecar": sidecar, "http": http},
    )
