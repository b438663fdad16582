"""Whether a load with a number of users is really closed, or is paced to a rate by timers."""

import numpy as np

from oplaws.measure.measurement import Measurement

_STRETCHES, _FEWEST_REQUESTS = 12, 300  # in each
_CYCLES = 5  # requests of each user in a stretch, so that the law can give their think time
_PACED = 1.6  # the longest think time over the shortest
_PAUSES = 2.0  # times the response time: shorter think times are mostly the client's own delays


def is_closed(measurement: Measurement) -> bool:
    """Closed users keep one think time, Z = N/X - R. Paced threads pause for as long as their rate needs."""
    if not measurement.users > 0:
        return False
    jobs = measurement.system.by_window
    done, users, counted, response = (
        jobs.series(name).amount for name in ("completions", "users", "users_count", "response")
    )
    size = max(done.sum() / _STRETCHES, _FEWEST_REQUESTS, _CYCLES * measurement.users)
    active = (counted > 0) & (done > 0)
    stretch = (np.cumsum(done[active]) // size).astype(int)
    user_seconds = users[active] / counted[active] * measurement.seconds[active]
    requests, cycles, waits = (
        np.bincount(stretch, each) for each in (done[active], user_seconds, response[active])
    )
    full = requests >= size / 2
    think, wait = (cycles - waits)[full] / requests[full], waits[full] / requests[full]
    return not (len(think) > 1 and think.max() > max(_PACED * think.min(), _PAUSES * wait.min()))
