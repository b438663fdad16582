"""Times and durations, however they are written.

In comes a column of text or numbers; out come nanoseconds since the epoch, or seconds. Read `timestamps.py`
first.
"""
