"""Results in the forms that people and programs read. Nothing is computed here.

In come the results of earlier stages; out come text, JSON, Markdown, JUnit and HTML. Read `analysis.py`
first.
"""
