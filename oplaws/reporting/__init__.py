"""What a capacity report says.

In comes a `Dataset`; out come the report's `Contents`, and the figures behind its charts. Read `contents.py`
first.
"""
