"""The time that subjects were watched, where that is more than their time at risk.

At any time a subject is at risk; watched but off risk, as in an episode; not watched; or dead.
Rates are per time at risk. Means, survival and the end of follow-up go by the time watched.
"""

from typing import NamedTuple, Self

import jax
import numpy as np

from pcjax._core.limits import INSTANT, TIE
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged
from pcjax.data._visits import Visits

_OFF_RISK = -1


class Spells(NamedTuple):
    """Known spells off risk, with the value in each of the covariates that change."""

    subject: Array
    start: Array
    stop: Array
    covariates: dict[str, Array]


class Watch(Tree):
    """All the `rows` in which subjects were watched, and each one's place among those at risk.

    By row, `onsets` says if an event of any type came at its end, and `covariates` has those that
    change. Data that an earlier release saved lack both.
    """

    rows: Visits
    at_risk_row: Array
    onsets: Array | None = None
    covariates: dict[str, Array] | None = None

    @classmethod
    def of(
        cls, at_risk: Visits, onsets: Array, covariates: dict[str, Array], spells: Spells
    ) -> Self | None:
        """From known rows at risk, with their onsets and covariates. None if there is no spell."""
        if not (size := len(spells.subject)):
            return None
        subject, start, stop = map(
            np.append, (at_risk.subject, at_risk.start, at_risk.time), spells[:3]
        )
        order = np.lexsort((stop, subject))
        rows = Visits.from_rows(
            subject[order], stop[order], np.zeros(len(order)), at_risk.n_subjects, start[order]
        )
        return cls(
            rows=rows,
            at_risk_row=np.append(np.arange(len(at_risk.time)), np.full(size, _OFF_RISK))[order],
            onsets=np.append(onsets, np.zeros(size, bool))[order],
            covariates={
                n: np.append(x, spells.covariates[n])[order] for n, x in covariates.items()
            },
        )

    def onsets_or(self, counts: Array) -> Array:
        """Where they were not kept, the events of the rows at risk stand in."""
        return self.spread(counts) > 0 if self.onsets is None else self.onsets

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
        onsets, covariates = self.onsets, self.covariates
        if kept is not None:
            onsets, covariates = jax.tree.map(lambda values: values[kept], (onsets, covariates))
        if onsets is not None:  # a row that was cut short has lost its onset
            ends = self.rows.time if kept is None else self.rows.time[kept]
            onsets = onsets & rows.mask & (rows.time >= ends * (1 - TIE))
        rest = self._replace(rows=rows, onsets=onsets, covariates=covariates)
        if kept is None or at_risk_kept is None:
            return rest
        renumbered = np.append(np.cumsum(at_risk_kept) - 1, _OFF_RISK)[self.at_risk_row[kept]]
        rest = rest._replace(at_risk_row=renumbered)
        return rest if rest.off_risk.any() else None

    def off_risk_per_event(self, counts: Array, weights: Array) -> Array:
        """The time off risk for each of the events that `counts` has, by row at risk.

        That is an episode's mean length, times the onsets of all types for each such event. A
        spell that outlasts the watch is censored, so their mean is Kaplan and Meier's (1958).
        """
        xp, rows, off = namespace(self, counts, weights), self.rows, self.off_risk
        events, own = self.onsets_or(counts), xp.asarray(weights)[rows.subject] * rows.mask
        subject, time = xp.asarray(rows.subject), xp.asarray(rows.time)

        def of_next_row(flags: Array) -> Array:
            return xp.append((subject[1:] == subject[:-1]) & flags[1:], False)

        # A death in an episode is at risk for an instant, and that is no end of the episode.
        joined = rows.start == lagged(time)
        resumes = of_next_row(~off & joined & (time - rows.start > 2 * INSTANT * time))
        onset = xp.maximum.accumulate(xp.where(events, xp.arange(len(off)), 0))
        ends_spell = off & ~of_next_row(off) & events[onset] & (subject[onset] == subject)
        # An event that is followed at once by time at risk has a spell of no length.
        spells = own * (ends_spell | events & resumes)
        lengths = (time - time[onset]) * ends_spell
        order = xp.lexsort((~resumes, lengths))
        spells, lengths = spells[order], lengths[order]
        lasting = xp.cumprod(1 - divide(spells * resumes[order], xp.cumsum(spells[::-1])[::-1]))
        mean = lagged(lasting, 1) @ (lengths - lagged(lengths))
        return mean * divide(own @ events, own @ self.spread(counts))
