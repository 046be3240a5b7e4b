"""How a column behaves within subjects. The readers' doubts and `check` both judge by this."""

import functools
import math
import re

import numpy as np

from pcjax._core.limits import TIE

MOSTLY = 0.9
UNLIKELY = 0.02  # a pattern with less chance than this is taken as no accident
_SLIPS = 0.05  # the share of a pattern's cells that may be mistyped
DEATH_WORDS = re.compile(r"death|dead|died|deceased|fatal|dth|scrapped")
LEAVING_WORDS = re.compile(r"drop|withdr|lost|cens|cnsr|discont|complet|final|last|clos")
_OPENING_WORDS = re.compile(r"start|begin|entry|enter|open|install|^on$|^in$", re.IGNORECASE)


class Histories:
    """Rows that are sorted by subject and then by time."""

    def __init__(self, subject: np.ndarray, time: np.ndarray) -> None:
        self.subject, self.time = subject, time
        self.first = np.diff(subject, prepend=-1) != 0
        self.number = np.cumsum(self.first) - 1  # of each row's subject, from 0
        self.ends = np.fmax.reduceat(time, np.flatnonzero(self.first))
        self.last = ~(time < self.ends[self.number] * (1 - TIE))  # several rows may tie there

    @functools.cached_property
    def previous(self) -> np.ndarray:
        return np.where(self.first, np.nan, np.roll(self.time, 1))

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.number, values, len(self.ends))

    def running(self, values: np.ndarray) -> np.ndarray:
        """Each subject's total so far."""
        total = np.cumsum(values)
        return total - (total - values)[self.first][self.number]

    def constant(self, values: np.ndarray) -> np.ndarray | None:
        """Each subject's one value, which some of its rows may leave out; None if it changes."""
        starts = np.flatnonzero(self.first)
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        return None if (low < high).any() else low

    def starts(self, values: np.ndarray, lag: float = 0) -> int:
        """In how many rows it equals the stop of the row before, plus `lag`, if it mostly does."""
        inner = ~self.first & (self.time > self.previous)
        same = np.isclose(values[inner], self.previous[inner] + lag, rtol=1e-9, atol=0)
        outside = np.sum(values > self.time) + np.sum(values[inner] < self.previous[inner])
        inside = outside <= (same.sum() >= 5) * max(1, _SLIPS * same.sum())  # a bad cell or so
        return int(same.sum()) if inside and same.sum() >= 0.5 * inner.sum() else 0

    def chance_of_only_last(self, marked: np.ndarray) -> float:
        """The chance that so many marks fall on last rows by accident; 1 if they do not."""
        if not marked.any() or (marked & ~self.last).any():
            return 1.0
        return float(self.last.mean() ** marked.sum())

    def is_terminal(self, marked: np.ndarray, chance: float = UNLIKELY) -> bool:
        """Set only on last rows, and not on nearly all, as a mark of the last row itself is."""
        share = np.mean(self.total(marked) > 0)
        return bool(self.chance_of_only_last(marked) < chance and share < MOSTLY)

    def bounds(self, values: np.ndarray) -> np.ndarray | None:
        """Each subject's one value, if that is never before its last time."""
        each = self.constant(values)
        if each is None or np.isnan(each).any() or (each < self.ends * (1 - TIE)).any():
            return None
        return each

    def hugs(self, bounds: np.ndarray, origin: np.ndarray | float = 0) -> bool:
        """Whether these bounds follow the last times too closely to be another quantity."""
        seen = self.ends > origin
        bounds, ends = (bounds - origin)[seen], (self.ends - origin)[seen]
        if len(ends) < 5 or np.median(bounds / ends) > 2:
            return False
        varies = np.ptp(ends) > 0 and np.ptp(bounds) > 0
        strength = np.corrcoef(bounds, ends)[0, 1] * math.sqrt(len(ends)) if varies else 0
        return bool(np.mean(bounds == ends) > 0.3 or strength > 3)

    def closes_early(self, events: np.ndarray) -> int:
        """If each subject has one row of no event, as gaps do: how many have it before an event."""
        closing = self.total(events == 0)
        if closing.max() > 1 or closing.mean() < 0.7:
            return 0
        return int(((events == 0) & ~self.last).sum())

    def opens_windows(self, marked: np.ndarray, label: str) -> bool:
        """Whether the rows with this label come first, and never last or twice running."""
        earliest = ~(self.time > self.time[self.first][self.number])
        leads = self.total(marked & earliest) > 0
        if _OPENING_WORDS.search(label):
            return bool(leads.any())
        again = marked & np.roll(marked, 1) & ~self.first
        return bool(leads.all() and len(leads) > 1 and not (again | marked & self.last).any())

    def run_on(self, counts: np.ndarray) -> bool:
        """Whether they number the events: they never fall, and mostly rise by one from 1."""
        steps = counts - np.where(self.first, 0, np.roll(counts, 1))
        ones, rises = steps[~self.first] == 1, steps[steps > 0]
        mostly = ones.sum() >= max(2, len(ones) / 2) and np.mean(rises == 1) >= MOSTLY
        return bool(mostly and steps.min() >= 0 and counts.max() > 1)

    def falls(self, counts: np.ndarray) -> tuple[np.ndarray, int]:
        """The rows in which a count falls, and the number in which it rises from above 0."""
        earlier = np.where(self.first, 0, np.roll(counts, 1))
        return counts < earlier, int(((counts >= earlier) & (earlier > 0)).sum())

    def look_like_totals(self, counts: np.ndarray) -> bool:
        """New counts that follow a positive one fall about half the time, and totals never do."""
        fell, held = self.falls(counts)
        return held >= 5 if not fell.any() else held >= 15 and fell.sum() <= max(1, _SLIPS * held)
