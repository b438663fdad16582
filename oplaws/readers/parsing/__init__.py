"""What every reader shares.

In come bytes; out come lines, fields and values as columns. It knows no format. Read `lines.py` first.
"""
