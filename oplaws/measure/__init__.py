"""The operational quantities.

In comes a `Dataset`; out comes a `Measurement`: sums by window, their ratios, and a bounded sample of single
visits. Read `measurement.py` first, and then `selection.py`, which chooses the records that count.
"""
