"""What request logs and load tests share: one stamp and one duration for each visit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.facts import DeviceFacts, Facts
from oplaws.readers.parsing.input_bounds import check_devices
from oplaws.readers.parsing.lines import Rejects
from oplaws.readers.parsing.times.timestamps import Times
from oplaws.readers.protocol import Batch, Chunk
from oplaws.records import DROPPED, FAILED, OK, VISITS, build
from oplaws.units import NANOSECONDS

TARGET = "target"  # the device of a load test: all that lies behind the address it called
LONGEST_REQUEST = 366 * 86_400.0  # seconds; anything longer is a damaged number


def in_nanoseconds(seconds: np.ndarray) -> np.ndarray:
    """Lengths of time as integers, with zero for those that cannot be a request's."""
    return np.rint(np.where(possible(seconds), seconds, 0) * NANOSECONDS).astype(np.int64)


def possible(seconds: np.ndarray) -> np.ndarray:
    """Which lengths of time can be a request's."""
    return (seconds >= 0) & (seconds <= LONGEST_REQUEST)


def reject_untimed(times: Times, seconds: np.ndarray, rejects: Rejects) -> None:
    """Reject the lines that lack a time or a duration."""
    rejects.add(~times.known, "the time cannot be read")
    rejects.add(np.isnan(seconds), "the duration is not a number")
    rejects.add(~possible(seconds), "the duration is negative, or over a year")


def stay(times: Times, seconds: np.ndarray, stamp: str, rejects: Rejects) -> dict[str, Any]:
    """Arrivals and completions, of which `stamp` names the one logged. Untimed lines are rejected."""
    reject_untimed(times, seconds, rejects)
    length = in_nanoseconds(seconds)
    arrival = times.nanoseconds if stamp == "start" else times.nanoseconds - length
    return {"arrival": arrival, "completion": arrival + length}


def outcomes(failed: np.ndarray, dropped: np.ndarray | bool = False) -> pa.DictionaryArray:
    """The outcome column. A visit that is both was dropped."""
    return pa.DictionaryArray.from_arrays(
        np.where(dropped, 2, failed).astype(np.int32), [OK, FAILED, DROPPED]
    )


def notes_that_apply(notes: Iterable[tuple[object, str]]) -> tuple[str, ...]:
    """Those whose condition holds, for any line if it is a mask."""
    return tuple(note for condition, note in notes if np.any(np.asarray(condition)))


def batch_of(
    chunk: Chunk, columns: dict[str, Any], rejects: Rejects, device: DeviceFacts, facts: Facts, **rest: Any
) -> Batch:
    """The visits that were not rejected. `device` describes every device, and names the one by default."""
    visits = build(VISITS, len(rejects.keep), {"device": device.name} | columns)
    if not rejects.keep.all():
        visits = visits.filter(rejects.keep)
    names = pc.unique(visits["device"]).to_pylist()
    check_devices(len(names), chunk.path)
    devices = tuple(replace(device, name=name) for name in sorted(names))
    return Batch({"visits": visits}, replace(facts, devices=devices), rejects.table(), **rest)
