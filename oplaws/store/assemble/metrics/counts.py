"""A source's quantities in each step of the grid, for each instance and class."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oplaws.readers.metrics.presets import OCCUPANCIES, SETTINGS, TIMERS, Formula, Preset
from oplaws.readers.metrics.selectors import NAME, Selector, matches
from oplaws.store.assemble.metrics.buckets import Buckets, bucket_counts
from oplaws.store.assemble.metrics.device_series import DeviceSeries, Member, Members, Totals
from oplaws.store.assemble.metrics.grid import SECOND, Grid
from oplaws.store.assemble.metrics.increases import LONGEST_RESTART, Spans, Total

MOST_CLASSES, OTHER = 50, "other"
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

ByClass = dict[str, np.ndarray]  # the class "" is that of series which name none


@dataclass(eq=False)
class Instance:
    """What one instance did in each of the steps in which it was watched. NaN is what was not scraped."""

    name: str
    start: np.ndarray
    end: np.ndarray
    amounts: dict[str, ByClass]  # by column of the intervals
    buckets: dict[str, Buckets]  # by class


@dataclass(eq=False)
class Counts:
    """One source, differenced."""

    source: DeviceSeries
    instances: list[Instance] = field(default_factory=list)
    metrics: set[str] = field(default_factory=set)  # those that were used
    events: Counter[str] = field(default_factory=Counter)  # resets, gaps and replicas
    erratic: set[str] = field(default_factory=set)  # metrics that are no counters

    @property
    def preset(self) -> Preset:
        return self.source.preset

    def has(self, column: str) -> bool:
        return any(column in instance.amounts for instance in self.instances)

    def total(self, column: str) -> float:
        own = (each for instance in self.instances for each in instance.amounts.get(column, {}).values())
        return float(sum(np.nansum(amounts) for amounts in own))

    @property
    def seconds(self) -> float:
        """For how long its instances were watched, added up."""
        return sum(int((each.end - each.start).sum()) for each in self.instances) / SECOND

    @cached_property
    def extent(self) -> tuple[int, int]:
        return min(int(i.start[0]) for i in self.instances), max(int(i.end[-1]) for i in self.instances)

    @cached_property
    def _completed(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.unique(np.concatenate([each for i in self.instances for each in (i.start, i.end)]))
        rates = np.zeros(len(edges))
        for instance in self.instances:
            rate = np.nan_to_num(sum(instance.amounts.get("completions", {}).values())) / (
                instance.end - instance.start
            )
            np.add.at(rates, np.searchsorted(edges, instance.start), rate)
            np.subtract.at(rates, np.searchsorted(edges, instance.end), rate)
        return edges, np.append(0, np.cumsum(np.cumsum(rates)[:-1] * np.diff(edges)))

    def completions(self, edges: np.ndarray) -> np.ndarray:
        """Those of all instances between each pair of times."""
        return np.diff(np.interp(edges, *self._completed))


def counted(source: DeviceSeries, totals: Totals, grid: Grid) -> Counts:
    """Difference each series, choose among its replicas, and only then add up."""
    counts, names = Counts(source), _class_names(source)
    for name, members in sorted(source.instances.items()):
        if instance := _Evaluation(counts, members, totals, names).instance(name, grid):
            counts.instances.append(instance)
    return counts


class _Evaluation:
    """The formulas of a preset, worked out for one instance."""

    def __init__(self, counts: Counts, members: Members, totals: Totals, classes: dict[str, str]) -> None:
        self._counts, self._members, self._classes, self._preset = counts, members, classes, counts.preset
        every = (member for own in members.values() for member in own.values())
        self._totals = {member: [totals.of(series) for series in member.replicas] for member in every}
        self._edges = np.zeros(0, np.int64)
        chosen = {
            name: next(filter(self._has_data, own), None) for name, own in self._preset.quantities.items()
        }
        self._formulas = {name: formula for name, formula in chosen.items() if formula}

    def instance(self, name: str, grid: Grid) -> Instance | None:
        spans = {q: self._spans(formula) for q, formula in self._formulas.items() if q not in SETTINGS}
        if not spans:
            return None
        if not len((watched := Spans.union(list(spans.values())).lasting()).start):
            return None
        self._edges = edges = grid.edges(watched.start[0], watched.end[-1])
        covered = watched.covered(edges)
        seen = covered > 0
        self._record_events(watched)
        amounts: dict[str, ByClass] = {}
        for quantity, own in spans.items():
            scale = self._preset.unit if quantity in TIMERS else 1.0
            scraped = np.where(2 * own.covered(edges) >= covered, scale, np.nan)
            amounts.setdefault(
                OCCUPANCIES.get(quantity, quantity), self._sum(self._formulas[quantity], scraped)
            )
            if quantity == "completions" and "failures" not in spans and self._tells_failures():
                amounts["failures"] = self._sum(self._formulas[quantity], scraped, only_failed=True)
        for quantity in filter(self._formulas.__contains__, SETTINGS):
            level = self._level(self._formulas[quantity])
            if quantity != "servers" or (level[seen] > 0).any():  # a limit of 0 is no limit
                amounts[quantity] = {"": level * (covered / SECOND if quantity == "requested" else 1)}
        start = watched.opening(edges)[seen]
        return Instance(
            name,
            start,
            start + covered[seen],
            {column: {key: each[seen] for key, each in own.items()} for column, own in amounts.items()},
            {
                key: {bounds: each[seen] for bounds, each in own.items()}
                for key, own in self._buckets().items()
            },
        )

    def _has_data(self, formula: Formula) -> bool:
        return all(selector in self._members for selector in formula.selectors)

    def _tells_failures(self) -> bool:
        """Completions with no status are not all successes."""
        labels = {matcher.label for matchers in self._preset.failed for matcher in matchers}
        members = (self._members[selector] for selector in self._formulas["completions"].selectors)
        return any(not labels.isdisjoint(member.labels) for own in members for member in own.values())

    def _spans(self, formula: Formula) -> Spans:
        members = (member for selector in formula.selectors for member in self._members[selector].values())
        return Spans.union([total.spans for member in members for total in self._totals[member]])

    def _record_events(self, watched: Spans) -> None:
        counts = self._counts
        used = {selector for formula in self._formulas.values() for selector in formula.selectors}
        counts.metrics |= {selector.metric for selector in used}
        counts.events["gaps"] += int((watched.start[1:] - watched.end[:-1] > LONGEST_RESTART).sum())
        members = [member for selector in used for member in self._members[selector].values()]
        counts.events["replicas"] += any(_overlap(self._totals[member]) for member in members)
        counts.events["resets"] += max(total.resets for member in members for total in self._totals[member])
        counts.erratic |= {m.labels[NAME] for m in members if any(total.erratic for total in self._totals[m])}

    def _sum(self, formula: Formula, scraped: np.ndarray, only_failed: bool = False) -> ByClass:
        """A sum of counters or of areas, where a number scales the metric before it."""
        by_class: ByClass = defaultdict(lambda: np.zeros(len(scraped)))
        for selector, factor in _weights(formula):
            for member in self._members[selector].values():
                amount = by_class[self._classes[member.job_class]]
                if not only_failed or matches(self._preset.failed, member.labels):
                    amount += factor * self._by_step(self._totals[member])[0]
        return {name: np.maximum(amount, 0) * scraped for name, amount in by_class.items()}

    def _by_step(self, replicas: list[Total]) -> tuple[np.ndarray, np.ndarray]:
        """The amount in each step and the time covered, from whichever replica covers most of it."""
        amount, covered = replicas[0].by_step(self._edges), replicas[0].spans.covered(self._edges)
        if len(replicas) == 1:
            return amount, covered
        for other in replicas[1:]:
            theirs = other.spans.covered(self._edges)
            amount, covered = (
                np.where(theirs > covered, other.by_step(self._edges), amount),
                np.maximum(theirs, covered),
            )
        whole = Spans.union([each.spans for each in replicas]).covered(self._edges)
        return amount * whole / np.maximum(covered, 1), whole

    def _level(self, formula: Formula) -> np.ndarray:
        """A formula of gauges, taken from left to right."""
        level = np.zeros(len(self._edges) - 1)
        for operator, term in formula.terms:
            with np.errstate(divide="ignore", invalid="ignore"):
                level = _OPERATORS[operator](level, self._gauge(term) if isinstance(term, Selector) else term)
        return np.round(np.where(np.isfinite(level), np.maximum(level, 0), np.nan), 9)

    def _gauge(self, selector: Selector) -> np.ndarray:
        """The sum of its series in each step. Where none was scraped, the nearest steps stand in."""
        members = list(self._members[selector].values())
        areas = [self._by_step(self._totals[member])[0] for member in members]
        spans = Spans.union([total.spans for member in members for total in self._totals[member]])
        seconds = spans.covered(self._edges) / SECOND
        if not (known := np.flatnonzero(seconds)).size:
            return np.full(len(seconds), sum(member.replicas[0].samples()[1][-1] for member in members))
        return np.interp(np.arange(len(seconds)), known, np.sum(areas, axis=0)[known] / seconds[known])

    def _buckets(self) -> dict[str, Buckets]:
        histogram = self._preset.histogram
        members = self._members.get(histogram.with_suffix("_bucket"), {}) if histogram else {}

        def counts_of(own: Iterable[Member]) -> Iterator[tuple[Member, str, np.ndarray, np.ndarray]]:
            for member in own:
                yield member, self._classes[member.job_class], *self._by_step(self._totals[member])

        return bucket_counts(counts_of(members.values()), self._preset.unit)


def _overlap(replicas: list[Total]) -> bool:
    """Whether they ran side by side, and not one after another."""
    if len(replicas) == 1:
        return False
    *each, whole = (*(total.spans for total in replicas), Spans.union([total.spans for total in replicas]))
    return bool(sum((own.end - own.start).sum() for own in each) > 1.1 * (whole.end - whole.start).sum())


def _weights(formula: Formula) -> list[tuple[Selector, float]]:
    weights: list[tuple[Selector, float]] = []
    for operator, term in formula.terms:
        if isinstance(term, Selector):
            weights.append((term, -1.0 if operator == "-" else 1.0))
        else:
            weights[-1] = weights[-1][0], float(_OPERATORS[operator](weights[-1][1], term))
    return weights


def _class_names(source: DeviceSeries) -> dict[str, str]:
    """The name under which each class is measured: its own if it is among the busiest, and else `other`."""
    sizes: dict[str, float] = defaultdict(float)
    named: set[Selector] = set()
    unnamed: set[Selector] = set()
    for members in source.instances.values():
        for selector, own in members.items():
            is_count = not selector.metric.endswith(("_bucket", "_sum"))
            for member in own.values():
                sizes[member.job_class] += float(np.ptp(member.replicas[0].samples()[1])) * is_count
                (named if member.job_class else unnamed).add(selector)
    ranked = sorted(sizes.keys() - {""}, key=lambda name: (-sizes[name], name))
    names = {name: name if rank < MOST_CLASSES else OTHER for rank, name in enumerate(ranked)}
    return names | {"": OTHER if named & unnamed else ""}  # beside its named siblings, it is not their total
