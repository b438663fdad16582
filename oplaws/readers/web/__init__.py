"""Access logs of web servers and proxies.

In come their lines, as text or JSON; out comes a visit for each request. Read `access_log.py` first.
"""
