"""Jobs as successive exports saw them, into one visit for each run."""

import numpy as np
import pyarrow as pa

from oplaws.columns import codes, firsts, nanoseconds
from oplaws.facts import Facts
from oplaws.readers.protocol import Batch

KEY = ("job",)

_SUPERSEDED = (
    "Some jobs were last seen unfinished and then submitted again. Those earlier runs are left out, "
    "since their ends are unknown: export with sacct --duplicates to keep them."
)


def assemble(table: pa.Table, facts: Facts) -> Batch:
    """The row furthest along for each job and submit time. A requeued job has a new submit time."""
    job, arrival = codes(table, "device", "job"), nanoseconds(table, "arrival")
    started, ended = (table[name].is_valid().to_numpy() for name in ("start", "completion"))
    order = np.lexsort((-nanoseconds(table, "completion"), ~started, ~ended, -arrival, job))
    order = order[firsts(job[order], arrival[order])]
    # A run that never ends would hold its cores for the rest of the period.
    superseded = ~ended[order] & ~firsts(job[order])
    visits = table.take(np.sort(order[~superseded]))
    visits = visits.set_column(
        visits.schema.get_field_index("job"), "job", pa.nulls(len(visits), pa.string())
    )
    return Batch({"visits": visits}, Facts(notes=(_SUPERSEDED,) if superseded.any() else ()))
