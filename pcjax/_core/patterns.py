"""Telling event times from visits, for the readers and for the report."""

import numpy as np


def rows_end_at_events(subject: np.ndarray, time: np.ndarray, count: np.ndarray) -> bool:
    """A Poisson count is exactly 1 at most 37% of the time. At an event, it always is."""
    last = np.diff(subject, append=-1) != 0
    inner = count[~last]
    if len(inner) < 3 or np.mean(inner == 1) < 0.9 or count[last].max() > inner.max():
        return False
    quiet, chance = np.mean(count[last] == 0), np.mean(count == 0)
    closes_quietly = quiet > chance + 2 * np.sqrt(chance / last.sum())
    own_times = 2 * len(np.unique(time[~last])) > len(inner)
    return bool(quiet >= 0.5 or own_times and (inner.all() or closes_quietly))
