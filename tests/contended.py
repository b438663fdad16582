"""Logs of a pool whose requests share a CPU or a lock, from plain Python that shares nothing with oplaws.

The resource is simulated as it is, and not as the load-dependent station that oplaws takes it for.
"""

import heapq
import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import pandas as pd
import queues


@dataclass(frozen=True)
class Server:
    """A request waits for a slot, sleeps for half of its delay, uses the resource, and sleeps again."""

    demand: float = 0.01
    delay: float = 0.03
    units: float = 1
    lock: bool = False  # the resource is taken in turn; or else shared alike
    slots: float = math.inf
    scv: float = 0.5  # of the demand
    heavy: float = 1 / 7  # the share of requests with four times the demand of the others

    @property
    def ceiling(self):
        """Where the slots are enough to keep the resource busy."""
        return self.units / self.demand

    def log(self, rate, count, seed, slower=1, arrivals=queues.poisson, start=0):
        """`slower` is a factor for every request, or one for each."""
        rng = np.random.default_rng(seed)
        arrival, heavy = start + arrivals(rate, count, rng), rng.random(count) < self.heavy
        demand = queues.times(self.demand / (1 + 3 * self.heavy), self.scv, count, rng) * (1 + 3 * heavy)
        delay = queues.times(self.delay, 0.2, count, rng) * slower
        began, ended = self._served(arrival.tolist(), (demand * slower).tolist(), (delay / 2).tolist())
        times = {"arrival": arrival, "start": began, "completion": ended}
        return pd.DataFrame({"device": "app", "class": np.where(heavy, "search", "item"), **times})

    def _served(self, arrival, demand, pause):
        began, ended = np.empty((2, len(arrival)))
        events = [(time, "comes", job) for job, time in enumerate(arrival)]
        at_work, for_resource, for_slot = [], deque(), deque()
        now = clock = taken = 0  # the clock counts the work done for each request at the resource
        while events or at_work:
            speed = min(1, self.units / len(at_work)) if at_work else 0
            due = now + (at_work[0][0] - clock) / speed if at_work else math.inf
            if events and events[0][0] < due:
                time, what, job = heapq.heappop(events)
            else:
                time, what, job = due, "has worked", heapq.heappop(at_work)[1]
            now, clock = time, clock + (time - now) * speed
            if what == "comes":
                for_slot.append(job)
            elif what == "has slept":
                for_resource.append(job)
            elif what == "has worked":
                heapq.heappush(events, (now + pause[job], "leaves", job))
            else:
                ended[job], taken = now, taken - 1
            while for_slot and taken < self.slots:
                job, taken = for_slot.popleft(), taken + 1
                began[job] = now
                heapq.heappush(events, (now + pause[job], "has slept", job))
            while for_resource and not (self.lock and len(at_work) >= self.units):
                job = for_resource.popleft()
                heapq.heappush(at_work, (clock + demand[job], job))
        return began, ended


def regular(rate, count, rng):
    return np.cumsum(queues.times(1 / rate, 0.25, count, rng))


def daily(rate, count, rng):
    """One cycle that swings by 40% to each side."""
    gaps = rng.exponential(1, count) / (1 + 0.4 * np.sin(np.linspace(0, 2 * np.pi, count)))
    return np.cumsum(gaps / gaps.mean() / rate)


def spells(count, seed, size=0.15):
    """A factor on service times that changes every 100 requests, whatever the load."""
    return np.exp(size * np.random.default_rng(seed).standard_normal(count // 100 + 1)).repeat(100)[:count]


def responses(visits):
    return (visits["completion"] - visits["arrival"]).to_numpy()
