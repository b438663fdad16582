"""A first look at the visits: which devices and classes they name, and how often."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

import pyarrow as pa
import pyarrow.compute as pc

from oplaws.store.dataset import Dataset, RowGroup, read_row_groups
from oplaws.workers import Workers

MOST_CLASSES = 50  # the rarer ones are measured together
OTHER = "other"
ONLY_CLASS = "all"
NO_INSTANCE = ""
_CLASSES_COUNTED = 5000  # in each file, which bounds memory where every request has a route of its own


@dataclass(frozen=True)
class Labels:
    """The names behind the integer codes of `Visits`. The last class takes every visit that no other does."""

    devices: tuple[str, ...]
    classes: tuple[str, ...]
    classes_folded: int = 0
    instances: tuple[str, ...] = (NO_INSTANCE,)  # of all the devices


def survey(dataset: Dataset, workers: Workers) -> Labels:
    """The devices that have visits, and the commonest classes."""
    devices: Counter[str] = Counter()
    classes: Counter[str] = Counter()
    files = (list(groups) for _, groups in groupby(dataset.row_groups, key=lambda group: group.path))
    for file_devices, file_classes in workers.map(_count_labels, files):
        devices.update(file_devices)
        classes.update(file_classes)
    ranked = sorted(classes.keys() - {OTHER}, key=lambda name: (-classes[name], name))
    kept = sorted(ranked[:MOST_CLASSES], key=natural_order)
    return Labels(
        tuple(sorted(devices, key=natural_order)),
        (*kept, OTHER if classes else ONLY_CLASS),
        len(ranked) - len(kept),
    )


def natural_order(name: str) -> list[tuple[str, int, str]]:
    """A sort key that puts `cpu2` before `cpu10`."""
    return [(text, len(digits), digits) for text, digits in re.findall(r"(\D*)(\d*)", name)]


def _count_labels(groups: list[RowGroup]) -> tuple[dict[str, int], dict[str, int]]:
    (table,) = read_row_groups(groups, ("device", "class"))
    return _counts(table["device"], table.num_rows), _counts(table["class"], _CLASSES_COUNTED)


def _counts(column: pa.ChunkedArray, most: int) -> dict[str, int]:
    if column.null_count == len(column):
        return {}
    counts = pc.value_counts(column.drop_null().unify_dictionaries())
    counts = counts.take(pc.array_sort_indices(counts.field("counts"), order="descending")[:most])
    names = counts.field("values").cast(pa.string())
    return dict(zip(names.to_pylist(), counts.field("counts").to_pylist(), strict=True))
