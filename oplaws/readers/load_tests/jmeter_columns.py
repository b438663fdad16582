"""What JMeter's optional columns say of each sample, whichever of them were saved."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.lines import mask, numbers
from oplaws.readers.parsing.requests import labelled, outcomes
from oplaws.records import SET_UP

LEAST_THREADS = 200  # and so many times their peak number, to show that each serves one arrival
TURNOVER = 10

_OPEN_GROUP = "Open Model Thread Group|Arrivals Thread Group"  # by their default names
_SET_UP_GROUP = "(?:setUp|tearDown) Thread Group"
_INJECTOR = r"^(?P<host>\d+\.\d+\.\d+\.\d+(?::\d+)?|[\w.-]+:\d+)-"  # before a remote thread's name

Cells = dict[str, pa.Array]


def is_open(cells: Cells) -> bool:
    """Whether threads come and go with the arrivals, so that their number is no population."""
    if not {"threadName", "allThreads"} <= cells.keys():
        return False
    threads, peak = cells["threadName"].unique(), np.nanmax(numbers(cells["allThreads"]), initial=0)
    named = mask(pc.match_substring_regex(threads, _OPEN_GROUP)).any()
    return bool(named or (peak > 0 and len(threads) >= max(LEAST_THREADS, TURNOVER * peak)))


def described(cells: Cells, open_load: bool) -> dict[str, object]:
    """Columns of the visits."""
    columns: dict[str, object] = {"class": cells.get("label"), "outcome": _outcomes(cells)}
    if "allThreads" in cells and not open_load:
        users = numbers(cells["allThreads"])
        columns["users"] = np.where(users > 0, users, np.nan)  # it is 0 where thread counts are not kept
    if "threadName" in cells:
        threads = cells["threadName"].dictionary_encode()
        set_up = pc.match_substring_regex(threads.dictionary, _SET_UP_GROUP).take(threads.indices)
        columns["left_out"] = labelled({SET_UP: mask(set_up)})
        columns["instance"] = (
            pc.extract_regex(threads.dictionary, _INJECTOR).flatten()[0].take(threads.indices)
        )
    if "Hostname" in cells:
        hosts = pc.if_else(pc.equal(cells["Hostname"], ""), None, cells["Hostname"])
        columns["instance"] = pc.coalesce(columns.get("instance", hosts), hosts)
    return columns


def _outcomes(cells: Cells) -> pa.Array | None:
    """JMeter's own verdict comes first. A 4xx status that it let pass is refused."""
    status: np.ndarray | int = 0
    if "responseCode" in cells:
        codes = cells["responseCode"].dictionary_encode()
        status = numbers(codes.dictionary)[codes.indices.to_numpy()]
    if "success" in cells:
        failed = mask(pc.equal(pc.ascii_lower(cells["success"]), "false"))
    elif "ErrorCount" in cells:
        failed = numbers(cells["ErrorCount"]) > 0
    elif "responseCode" in cells:
        failed = mask(pc.match_substring_regex(cells["responseCode"], r"^(?:[45]\d\d|Non HTTP.*)$"))
    elif "failureMessage" in cells:
        failed = mask(pc.not_equal(cells["failureMessage"], ""))
    else:
        return None
    return outcomes(failed, status=status)
