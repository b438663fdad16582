"""Queueing theory as pure mathematics: no files, no pandas. scipy and numba load only when needed.

In come rates, times and jobs; out come solutions and replays. Read `single.py` first, and `engine.py` for
replays.
"""

from oplaws.queueing import laws
from oplaws.queueing.bounds import asymptotic_bounds
from oplaws.queueing.engine import replay_queue
from oplaws.queueing.markov import birth_death
from oplaws.queueing.network import solve_network
from oplaws.queueing.routing import visit_ratios
from oplaws.queueing.single import solve_queue
from oplaws.queueing.waiting import erlang_b, erlang_c, waiting_time

__all__ = [
    "asymptotic_bounds",
    "birth_death",
    "erlang_b",
    "erlang_c",
    "laws",
    "replay_queue",
    "solve_network",
    "solve_queue",
    "visit_ratios",
    "waiting_time",
]
