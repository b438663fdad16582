"""What an analysis concludes.

In comes a `Measurement`; out comes a `Diagnosis`: the bottleneck, the audits of the laws, and every finding.
Read `diagnosis.py` first.
"""
