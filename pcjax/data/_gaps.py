"""Gap time data."""

from typing import Any

import numpy as np
import pandas as pd

from pcjax._core.arrays import TIE
from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import Array, is_concrete, namespace, static
from pcjax.data._subjects import Subjects


class GapData(Subjects):
    """The times between successive events. Make it with `read_gaps` or a simulation design.

    Attributes:
        gap: The length of each gap.
        event: 1 if it ended in an event, 0 if it was censored.
        start: The calendar time at which it began.
        subject: The index of its subject.
        mask: False on rows that are only padding.
        followup: How long each subject was watched.

    >>> import pcjax
    >>> int(pcjax.datasets.bladder_gaps().event.sum())
    189
    """

    gap: Array
    event: Array
    start: Array
    subject: Array
    mask: Array
    followup: Array
    _in_order: bool = static(True)

    def until(self, time: Array) -> "GapData":
        """The data as they stood at this calendar time."""
        if not self._in_order:
            raise DataError(
                "A calendar cut-off needs each subject's gaps in time order, but a censored gap "
                "comes before a complete one. Sort the rows, or read calendar times with time=."
            )
        sound = require(time > 0, f"The cut-off must be a positive time, not {time}.", ValueError)
        xp = namespace(self, time)
        seen = self.start + self.gap <= time * (1 + TIE)
        return self._replace(
            weights=nan_unless(sound, self.weights),
            gap=xp.where(seen, self.gap, xp.maximum(time - self.start, 0)),
            event=self.event * seen,
            mask=self.mask & (self.start < time),
            followup=xp.minimum(self.followup, time),
        )

    def to_frame(self) -> pd.DataFrame:
        """One row per gap, with the columns id, gap and event."""
        subject = np.asarray(self.subject)
        ids = subject if self.ids is None else self.ids[subject]
        frame = pd.DataFrame({"id": ids, "gap": self.gap, "event": np.asarray(self.event, int)})
        return frame[np.asarray(self.mask)].reset_index(drop=True)

    def _gap_weights(self) -> Array:
        return namespace(self).asarray(self.weights)[self.subject] * self.mask

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.weights) != 1:
            return f"GapData(subjects={self.n_subjects}, columns={list(self.columns)})"
        complete = int(np.sum(self.event * self.mask))
        return (
            f"GapData(subjects={self.n_subjects}, complete={complete}, "
            f"censored={int(np.sum(self.mask)) - complete}, columns={list(self.columns)})"
        )


def check_gaps(data: Any, needs_events: bool = True) -> Array:
    if not isinstance(data, GapData):
        raise TypeError(
            f"Expected gap data, but got {type(data).__name__}. "
            "Read a file or data frame with pcjax.read_gaps first."
        )
    return data.valid & require(
        not needs_events or data._gap_weights() @ data.event > 0,
        "Every gap is censored, so there is nothing to fit. Check event=.",
    )
