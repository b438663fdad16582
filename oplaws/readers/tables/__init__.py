"""Tables with headers, in CSV, JSON, Parquet or a workbook.

In come cells; out come visits, events or counters, as the headers decide. Read `read.py` first.
"""
