"""Accounting logs of batch schedulers.

In comes a line for each job; out comes a visit that holds many servers. Read `swf.py` first.
"""
