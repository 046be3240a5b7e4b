"""Real duplicates of subjects, against which a weight of 2 can be tried."""

from typing import TypeVar

import jax
import numpy as np

from pcjax._core.types import Array, PyTree
from pcjax.data._events import EventData
from pcjax.data._gaps import GapData
from pcjax.data._panel import PanelData
from pcjax.data._subjects import Subjects
from pcjax.data._visits import Visits

D = TypeVar("D", bound=Subjects)


def _twice(values: Array) -> Array:
    return np.concatenate([values, values])


def _renumbered(index: Array, count: int) -> Array:
    """The copies point to the copies. A negative index points to nothing."""
    return np.concatenate([index, np.where(index < 0, index, index + count)])


def _doubled_visits(visits: Visits) -> Visits:
    return jax.tree.map(_twice, visits._replace(_events=None))._replace(
        subject=_renumbered(visits.subject, visits.n_subjects), distinct_times=visits.distinct_times
    )


def doubled(data: D) -> D:
    """Known data in which the n subjects are followed by a copy of each."""
    both: PyTree = jax.tree.map(_twice, data)  # right for all values by subject or by row
    if isinstance(data, GapData):
        return both._replace(subject=_renumbered(data.subject, data.n_subjects))
    if isinstance(data, EventData):
        watch = data._watch and both._watch._replace(
            rows=_doubled_visits(data._watch.rows),
            at_risk_row=_renumbered(data._watch.at_risk_row, len(data.rows.time)),
        )
        return both._replace(rows=_doubled_visits(data.rows), _watch=watch)
    assert isinstance(data, PanelData)
    if data._summed is None and len(data.event_types) > 1:
        # Columns by visit run through each type in turn, so the doubled ones would not line up.
        both = both._replace(_columns=both._fixed_columns(), changes=None)
    elif data.changes is not None:
        visit = _renumbered(data.changes.visit, len(data.visits_by_type[0].time))
        both = both._replace(changes=both.changes._replace(visit=visit))
    return both._replace(
        visits_by_type=tuple(map(_doubled_visits, data.visits_by_type)),
        _summed=data._summed and _doubled_visits(data._summed),
    )
