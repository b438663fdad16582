"""The public functions, one a file.

In come sources and keywords; out comes a `Result`. Each joins the stages into one job. Read `analyze.py`
first.
"""
