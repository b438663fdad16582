"""When growth reaches a limit.

In comes a long `Measurement`; out comes a `Forecast` with a range of dates. Read `crossing.py` first.
"""
