"""Telling which sources are of one service, since each layer has its own name for it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations, starmap

import numpy as np

from oplaws.readers.metrics.presets import Preset
from oplaws.store.assemble.metrics.counts import Counts
from oplaws.store.assemble.metrics.device_series import Service
from oplaws.store.assemble.metrics.grid import SECOND

_DECORATION = re.compile(r"^.*\|\||\..*\.svc\b.*|@\w+$")  # as Istio's Envoy and Traefik name a backend
_ROLE = re.compile(r"([-_](svc|service|server|backend|cluster|deployment|headless|https?|\d+))+$")
_MOST_OF_THE_REQUESTS = 0.8
_SHORTEST_BLOCK, _MOST_BLOCKS = 60 * SECOND, 50
_FEWEST_REQUESTS = 100
_FEW_SERVICES = 5
_BRIEF = 0.02  # of a pod's life: an init container's
# How far two layers' counts of the same requests may differ. Among many services some agree by chance.
_SAME_TRAFFIC, _SAME_AMONG_MANY = 0.05, 0.01


@dataclass(eq=False)
class Group:
    """All the sources of one service."""

    service: Service
    members: list[Counts] = field(default_factory=list)
    guesses: list[tuple[str, str]] = field(default_factory=list)  # other names taken for its own, and why

    @property
    def layers(self) -> list[Counts]:
        """The sources that count its requests."""
        return [each for each in self.members if each.preset.counts_requests]

    @property
    def behind_proxy(self) -> bool:
        """Whether it is known only by what a proxy calls it."""
        return all(each.preset.proxy for each in self.members)

    def requests(self, presets: Sequence[Preset]) -> Counts | None:
        """The layer to use: of those that see most of the requests, the first that has their latency."""
        most = max((each.total("completions") for each in self.layers), default=0)
        whole = [each for each in self.layers if each.total("completions") >= _MOST_OF_THE_REQUESTS * most]

        def rank(layer: Counts) -> tuple[bool, bool, int]:
            bucketed = any(instance.buckets for instance in layer.instances)
            return not layer.has("response_seconds"), not bucketed, presets.index(layer.preset)

        return min(whole, key=rank, default=None)


def grouped(every: Iterable[Counts]) -> list[Group]:
    """One group for each service. Names decide first, and then counts."""
    by_service: dict[Service, Group] = {}
    for counts in every:
        service = counts.source.service
        by_service.setdefault(service, Group(service)).members.append(counts)
    groups = [by_service[service] for service in sorted(by_service)]
    tolerance = (
        _SAME_TRAFFIC if sum(bool(group.layers) for group in groups) <= _FEW_SERVICES else _SAME_AMONG_MANY
    )
    groups = _joined(groups, _same_name, "")
    groups = _joined(groups, _like_name, "their names are alike")
    groups = _joined(groups, lambda one, other: _same_traffic(one, other, tolerance), "their counts agree")
    if sum(bool(group.layers) for group in groups) == 1:
        groups = _joined(groups, _lacks_cpu, "it is the only one with a CPU")
    return groups


def _joined(groups: list[Group], belongs: Callable[[Group, Group], bool], why: str) -> list[Group]:
    """Put each group into the other that it belongs to, if that is just one, or a chain of proxies."""
    left = list(groups)
    for group in groups:
        if group.service.namespace and not group.behind_proxy and _has_cpu(group):
            continue
        homes = [
            other for other in left if other is not group and _near(group, other) and belongs(group, other)
        ]
        homes = [home for home in homes if not home.behind_proxy] or homes
        in_a_chain = all(home.behind_proxy for home in homes) and all(starmap(_near, combinations(homes, 2)))
        if len(homes) == 1 or (homes and in_a_chain):
            homes[0].members += group.members
            homes[0].guesses += group.guesses + [(group.service.name, why)] * bool(why)
            left.remove(group)
    return left


def _near(one: Group, other: Group) -> bool:
    """Whether they can be in one place, and no exporter tells them apart."""
    places = zip(one.service[1:], other.service[1:], strict=True)
    if not all(mine == theirs or not mine or not theirs for mine, theirs in places):
        return False
    return not {each.preset for each in one.layers} & {each.preset for each in other.layers}


def _same_name(one: Group, other: Group) -> bool:
    return one.service.name == other.service.name and one.service < other.service


def _like_name(one: Group, other: Group) -> bool:
    if other.behind_proxy or not (
        one.behind_proxy or (one.layers and not other.layers and not _has_cpu(one))
    ):
        return False
    name, namespace, _ = other.service
    return _bare(one.service.name) in (_bare(name), _bare(f"{namespace}-{name}"))


def _bare(name: str) -> str:
    return _ROLE.sub("", _DECORATION.sub("", name.lower()).rpartition("/")[2]).replace("_", "-")


def _same_traffic(one: Group, other: Group, tolerance: float) -> bool:
    """Whether a proxy's requests rise and fall with another layer's, while both were watched."""
    if not (one.behind_proxy and one.layers and other.layers):
        return False
    first, second = (
        max(group.layers, key=lambda each: each.extent[1] - each.extent[0]) for group in (one, other)
    )
    start, end = max(first.extent[0], second.extent[0]), min(first.extent[1], second.extent[1])
    if start >= end:
        return False
    edges = np.linspace(start, end, 1 + min(max((end - start) // _SHORTEST_BLOCK, 1), _MOST_BLOCKS))
    mine, theirs = first.completions(edges), second.completions(edges)
    return bool(mine.sum() >= _FEWEST_REQUESTS and np.abs(mine - theirs).sum() <= tolerance * mine.sum())


def _lacks_cpu(one: Group, other: Group) -> bool:
    return bool(one.layers) and not _has_cpu(one) and _has_cpu(other)


def _has_cpu(group: Group) -> bool:
    return any(each.preset.kind == "cpu" and not each.preset.fallback for each in group.members)


def by_device(group: Group, presets: Sequence[Preset]) -> dict[str, Counts]:
    """Its other devices, each as the first preset that has it. A lone container is not named."""
    found: dict[str, list[Counts]] = defaultdict(list)
    own = [each for each in group.members if not each.preset.counts_requests]
    longest = max((each.seconds for each in own if each.preset.kind == "cpu"), default=0)
    own = [each for each in own if each.preset.kind != "cpu" or each.seconds >= _BRIEF * longest]
    cpus = {each.source.device for each in own if each.preset.kind == "cpu" and not each.preset.fallback}
    for each in own:
        if each.preset.kind != "cpu" or not (each.preset.fallback and cpus):
            lone = cpus == {each.source.device}
            found["cpu" if lone else each.source.device].append(each)
    return {name: min(each, key=lambda counts: presets.index(counts.preset)) for name, each in found.items()}
