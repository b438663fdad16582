"""A report's charts. Importing this package loads matplotlib.

In come a report's `Contents`; out comes inline SVG. Read `gallery.py` first.
"""

import logging

# Where the home folder is read-only, matplotlib says that it keeps its cache elsewhere. Cron would mail that.
_chatter = logging.getLogger("matplotlib")
_level = _chatter.level
_chatter.setLevel(logging.ERROR)
try:
    import matplotlib.figure  # noqa: F401
finally:
    _chatter.setLevel(_level)
