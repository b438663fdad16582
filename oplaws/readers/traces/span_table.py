"""What the trace readers share: their spans checked, named alike and put in one table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.lines import Lines, Rejects, label_matches, mask, null_if_empty, numbers
from oplaws.readers.parsing.routes import LONGEST_ROUTE, MALFORMED, routes
from oplaws.readers.parsing.times.timestamps import parse_times
from oplaws.readers.protocol import REJECTS, Batch, Chunk
from oplaws.records import SPANS, SYSTEM, build
from oplaws.units import NANOSECONDS, TIME_UNITS

# The attributes that matter, in the spellings of OpenTelemetry old and new, and of OpenTracing.
_CALLEE = ("peer.service",)
_HOSTS = ("server.address", "net.peer.name", "peer.hostname")
_PRODUCTS = ("db.system.name", "db.system", "db.type")
ATTRIBUTES = (*_CALLEE, *_HOSTS, *_PRODUCTS, "sampler.type", "sampler.param")
_INSTANCES = ("k8s.pod.name", "host.name", "hostname")
RESOURCE = ("service.name", "service.namespace", *_INSTANCES)

EXPORT_AGAIN = "Export the traces again."
UNKNOWN_SERVICE = "unknown_service"  # as OpenTelemetry calls it
LEAST_SAMPLING_RATE = 1e-12
LONGEST_SPAN = 366 * 86_400  # seconds

_ADDRESS = r"^(localhost|[\d.]+|\[?[[:xdigit:]]*:[[:xdigit:]:.]*\]?)(:\d+)?$"


def span_batch(
    spans: Mapping[str, Any],
    attributes: Mapping[str, pa.Array],
    unit: str,
    chunk: Chunk,
    lines: np.ndarray | None,
) -> Batch:
    """Spans from columns named as in the schema, with times as numbers in `unit`, and any `rate` of sampling.

    `lines` has the line of each span, in a file whose lines tell where to look.
    """
    start, end = (parse_times(spans[name], chunk, name, unit=unit) for name in ("start", "end"))
    job, span, parent = (_identifiers(spans[name]) for name in ("job", "span", "parent"))
    label = pc.binary_join_element_wise(
        "span", spans["span"].fill_null("?"), spans["name"].fill_null(""), " "
    )
    rejects = Rejects(Lines(label, np.zeros(len(job), np.int64) if lines is None else lines))
    rejects.add(pc.or_(job.is_null(), span.is_null()), "the span has no trace id or no id of its own")
    rejects.add((start.nanoseconds <= 0) | (end.nanoseconds <= 0), "the span has no start or no end")
    length = (end.nanoseconds - start.nanoseconds) / NANOSECONDS
    rejects.add((length < 0) | (length > LONGEST_SPAN), "the span ends before it starts, or years after")

    rate = np.fmin(spans.get("rate", np.nan), _sampler_rates(attributes))
    if chunk.options.sample_rate:
        rate[:] = chunk.options.sample_rate
    columns = {
        "job": job,
        "span": span,
        "parent": parent,
        "device": _devices(
            pc.coalesce(null_if_empty(spans["device"]), chunk.options.device or UNKNOWN_SERVICE)
        ),
        "instance": spans.get("instance"),
        "peer": _devices(_peers(attributes)),
        "name": _classes(spans["name"]),
        "kind": spans["kind"],
        "start": start.nanoseconds,
        "end": end.nanoseconds,
        "failed": spans["failed"],
        "weight": 1 / np.where((rate >= LEAST_SAMPLING_RATE) & (rate <= 1), rate, np.nan),
    }
    table = build(SPANS, len(job), columns).filter(rejects.keep)
    services = table["device"].cast(pa.string()).unique().to_pylist()
    facts = Facts(tuple(DeviceFacts(name, resolution=TIME_UNITS[unit]) for name in sorted(services)))
    if chunk.options.device and chunk.options.device not in services:
        facts = replace(facts, notes=("Spans name their own services, so --device does not apply to them.",))
    rejected = rejects.table()
    if lines is None:
        rejected = rejected.set_column(0, "line", pa.nulls(len(rejected), pa.int64()))
    return Batch({"spans": table}, facts, rejected)


def with_misshapen(batch: Batch, texts: list[str], program: str) -> Batch:
    """The batch with values that are no spans among its rejects."""
    odd = build(REJECTS, len(texts), {"reason": f"not the shape of a {program} span", "text": texts})
    return replace(batch, rejects=pa.concat_tables([odd, batch.rejects]))


def _identifiers(ids: pa.Array) -> pa.Array:
    """One spelling of a hexadecimal id, however it is padded. An id of zero is none."""
    return null_if_empty(pc.ascii_ltrim(pc.ascii_lower(ids), "0"))


def _devices(names: pa.Array) -> pa.Array:
    return pc.if_else(pc.equal(names, SYSTEM), f"{SYSTEM} (service)", names)


def _peers(attributes: Mapping[str, pa.Array]) -> pa.Array:
    """The most telling name of the callee. An address comes last, as many services may share one."""
    callee, host, product = (
        pc.coalesce(*(null_if_empty(attributes[key]) for key in keys))
        for keys in (_CALLEE, _HOSTS, _PRODUCTS)
    )
    is_address = label_matches(host, _ADDRESS)
    return pc.coalesce(callee, pc.if_else(is_address, None, host), product, host)


def stated_rates(trace_states: pa.Array) -> np.ndarray:
    """Sampling rates from `ot=th:c`, a hexadecimal fraction that was turned away, or the older `ot=p:2`."""
    stated = pc.extract_regex(
        trace_states, r"(?:^|,)\s*ot=(?:[^,]*;)?(?:th:(?P<th>[[:xdigit:]]{1,14})|p:(?P<p>\d\d?))"
    )
    threshold, power = stated.flatten()
    distinct = threshold.fill_null("").dictionary_encode()
    kept = [1 - int(th, 16) / 16 ** len(th) if th else np.nan for th in distinct.dictionary.to_pylist()]
    return np.fmin(np.array(kept)[distinct.indices.to_numpy()], 0.5 ** numbers(power))


def service_of(resource: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
    """The `device` and the `instance`, from the columns of RESOURCE."""
    name, space = (null_if_empty(resource[key]) for key in ("service.name", "service.namespace"))
    instance = pc.coalesce(*(null_if_empty(resource[key]) for key in _INSTANCES))
    return {"device": pc.coalesce(pc.binary_join_element_wise(space, name, "/"), name), "instance": instance}


def _sampler_rates(attributes: Mapping[str, pa.Array]) -> np.ndarray:
    """Jaeger's tags on a root span. A sampler that limits traces a second has no rate to give."""
    kind = pc.ascii_lower(attributes["sampler.type"])
    by_chance = mask(pc.is_in(kind, pa.array(["probabilistic", "traceidratio"])))
    return np.select(
        [by_chance, mask(pc.equal(kind, "const"))], [numbers(attributes["sampler.param"]), 1], np.nan
    )


def _classes(names: pa.Array) -> pa.Array:
    """Span names, with the ids folded in those that end in a path."""
    distinct = null_if_empty(names).dictionary_encode()
    words, path = pc.extract_regex(distinct.dictionary, r"^(?P<words>[^/]* |)(?P<path>/\S*)$").flatten()
    route = routes(path).dictionary_decode()
    folded = pc.binary_join_element_wise(words, route, "")
    classes = pc.if_else(
        mask(pc.and_(path.is_valid(), pc.not_equal(route, MALFORMED))), folded, distinct.dictionary
    )
    return pc.utf8_slice_codeunits(classes, 0, LONGEST_ROUTE).take(distinct.indices)
