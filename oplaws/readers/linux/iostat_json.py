"""`iostat -o JSON`."""

from oplaws.readers.linux.sysstat import banner, documents
from oplaws.readers.linux.sysstat.rates import NO_LINE, Rates
from oplaws.readers.linux.sysstat.reports import Reports
from oplaws.readers.parsing.json_values import collector_paused
from oplaws.readers.protocol import Batch, Chunk, Layout, State

NAME = "iostat-json"
LAYOUT: Layout = "document"


def recognises(head: Chunk) -> bool:
    """sysstat's JSON, with times as text or none."""
    return documents.written_by(head) == "iostat"


@collector_paused()
def read(chunk: Chunk, state: State) -> Batch:
    """An interval for the CPU and each disk in each report but the first of a run."""
    rates = Rates(chunk)
    reports = Reports(rates, {})
    for run in documents.runs(chunk, rates):
        stamps = [str(report["timestamp"]) for report in run if "timestamp" in report]
        moments = iter(banner.moments(stamps, chunk, {}, rates, "reports"))
        reports.begin_run()
        for report in run:
            reports.begin(next(moments) if "timestamp" in report else None)
            for header, _, values in documents.rows([report.get("avg-cpu")]):
                reports.add(header, None, values, NO_LINE)
            for header, name, values in documents.rows(report.get("disk"), "disk_device"):
                reports.add(header, name, values, NO_LINE)
            reports.close()
    return rates.batch({})
