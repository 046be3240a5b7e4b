"""Gap time data."""

from collections.abc import Mapping, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, static
from pcjax._core.types import Array, ArrayLike, PyTree, Scalar
from pcjax._numerics.arrays import lagged, like_rows, sum_by
from pcjax.data._arrays import covariate_columns, gap_tables
from pcjax.data._describing import event_tallies
from pcjax.data._life import Life
from pcjax.data._subjects import Subjects


class GapData(Subjects):
    """The times between successive events. Make it with `read_gaps` or `from_arrays`.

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

    _READ_BY = "gap data", "read_gaps"
    _INSTEAD = "Use fit_mean, compare, fit_proportional_rates or the methods for gaps."

    gap: Array
    event: Array
    start: Array
    subject: Array
    mask: Array
    followup: Array
    _in_order: bool = static(True)

    @classmethod
    def from_arrays(
        cls,
        gap: ArrayLike,
        event: ArrayLike,
        mask: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        levels: Mapping[str, Sequence[Label]] | None = None,
        followup: ArrayLike | None = None,
    ) -> Self:
        """Gap data from tables of (subjects, gaps), in time order. It runs under a trace too.

        `event` is 0 for a censored gap, which must be a subject's last. Time left before `followup`
        is a censored gap too. The other arguments are those of `PanelData.from_arrays`.

        >>> GapData.from_arrays([[2, 3], [4, 0]], [[1, 0], [0, 0]]).followup.tolist()
        [5.0, 4.0]
        """
        gap, event, valid = gap_tables(gap, event, mask, followup)
        xp, (n, depth) = namespace(gap, event), gap.shape
        columns, valid_covariates = covariate_columns(covariates, levels, n)
        rows = {
            "gap": gap.ravel(),
            "event": event.ravel(),
            "start": lagged(xp.cumsum(gap, 1).T).T.ravel(),
            "subject": np.repeat(np.arange(n, dtype=np.int32), depth),
            "mask": gap.ravel() > 0,
        }
        if is_concrete(rows):
            rows = {name: column[rows["mask"]] for name, column in rows.items()}
        weights = nan_unless(valid & valid_covariates, np.ones(n))
        return cls.from_rows(rows, weights, gap.sum(1)).with_covariates(columns)

    @classmethod
    def from_rows(
        cls,
        rows: Mapping[str, Array],
        weights: Array,
        followup: Array,
        *,
        ids: Array | None = None,
        in_order: bool = True,
    ) -> Self:
        """Gap data from the arrays gap, event, start, subject and mask, with no checks."""
        own: dict[str, PyTree] = {
            name: rows[name] for name in ("gap", "event", "start", "subject", "mask")
        }
        return cls(
            **own, ids=ids, weights=weights, followup=followup, _in_order=in_order, _columns={}
        )

    @property
    def observed(self) -> Array:
        return self.followup > 0

    def active(self) -> Self:
        return self._replace(mask=self.gap_weights() > 0)

    def _only(self, mask: np.ndarray) -> tuple[Self, np.ndarray, None]:
        rows = np.asarray(self.mask & mask[self.subject])
        own = {name: getattr(self, name)[rows] for name in ("gap", "event", "start", "mask")}
        subject = (np.cumsum(mask, dtype=np.int32) - 1)[self.subject[rows]]
        return self._replace(**own, subject=subject, followup=self.followup[mask]), rows, None

    def _intervals(self) -> tuple[Array, Array, Array, Array]:
        return self.subject, 0 * self.gap, self.gap, self.mask

    def _tallies(self) -> dict[str, Array]:
        return event_tallies(self.events_by_subject(), None)

    def events_by_subject(self) -> Array:
        """Each subject's events."""
        if is_concrete(self.subject, self.event, self.mask):
            return np.bincount(self.subject, self.event * self.mask, self.n_subjects)
        return self.per_subject(self.event)

    def per_subject(self, values: Array) -> Array:
        """Sum one value per gap over each subject's gaps."""
        kept = jnp.where(like_rows(self.mask, values), values, 0)
        return sum_by(self.subject, kept, self.n_subjects)

    def require_events(self) -> Array:
        """Raise if there are no events. Under a trace, return whether there are any."""
        message = "Every gap is censored, so there is nothing to fit. Check event=."
        return require(self.gap_weights() @ self.event > 0, message)

    def calendar(self) -> Array:
        """The calendar time at which each gap ended."""
        if not self._in_order:
            raise DataError(
                "Calendar time needs each subject's gaps in time order, but a censored gap "
                "comes before a complete one. Sort the rows, or read calendar times with time=."
            )
        return self.start + self.gap

    def until(self, time: Scalar) -> "GapData":
        """The data as they stood at this calendar time."""
        valid = require(time > 0, f"The cut-off must be a positive time, not {time}.", ValueError)
        cut = self._until(time + np.zeros(self.n_subjects))
        life = self._life and self._life.within(np.zeros(self.n_subjects), cut.followup)
        return cut._replace(weights=nan_unless(valid, self.weights), _life=life)

    def _until(self, by_subject: Array) -> Self:
        xp = namespace(self, by_subject)
        time = xp.asarray(by_subject)[self.subject]
        seen = self.calendar() <= time * (1 + TIE)
        return self._replace(
            gap=xp.where(seen, self.gap, xp.maximum(time - self.start, 0)),
            event=self.event * seen,
            mask=self.mask & (self.start < time),
            followup=xp.minimum(self.followup, by_subject),
        )

    def _within(self, lower: Array, upper: Array, life: Life) -> Self:
        valid = require(
            lower == 0,
            "A gap that began before the window has no known length in it. Start the window at 0, "
            "or cut pcjax.EventData.of(data).",
        )
        return self._replace(weights=nan_unless(valid, self.weights))._until(upper)

    def to_frame(self) -> pd.DataFrame:
        """One row per gap, with id, gap, event and every covariate."""
        # The end of follow-up is the sum of the gaps.
        roles = {} if self.reading is None else self.reading.columns
        passed = [name for name, role in roles.items() if role == "end of follow-up"]
        own = {"gap": self.gap, "event": np.asarray(self.event, int)}
        frame = self._framed(np.asarray(self.subject), own, passed)
        return frame[np.asarray(self.mask)].reset_index(drop=True)

    def gap_weights(self) -> Array:
        """The weight of each gap: its subject's, or 0 on padding."""
        return namespace(self).asarray(self.weights)[self.subject] * self.mask

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.weights) != 1:
            return f"GapData(subjects={self.n_subjects}, columns={list(self.columns)})"
        complete = int(np.sum(self.event * self.mask))
        return (
            f"GapData(subjects={self.n_subjects}, complete={complete}, "
            f"censored={int(np.sum(self.mask)) - complete}, columns={list(self.columns)})"
        )
