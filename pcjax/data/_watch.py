"""The time that subjects were watched, where that is more than their time at risk.

At any time a subject is at risk; watched but off risk, as in an episode; not watched; or dead.
Rates are per time at risk. Means, survival and the end of follow-up go by the time watched.
"""

from typing import Self

import numpy as np

from pcjax._core.limits import INSTANT
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged
from pcjax.data._visits import Visits

_OFF_RISK = -1


class Watch(Tree):
    """All the `rows` in which subjects were watched, and each one's place among those at risk."""

    rows: Visits
    at_risk_row: Array

    @classmethod
    def of(cls, at_risk: Visits, subject: Array, start: Array, stop: Array) -> Self | None:
        """From known rows at risk, and the spells off risk. None if there are no such spells."""
        if not len(subject):
            return None
        place = np.append(np.arange(len(at_risk.time)), np.full(len(subject), _OFF_RISK))
        subject, start, stop = (
            np.append(*pair)
            for pair in ((at_risk.subject, subject), (at_risk.start, start), (at_risk.time, stop))
        )
        order = np.lexsort((stop, subject))
        rows = Visits.from_rows(
            subject[order], stop[order], np.zeros(len(order)), at_risk.n_subjects, start[order]
        )
        return cls(rows=rows, at_risk_row=place[order])

    @property
    def off_risk(self) -> Array:
        """By row, whether the subject is off risk in it."""
        return (self.at_risk_row == _OFF_RISK) & self.rows.mask

    def spread(self, by_row_at_risk: Array) -> Array:
        """Values of the rows at risk, such as their counts, with zeros for the others."""
        xp = namespace(self, by_row_at_risk)
        return (xp.asarray(by_row_at_risk)[self.at_risk_row].T * (self.at_risk_row != _OFF_RISK)).T

    def narrowed(self, rows: Visits, kept: Array | None, at_risk_kept: Array | None) -> Self | None:
        """With these rows. The masks say which were kept; under a trace all keep their places."""
        if kept is None or at_risk_kept is None:
            return self._replace(rows=rows)
        renumbered = np.append(np.cumsum(at_risk_kept) - 1, _OFF_RISK)[self.at_risk_row[kept]]
        rest = self._replace(rows=rows, at_risk_row=renumbered)
        return rest if rest.off_risk.any() else None

    def off_risk_per_event(self, counts: Array, weights: Array) -> Array:
        """The mean time off risk that an event brings, given the `counts` of the rows at risk.

        A spell that outlasts the watch is censored, so their mean is Kaplan and Meier's (1958).
        """
        xp, rows, off = namespace(self, counts, weights), self.rows, self.off_risk
        events, own = self.spread(counts), xp.asarray(weights)[rows.subject] * rows.mask
        subject, time = xp.asarray(rows.subject), xp.asarray(rows.time)

        def of_next_row(flags: Array) -> Array:
            joined = (subject[1:] == subject[:-1]) & (rows.start[1:] == time[:-1])
            return xp.append(joined & flags[1:], False)

        # A death in an episode is at risk for an instant, and that is no end of the episode.
        resumes = of_next_row(~off & (time - rows.start > 2 * INSTANT * time))
        onset = xp.maximum.accumulate(xp.where(events > 0, xp.arange(len(off)), 0))
        ends_spell = off & ~of_next_row(off) & (events[onset] > 0) & (subject[onset] == subject)
        # An event that is followed at once by time at risk has a spell of no length.
        spells = own * (ends_spell | (events > 0) & resumes)
        lengths = (time - time[onset]) * ends_spell
        order = xp.lexsort((~resumes, lengths))
        spells, lengths = spells[order], lengths[order]
        lasting = xp.cumprod(1 - divide(spells * resumes[order], xp.cumsum(spells[::-1])[::-1]))
        return lagged(lasting, 1) @ (lengths - lagged(lengths))
