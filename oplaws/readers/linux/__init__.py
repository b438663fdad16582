"""Linux's counters of CPUs and disks.

In comes the output of sar, iostat or /proc/diskstats; out come intervals, or readings of running totals. Read
`sadf.py` first.
"""
