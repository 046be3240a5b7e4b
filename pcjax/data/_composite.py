"""The rows of a composite, which counts deaths among the events."""

from typing import NamedTuple

import numpy as np

from pcjax._core.limits import INSTANT
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax.data._visits import Visits
from pcjax.data._watch import Spells, Watch

DEATH = "death"


class Lengthened(NamedTuple):
    rows: Visits
    watch: Watch | None
    source: Array  # each row's place among the old ones. A new row has that of the one before it.
    is_new: Array
    covariates: dict[str, Array]  # those that change, by row


def at_risk_for_an_instant(rows: Visits, watch: Watch, followup: Array, died: Array) -> Lengthened:
    """For known data, in which these subjects died in an episode. Each gets one more row."""
    ends, spells, off = followup[died], watch.rows, watch.off_risk
    old = rows.subject, rows.start, rows.time, rows.count
    new = np.flatnonzero(died), ends * (1 - INSTANT), ends, 0 * ends
    subject, start, time, count = map(np.append, old, new)
    order = np.lexsort((time, subject))
    is_new = order >= len(rows.time)
    source = order[np.maximum.accumulate(np.where(is_new, 0, np.arange(len(order))))]
    longer = Visits.from_rows(subject[order], time[order], count[order], len(died), start[order])
    last_off_risk = followup * (1 - INSTANT * died)
    stops = np.minimum(spells.time, last_off_risk[spells.subject])
    # The instant is taken from each one's last spell, and has its covariates.
    last = np.searchsorted(spells.subject, np.flatnonzero(died), "right") - 1
    by_row = watch.covariates or {}
    covariates: dict[str, Array] = {
        name: np.append(x[~off], x[last])[order] for name, x in by_row.items()
    }
    onsets = np.append(watch.onsets_or(rows.count)[~off], np.zeros(len(last), bool))[order]
    of_spells = {name: values[off] for name, values in by_row.items()}
    shorter = Spells(spells.subject[off], spells.start[off], stops[off], of_spells)
    watched = Watch.of(longer, onsets, covariates, shorter)
    return Lengthened(longer, watched, source, is_new, covariates)


def deaths_by_row(rows: Visits, died: Array) -> Array:
    """1 in the last row of each of these subjects."""
    xp = namespace(rows, died)
    is_last = rows.mask & (rows.slot == xp.asarray(rows.last_slot)[rows.subject])
    return 1.0 * (is_last & xp.asarray(died)[rows.subject])
