"""Distributed traces.

In comes their JSON; out come spans, which `store.assemble` turns into visits. Read `span_table.py` first.
"""
