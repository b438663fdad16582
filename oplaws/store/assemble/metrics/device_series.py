"""Which series belong to which device, by the presets."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from oplaws.readers.metrics.presets import COUNTERS, OCCUPANCIES, POD_OWNER, REPLICASET_OWNER, Preset
from oplaws.readers.metrics.selectors import NAME, Labels, Matcher, Selector, matches
from oplaws.store.assemble.metrics.increases import Spans, Total, running_total, spans_of
from oplaws.store.assemble.metrics.labels import Workloads, is_replica, normalised
from oplaws.store.assemble.metrics.series import Series

_PROCESS = (NAME, "cluster", "job", "instance", "pod", "container")  # one metric of one process


class Service(NamedTuple):
    """What a device belongs to. A machine's devices belong to one named after it, in no namespace."""

    name: str
    namespace: str = ""
    cluster: str = ""


@dataclass(eq=False)
class Member:
    """One thing that is counted, as each of the servers that scraped it saw it."""

    labels: Labels
    job_class: str
    replicas: list[Series] = field(default_factory=list)


Members = dict[Selector, dict[tuple, Member]]  # of one instance, by what tells them apart


@dataclass(eq=False)
class DeviceSeries:
    """The series that one preset has for one device. `device` is empty for the service's own requests."""

    preset: Preset
    service: Service
    device: str
    instances: dict[str, Members] = field(default_factory=lambda: defaultdict(lambda: defaultdict(dict)))
    machines: set[str] = field(default_factory=set)


class Catalog:
    """Decides which series are wanted, and remembers the metrics that are not."""

    def __init__(self, presets: Sequence[Preset], match: Sequence[Sequence[Matcher]]) -> None:
        self.unknown: Counter[str] = Counter()
        self.unmatched = 0
        self._match = match
        self._uses: dict[str, dict[tuple[Preset, Selector], str]] = defaultdict(dict)
        for preset in presets:
            for quantity, formulas in preset.quantities.items():
                for selector in (each for formula in formulas for each in formula.selectors):
                    self._uses[selector.metric][preset, selector] = quantity
            if preset.histogram:
                buckets = preset.histogram.with_suffix("_bucket")
                self._uses[buckets.metric][preset, buckets] = "completions"

    def series(self, labels: Labels) -> Series | None:
        """An empty series for these labels, if a preset reads them."""
        if not matches(self._match, labels):
            self.unmatched += 1
            return None
        usual, metric = normalised(labels), labels.get(NAME, "")
        if metric in (POD_OWNER.metric, REPLICASET_OWNER.metric):
            return Series(usual, is_gauge=True)
        if metric not in self._uses:
            self.unknown[metric] += 1
        for (_, selector), quantity in self._uses.get(metric, {}).items():
            if selector.selects(usual):
                return Series(usual, quantity not in COUNTERS, quantity in OCCUPANCIES)
        return None

    def devices(self, every: Sequence[Series]) -> list[DeviceSeries]:
        """The series, sorted into devices, instances and the things that they count."""
        workloads = Workloads(series.labels for series in every)
        found: dict[tuple[Preset, Service, str], DeviceSeries] = {}
        for series in every:
            labels = {
                **series.labels,
                "workload": workloads.of(series.labels) or series.labels.get("workload", ""),
            }
            for preset, selector in self._uses.get(labels[NAME], ()):
                if selector.selects(labels):
                    key = preset, _service(preset, labels), preset.fill("device", labels)
                    source = found.get(key) or found.setdefault(key, DeviceSeries(*key))
                    _enter(source, selector, labels, series)
        return list(found.values())


class Totals:
    """Each series' running total, which depends on when its process was being scraped."""

    def __init__(self, every: Iterable[Series]) -> None:
        spans: dict[tuple, list[Spans]] = defaultdict(list)
        for series in every:
            spans[_process(series.labels)].append(spans_of(series))
        self._targets = {process: Spans.union(own) for process, own in spans.items()}

    def extent(self) -> tuple[int, int]:
        """The first and the last moment at which anything was being scraped."""
        lasting = [own for spans in self._targets.values() if len((own := spans.lasting()).start)]
        first = min((int(own.start[0]) for own in lasting), default=0)
        return first, max((int(own.end[-1]) for own in lasting), default=0)

    def of(self, series: Series) -> Total:
        return running_total(series, self._targets[_process(series.labels)])


def _service(preset: Preset, labels: Labels) -> Service:
    cluster = labels.get("cluster", "")
    if preset.machine:
        return Service(labels.get("machine") or labels.get("job") or "localhost", "", cluster)
    return Service(preset.fill("service", labels) or preset.name, preset.fill("namespace", labels), cluster)


def _enter(source: DeviceSeries, selector: Selector, labels: Labels, series: Series) -> None:
    preset = source.preset
    instance = "" if preset.machine else preset.fill("instance", labels)
    identity = tuple(
        (label, value)
        for label, value in sorted(labels.items())
        if (label in (*preset.identity, "le", "vmrange") if preset.identity else not is_replica(label))
    )
    members = source.instances[instance][selector]
    member = members.get(identity) or members.setdefault(
        identity, Member(labels, preset.fill("class", labels))
    )
    member.replicas.append(series)
    if not (preset.proxy or "pod" in labels):
        source.machines.add(labels.get("machine", ""))


def _process(labels: Labels) -> tuple:
    replica = [value for label, value in sorted(labels.items()) if is_replica(label)]
    return (*map(labels.get, _PROCESS), *replica)
