"""Logs into records.

In come chunks of decoded text; out go Arrow tables in the schemas of `oplaws.records`, with the facts of each
device. There is one format a file, in a folder for each kind of source, and
`containers.py` unwraps any of them. Read `protocol.py` first.
"""
