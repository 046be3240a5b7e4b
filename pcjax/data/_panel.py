"""Panel count data."""

from typing import Any

import numpy as np
import pandas as pd

from pcjax._core.arrays import pad
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.tree import Array, is_concrete, namespace, static
from pcjax.data._subjects import Subjects, find_name
from pcjax.data._visits import Visits


class PanelData(Subjects):
    """Counts of recurrent events at visits. Make it with `read_panel` or a simulation design.

    Attributes:
        ids: The subjects' ids as text, in the order of every per-subject array.
        weights: One frequency weight per subject.
        followup: The end of each subject's follow-up; the last visit unless it was given.
        died: 1 where follow-up ended in death, or None if deaths were not given.
        event_types: The names of the event types.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> data.n_subjects, int(data.died.sum())
    (116, 28)
    """

    followup: Array
    died: Array | None = None
    event_types: tuple[str, ...] = static(("count",))
    _types: tuple[Visits, ...]
    # The sum over several types, when they are counted at the same visits.
    _summed: Visits | None = None
    _most_visits: int = static()

    @property
    def visits(self) -> Visits:
        """The visits. Event types that are counted at the same visits are added up."""
        if len(self._types) == 1:
            return self._types[0]
        if self._summed is None:
            raise DataError(
                f"The event types {list(self.event_types)} have their own visit times, and this "
                f"method takes one. Pick it with data.select_type({self.event_types[0]!r})."
            )
        return self._summed

    def select_type(self, name: str) -> "PanelData":
        """The data of one event type."""
        name = find_name(name, self.event_types, "event type")
        visits = self._types[self.event_types.index(name)]
        return self._replace(event_types=(name,), _types=(visits,), _summed=None)

    def to_frame(self) -> pd.DataFrame:
        """One row per visit, with the columns id, time, count and the usable covariates."""
        visits = self.visits
        rows = np.asarray(visits.mask)
        subject = np.asarray(visits.subject)[rows]
        frame = {
            "id": subject if self.ids is None else self.ids[subject],
            "time": np.asarray(visits.time)[rows],
            "count": np.asarray(visits.count)[rows].astype(int),
        }
        for name, column in self._columns.items():
            if not (column.unusable or column.varies or name in frame):
                frame[name] = np.asarray(self[name])[subject]
        frame.setdefault("followup", np.asarray(self.followup)[subject])
        if self.died is not None:
            frame.setdefault("died", np.asarray(self.died)[subject].astype(int))
        return pd.DataFrame(frame)

    def _pad(self, per_subject: Array) -> Array:
        return pad(per_subject, self._types[0]._padded.n_subjects)

    def _require_events(self) -> Array:
        xp = namespace(self.weights, self._types)
        weights = xp.asarray(self.weights)
        return require(
            sum(weights[visits.subject] @ visits.count for visits in self._types) > 0,
            "There are no events: every count is 0, so there is nothing to compare or model. "
            "Check that count= names the right column.",
        )

    def _events_by_subject(self) -> Array:
        return sum(np.bincount(v.subject, v.count, self.n_subjects) for v in self._types)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.weights) != 1:
            return f"PanelData(subjects={self.n_subjects}, columns={list(self.columns)})"
        streams = self._types if self._summed is None else (self._summed,)
        return (
            f"PanelData(subjects={self.n_subjects}, "
            f"visits={sum(int(np.sum(visits.mask)) for visits in streams)}, "
            f"events={int(self._events_by_subject().sum())}, columns={list(self.columns)})"
        )


def check_panel(data: Any) -> None:
    if not isinstance(data, PanelData):
        raise TypeError(
            f"Expected panel data, but got {type(data).__name__}. "
            "Read a file or data frame with pcjax.read_panel first."
        )
