"""What a fitted model does under another load, or with other servers.

In come a `Fitted` and a `Change`; out comes an `Outcome`. Read `outcome.py` first.
"""
