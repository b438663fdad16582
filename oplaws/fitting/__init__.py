"""A model from logs.

In comes a `Measurement`; out comes a `Fitted`: a model, the evidence for it, and the logged jobs to replay.
Read `fit.py` first.
"""
