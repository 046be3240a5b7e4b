"""Visits as flat arrays with a subject index, so that memory follows the visits."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np

from pcjax._core.arrays import bucket, index_times, like_rows, pad, sum_by
from pcjax._core.tree import Array, Tree, is_concrete, namespace


class Events(Tree):
    """The intervals in which events were seen, on the times at which such an interval ends.

    The likelihood needs nothing else, and in sparse data this is a small part of the visits.
    """

    start: Array
    end: Array
    count: Array
    subject: Array
    last: Array
    rank: Array
    points: Array


class Visits(Tree):
    """One row per visit, ordered by subject and then time. This is what a loss receives.

    Attributes:
        time: The time of the visit.
        start: The time of the subject's previous visit, or 0.
        count: New events in (start, time].
        total: Events in (0, time].
        subject: The subject's index.
        mask: False on rows that are only padding; `per_subject` leaves them out.
        last: Each subject's last visit time, or 0. One value per subject.

    >>> import pcjax
    >>> visits = pcjax.datasets.bladder().visits
    >>> float(visits.per_subject(visits.count).sum())
    574.0
    """

    time: Array
    start: Array
    count: Array
    total: Array
    subject: Array
    mask: Array
    last: Array
    # The distinct times from 0 upwards, and the places of time, start and last among them.
    _grid: Array
    _slot: Array
    _start_slot: Array
    _last_slot: Array
    _events: Events | None = None

    @property
    def n_subjects(self) -> int:
        return self.last.shape[-1]

    @property
    def distinct_times(self) -> Array:
        """0 and the distinct visit times, in order. Padding repeats the last one."""
        return self._grid

    def per_subject(self, values: Array) -> Array:
        """Sum one value per visit over each subject's visits."""
        values = jnp.asarray(values)
        if values.shape[:1] != self.mask.shape:
            raise ValueError(
                f"per_subject needs one value per visit, shape {self.mask.shape}, "
                f"but got shape {values.shape}."
            )
        kept = jnp.where(like_rows(self.mask, values), values, 0)
        return sum_by(self.subject, kept, self.n_subjects)

    def _pad(self, per_subject: Array) -> Array:
        return pad(per_subject, self.n_subjects)

    def _per_time(self, values: Array) -> Array:
        kept = jnp.where(like_rows(self.mask, values), values, 0)
        return sum_by(self._slot, kept, len(self._grid))

    def _masked(self, mask: Array) -> "Visits":
        """Turn rows into padding: no events over the whole axis, which any loss can evaluate."""
        where = namespace(self, mask).where
        return self._replace(
            mask=mask,
            time=where(mask, self.time, self._grid[-1]),
            start=where(mask, self.start, 0),
            count=where(mask, self.count, 0),
            total=where(mask, self.total, 0),
            _slot=where(mask, self._slot, len(self._grid) - 1),
            _start_slot=where(mask, self._start_slot, 0),
        )

    def _event_intervals(self) -> Events:
        if self._events is not None:
            return self._events
        slots = jnp.arange(len(self._grid), dtype=jnp.int32)
        return Events(
            start=self._start_slot,
            end=self._slot,
            count=self.count,
            subject=self.subject,
            last=self._last_slot,
            rank=slots,
            points=slots,
        )

    @cached_property
    def _padded(self) -> "Visits":
        """The same visits in bucketed shapes. Traced visits have their shapes already."""
        if not is_concrete(self):
            return self
        subjects, rows = bucket(self.n_subjects), bucket(len(self.time))
        padded = Visits(
            time=pad(self.time, rows),
            start=pad(self.start, rows),
            count=pad(self.count, rows),
            total=pad(self.total, rows),
            subject=pad(self.subject, rows, subjects - 1),
            mask=pad(self.mask, rows),
            last=pad(self.last, subjects),
            _grid=pad(self._grid, bucket(len(self._grid)), np.asarray(self._grid)[-1]),
            _slot=pad(self._slot, rows),
            _start_slot=pad(self._start_slot, rows),
            _last_slot=pad(self._last_slot, subjects),
        )
        padded = padded._masked(padded.mask)
        return padded._replace(_events=_compress(padded))


def _compress(visits: Visits) -> Events:
    seen = visits.count > 0
    points = np.union1d(0, visits._slot[seen])
    rank = (np.searchsorted(points, np.arange(len(visits._grid)), "right") - 1).astype(np.int32)
    rows = min(bucket(int(seen.sum()) + 1), len(seen))
    return Events(
        start=pad(rank[visits._start_slot[seen]], rows),
        end=pad(rank[visits._slot[seen]], rows),
        count=pad(visits.count[seen], rows),
        subject=pad(visits.subject[seen], rows),
        last=rank[visits._last_slot],
        rank=rank,
        points=np.arange(min(rows + 1, len(rank)), dtype=np.int32),
    )


def visits_from_rows(subject: Array, time: Array, count: Array, n_subjects: int) -> Visits:
    """Build visits from checked rows that are sorted by subject and time."""
    grid, slot = index_times(time)
    first = np.diff(subject, prepend=-1) != 0
    start_slot = np.where(first, 0, np.roll(slot, 1))
    last_slot = np.zeros(n_subjects, np.int32)
    np.maximum.at(last_slot, subject, slot)
    running = np.cumsum(count)
    return Visits(
        time=grid[slot],
        start=grid[start_slot],
        count=count,
        total=running - (running - count)[first][np.cumsum(first) - 1],
        subject=subject.astype(np.int32),
        mask=np.ones(len(time), bool),
        last=grid[last_slot],
        _grid=grid,
        _slot=slot,
        _start_slot=start_slot,
        _last_slot=last_slot,
    )
