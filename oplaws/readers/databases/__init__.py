"""The logs in which databases time their statements.

In come their entries; out comes a visit for each statement, with no literal. Read `statements.py` first.
"""
