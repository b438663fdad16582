"""Giving each device one name, whichever machines the sources come from."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import Facts
from oplaws.hashing import hash_rows


def with_unique_names(intervals: pa.Table, facts: Facts) -> tuple[pa.Table, Facts]:
    """With several hosts, their devices become `host/device`. With one, namesakes are one device."""
    hosts = {device.name: device.host for device in facts.devices if device.host}
    if len({device.host for device in facts.devices if device.host}) <= 1:
        devices = tuple(replace(device, host=hosts.get(device.name)) for device in facts.devices)
        return intervals, Facts.merge([replace(facts, devices=devices)])
    devices = tuple(
        replace(d, name=f"{d.host}/{d.name}", part_of=d.part_of and f"{d.host}/{d.part_of}") if d.host else d
        for d in facts.devices
    )
    pairs = pa.array(hash_rows(intervals.select(["host", "device"]))).dictionary_encode().indices.to_numpy()
    examples = np.zeros(pairs.max(initial=-1) + 1, np.int64)
    examples[pairs] = np.arange(len(pairs))
    host, device = (intervals[column].take(examples).cast(pa.string()) for column in ("host", "device"))
    names = (
        pc.coalesce(pc.binary_join_element_wise(host, device, "/"), device).dictionary_encode().take(pairs)
    )
    renamed = intervals.set_column(intervals.schema.get_field_index("device"), "device", names)
    return renamed, replace(facts, devices=devices)
