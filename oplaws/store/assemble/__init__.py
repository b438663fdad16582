"""Records that span files, put together when a store is opened.

In come stored events, readings, spans and snapshots; out come visits and intervals. Read `fragments.py`
first.
"""
