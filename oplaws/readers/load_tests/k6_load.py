"""Whether k6 ran an arrival-rate executor, which its points do not say."""

import numpy as np

RESTART = 0.002  # seconds within which a looping virtual user begins its next iteration
SPARE_STARTS = 10  # iterations that may follow no other, beyond two for each virtual user
LEAST_TURNS = 5  # changes of direction in the number of virtual users that no ramp is likely to explain
TURNING_SHARE = 0.25  # and their share of its readings


def is_open(
    ends: np.ndarray, lengths: np.ndarray, vus: np.ndarray, first_drop: float, resolution: float
) -> bool:
    """From the ends and lengths of iterations, in seconds, and the readings of active virtual users.

    In a closed load an iteration begins as another ends, the users move only along ramps, and iterations are
    dropped only when the test is over.
    """
    starts = ends - lengths
    if len(starts) and starts.max() > first_drop + max(resolution, RESTART):
        return True
    moves = np.sign(np.diff(vus))
    turns = np.count_nonzero(np.diff(moves[moves != 0]))
    if turns >= max(LEAST_TURNS, TURNING_SHARE * len(vus)):
        return True
    if not len(vus) or resolution > RESTART:
        return False
    ends = np.sort(ends)
    unprompted = np.count_nonzero(
        np.searchsorted(ends, starts - RESTART) == np.searchsorted(ends, starts + RESTART)
    )
    return bool(unprompted > max(2 * vus.max() + SPARE_STARTS, len(starts) / 2))
