"""The queueing model, its file, and how it is solved and simulated.

In comes a model file; out comes a `Model`, its solution or a simulated log. Read `model.py` first.
"""
