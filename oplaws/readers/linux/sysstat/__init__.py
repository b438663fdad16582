"""What the readers of iostat, sar and sadf share.

In come rows of rates; out come intervals. Read `rates.py` first.
"""
