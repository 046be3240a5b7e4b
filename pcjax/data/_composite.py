"""Counting deaths among the events."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import INSTANT
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax.data._visits import Visits
from pcjax.data._watch import Watch

if TYPE_CHECKING:
    from pcjax.data._events import EventData

E = TypeVar("E", bound="EventData")
_DEATH = "death"


def _at_risk_for_an_instant(data: E, watch: Watch, subjects: Array) -> E:
    """For known data, in which these subjects died in an episode. Each gets one more row."""
    rows, ends, added = data.rows, data.followup[subjects], np.flatnonzero(subjects)
    begins, spells, off = ends * (1 - INSTANT), watch.rows, watch.off_risk
    subject, start, time, count = (
        np.append(*pair)
        for pair in zip(
            (rows.subject, rows.start, rows.time, rows.count), (added, begins, ends, 0 * ends)
        )
    )
    order = np.lexsort((time, subject))
    is_new = order >= len(rows.time)
    source = order[np.maximum.accumulate(np.where(is_new, 0, np.arange(len(order))))]
    longer = Visits.from_rows(
        subject[order], time[order], count[order], data.n_subjects, start[order]
    )
    last_off_risk = data.followup * (1 - INSTANT * subjects)
    stops = np.minimum(spells.time, last_off_risk[spells.subject])
    rest = data._with_rows(longer, lambda values: (values[source].T * ~is_new).T)
    # A new row has the covariates of the one before it.
    return rest._replace(
        _watch=Watch.of(longer, spells.subject[off], spells.start[off], stops[off]),
        _columns=data._columns_of_rows(source, None),
    )


def with_deaths_counted(data: E, counted: Array) -> E:
    """With one more event at the end of each of these subjects' follow-up."""
    if any(name.rpartition("+")[2] == _DEATH for name in data.event_types):
        raise DataError("These events include the deaths already, so they would count twice.")
    valid = require(
        ~counted | data.observed,
        lambda: (
            f"{data.describe((counted & ~data.observed).argmax())} died with no time at risk, so "
            "its death cannot be an event. Leave it out with subset."
        ),
    )
    in_episode = counted & (data.rows.last < data.followup)
    if data._watch is not None and is_concrete(data, counted) and in_episode.any():
        data = _at_risk_for_an_instant(data, data._watch, in_episode)
    else:  # under a trace no row can be added
        valid &= ~in_episode.any()
    rows, xp = data.rows, namespace(data, counted)
    is_last = rows.mask & (rows.slot == xp.asarray(rows.last_slot)[rows.subject])
    deaths = 1.0 * (is_last & xp.asarray(counted)[rows.subject])
    types: tuple[str, ...] = (f"{data.event_types[0]}+{_DEATH}",)
    by_type = data._by_type
    if by_type is not None:
        counts, costs = by_type
        costs = None if costs is None else xp.column_stack([costs, 0 * deaths])
        types, by_type = (*data.event_types, _DEATH), (xp.column_stack([counts, deaths]), costs)
    return data._replace(
        rows=rows._with_counts(rows.count + deaths),
        weights=nan_unless(valid, data.weights),
        event_types=types,
        _by_type=by_type,
    )
