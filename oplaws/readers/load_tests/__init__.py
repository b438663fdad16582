"""Results of load generators.

In come their samples; out comes a visit for each, with the number of users. Read `pgbench.py` first.
"""
