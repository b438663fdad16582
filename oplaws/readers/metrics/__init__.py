"""Prometheus's metrics, from a server or from files.

In come replies of the HTTP API, dumps and OpenMetrics text; out come raw samples, which `presets.toml` gives
a meaning when a store is opened. Read `presets.py` first, and `fetching.py` for servers.
"""
