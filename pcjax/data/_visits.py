"""Visits as flat arrays with a subject index, so that memory follows the visits."""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.account import rows_end_at_events
from pcjax._core.errors import DataError, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import index_times, like_rows, pad, sum_by, sums_within
from pcjax._numerics.padding import SHARED_ROWS, SHARED_SUBJECTS, bucket, bucket_of_times, is_coarse
from pcjax.data._flatten import flatten, from_flat


class EventIntervals(Tree):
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
        start: The time of the subject's previous visit or 0, or when observation began again.
        count: New events in (start, time].
        total: Events in (0, time], or NaN if some of that time was not observed.
        subject: The subject's index.
        mask: False on rows that are only padding; `per_subject` leaves them out.
        last: Each subject's last visit time, or 0. One value per subject.
        distinct_times: 0 and the distinct visit times, in order. Padding repeats the last one.
        slot: The place of `time` among those. Likewise `start_slot` and `last_slot`.
        whole: Whether every subject was observed from time 0, with no holes.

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
    distinct_times: Array
    slot: Array
    start_slot: Array
    last_slot: Array
    whole: bool = static(True)
    _events: EventIntervals | None = None

    @property
    def n_subjects(self) -> int:
        return self.last.shape[-1]

    def events_by_subject(self) -> Array:
        """Each subject's total count. On known data it compiles nothing."""
        if is_concrete(self.subject, self.count):
            return np.bincount(self.subject, self.count, self.n_subjects)
        return self.per_subject(self.count)

    def events_before(self) -> Array:
        """By row, the subject's events in its earlier rows."""
        counts = self.count * self.mask
        if is_concrete(self):
            return pd.Series(counts).groupby(np.asarray(self.subject)).cumsum().to_numpy() - counts
        return sums_within(jnp.asarray(self.subject), counts) - counts

    def time_at_risk(self) -> Array:
        """Each subject's time under observation, without any holes."""
        if self.whole:
            return self.last
        if is_concrete(self):
            return np.bincount(self.subject, (self.time - self.start) * self.mask, self.n_subjects)
        return self.per_subject(self.time - self.start)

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

    def pad(self, per_subject: Array) -> Array:
        """One row per subject, lengthened with zeros to `n_subjects`."""
        return pad(per_subject, self.n_subjects)

    def per_time(self, values: Array) -> Array:
        """Sum one value per visit over the visits at each of the distinct times."""
        kept = jnp.where(like_rows(self.mask, values), values, 0)
        return sum_by(self.slot, kept, len(self.distinct_times))

    def masked(self, mask: Array) -> Self:
        """Turn rows into padding: no events over the whole axis, which any loss can evaluate."""
        where = namespace(self, mask).where
        return self._replace(
            mask=mask,
            time=where(mask, self.time, self.distinct_times[-1]),
            start=where(mask, self.start, 0),
            count=where(mask, self.count, 0),
            total=where(mask, self.total, 0),
            slot=where(mask, self.slot, len(self.distinct_times) - 1),
            start_slot=where(mask, self.start_slot, 0),
        )

    def only(self, subjects: Array) -> tuple[Self, np.ndarray]:
        """The known visits of the subjects that this mask keeps, and which rows those were."""
        rows = np.asarray(self.mask & subjects[self.subject])
        number = np.cumsum(subjects)[self.subject[rows]] - 1
        time, count, start = (np.asarray(x)[rows] for x in (self.time, self.count, self.start))
        return self.from_rows(number, time, count, int(subjects.sum()), start), rows

    def turned(self, origin: Array, subjects: Array) -> "Visits":
        """These subjects' visits, in time before each one's `origin`."""
        xp = namespace(self, origin, subjects)
        order = xp.lexsort((-self.time, self.subject))
        subject, count, mask = (xp.asarray(x)[order] for x in (self.subject, self.count, self.mask))
        mask, end = mask & xp.asarray(subjects)[subject], xp.asarray(origin)[subject]
        start, time = (
            xp.maximum(end - xp.asarray(x)[order], 0) * mask for x in (self.time, self.start)
        )
        return self._moved(subject, start, time, count, mask)

    def _moved(
        self, subject: Array, start: Array, time: Array, count: Array, mask: Array
    ) -> "Visits":
        """Other rows for the same subjects, which may start anywhere."""
        n = self.n_subjects
        if is_concrete(subject, start, time, count, mask):
            return self.from_intervals(subject, start, time, count, mask, n)
        grid, slots = index_times(jnp.concatenate([time * mask, start * mask]))
        slot, start_slot = jnp.split(slots, 2)
        last_slot = jnp.zeros(n, slot.dtype).at[subject].max(slot)
        return moved_visits(grid, (slot, start_slot, last_slot), subject, count, mask)

    def _within(self, lower: Array, upper: Array, cut: bool) -> tuple["Visits", Array | None]:
        """The rows in each subject's window (lower, upper], and on known data which they were.

        A row that ends at its events can be `cut`. A count at a visit cannot, and is left out.
        """
        xp = namespace(self, lower, upper)
        low, high = (xp.asarray(edge)[self.subject] for edge in (lower, upper))
        start, time = xp.maximum(self.start, low), xp.minimum(self.time, high)
        ends_inside = self.time <= high * (1 + TIE)
        kept = self.mask & (time - start > TIE * time)
        kept = kept if cut else kept & ends_inside & (self.start >= low * (1 - TIE))
        rows = self.subject, start, time, self.count * ends_inside, kept
        if xp is np:
            return self._moved(*rows), kept
        if self.whole and is_concrete(lower) and not np.any(lower):
            return self.from_intervals(*rows, self.n_subjects), None
        return self._moved(*rows), None

    def _with_counts(self, count: Array) -> Self:
        """The same rows with other counts."""
        rows = self._replace(count=count * self.mask, _events=None)
        return rows._replace(total=rows.events_before() + rows.count + 0 * self.total)

    def event_intervals(self) -> EventIntervals:
        """The intervals in which events were seen, which is all that a likelihood needs."""
        if self._events is not None:
            return self._events
        slots = jnp.arange(len(self.distinct_times), dtype=jnp.int32)
        return EventIntervals(
            start=self.start_slot,
            end=self.slot,
            count=self.count,
            subject=self.subject,
            last=self.last_slot,
            rank=slots,
            points=slots,
        )

    @property
    def padded(self) -> "Visits":
        """The same visits in bucketed shapes. Traced visits have their shapes already."""
        kept, coarse = vars(self).setdefault("_padded", {}), is_coarse.get()
        if coarse not in kept:
            if not is_concrete(self):
                return self
            kept[coarse] = self._in_buckets()
        return kept[coarse]

    def _in_buckets(self) -> "Visits":
        subjects, rows = (
            bucket(self.n_subjects, SHARED_SUBJECTS),
            bucket(len(self.time), SHARED_ROWS),
        )
        padded = Visits(
            whole=self.whole,
            time=pad(self.time, rows),
            start=pad(self.start, rows),
            count=pad(self.count, rows),
            total=pad(self.total, rows),
            subject=pad(self.subject, rows, subjects - 1),
            mask=pad(self.mask, rows),
            last=pad(self.last, subjects),
            distinct_times=pad(
                self.distinct_times,
                bucket_of_times(len(self.distinct_times), SHARED_ROWS),
                np.asarray(self.distinct_times)[-1],
            ),
            slot=pad(self.slot, rows),
            start_slot=pad(self.start_slot, rows),
            last_slot=pad(self.last_slot, subjects),
        )
        padded = padded.masked(padded.mask)
        return padded._replace(_events=_compress(padded)) if self.whole else padded

    @classmethod
    def from_rows(
        cls, subject: Array, time: Array, count: Array, n_subjects: int, start: Array | None = None
    ) -> Self:
        """Visits from known rows, with no checks. They must be sorted by subject and time."""
        grid, places = index_times(time if start is None else np.concatenate([time, start]))
        slot, first = places[: len(time)], np.diff(subject, prepend=-1) != 0
        joined = np.where(first, 0, np.roll(slot, 1))
        start_slot = joined if start is None else places[len(time) :]
        last_slot = np.zeros(n_subjects, np.int32)
        np.maximum.at(last_slot, subject, slot)

        def so_far(values: Array) -> Array:
            running = np.cumsum(values)
            return running - (running - values)[first][np.cumsum(first) - 1]

        known = so_far(start_slot != joined) == 0
        return cls(
            time=grid[slot],
            start=grid[start_slot],
            count=count,
            total=np.where(known, so_far(count), np.nan),
            subject=subject.astype(np.int32),
            mask=np.ones(len(time), bool),
            last=grid[last_slot],
            distinct_times=grid,
            slot=slot,
            start_slot=start_slot,
            last_slot=last_slot,
            whole=bool(known.all()),
        )

    @classmethod
    def from_intervals(
        cls, subject: Array, start: Array, time: Array, count: Array, mask: Array, n_subjects: int
    ) -> Self:
        """The same for rows that may be traced. Each must start at 0 or where another ends."""
        if is_concrete(subject, start, time, count, mask):
            own = (np.asarray(x)[np.asarray(mask)] for x in (subject, time, count, start))
            subject, time, count, start = own
            return cls.from_rows(subject, time, count, n_subjects, start)
        return cls(**from_flat(subject, start, time, count, mask, n_subjects)).masked(mask)

    def require_whole(self, method: str) -> None:
        """Refuse observation that starts late or has holes, for a method that needs totals."""
        if not self.whole:
            raise DataError(
                f"{method} needs every subject to be observed from time 0, and here observation "
                "starts late or has holes, so the running totals are unknown. Use a method that "
                "reads increments: the likelihood, compare with method='likelihood_score', or "
                "fit_proportional_rates."
            )

    def end_at_events(self) -> bool:
        """Whether known rows look like event times and not visits."""
        return rows_end_at_events(
            *(np.asarray(x[self.mask]) for x in (self.subject, self.time, self.count))
        )

    def _unobserved(self, weights: Array) -> tuple[float, float] | None:
        """The first stretch before the last visit in which nobody was observed. For known data."""
        counted, grid = self.mask & (np.asarray(weights)[self.subject] > 0), self.distinct_times
        ends, starts = (
            np.bincount(x[counted], minlength=len(grid)) for x in (self.slot, self.start_slot)
        )
        observed = np.cumsum(starts - ends)[: self.slot[counted].max()] > 0
        if observed.all():
            return None
        first = observed.argmin()
        return float(grid[first]), float(grid[first + observed[first:].argmax()])

    def warn_if_unobserved(self, weights: Array) -> None:
        """Warn about such a stretch, after which a mean function's level is unknown."""
        if not self.whole and is_concrete(self, weights) and (stretch := self._unobserved(weights)):
            warn(
                "Nobody was observed from time {:g} to {:g}, so the events of that stretch are "
                "missing from the curve. Read only its changes after that.".format(*stretch)
            )

    @classmethod
    def from_table(
        cls, time: Array, count: Array, mask: Array, rows: int | None = None
    ) -> tuple["Visits", Array]:
        """Visits from tables of (subjects, visits), with no checks, and whether they fitted in.

        Given `rows`, there are at most that many rows whatever the values, as a trace needs.
        """
        if rows is None and is_concrete(time, count, mask):
            subject = np.nonzero(mask)[0]
            return cls.from_rows(subject, time[mask], count[mask], len(time)), np.asarray(True)
        grid, slots = None, None
        if isinstance(time, np.ndarray):  # known times need no sort in the program
            grid, slots = index_times(np.where(np.isfinite(time) & (time > 0), time, 0).ravel())
            slots = slots.reshape(time.shape).T
        fields, fitted = flatten(time.T, mask.T, count.T, rows or time.size, grid, slots)
        return cls(**fields).masked(fields["mask"]), fitted

    def visited(self, weights: Array) -> Array:
        """Whether each distinct time has a visit by a subject of positive weight."""
        if is_concrete(self, weights):
            counted = np.asarray(weights)[self.subject] * self.mask
            return np.bincount(self.slot, counted, len(self.distinct_times)) > 0
        return self.per_time(jnp.asarray(weights)[self.subject]) > 0

    def tabulate(self, function: Callable[[Array], ArrayLike]) -> Array:
        """A user's weight function at `padded.distinct_times`. It sees no padding, nor time 0."""
        times = self.distinct_times[1:]
        given = function(times)
        xp = namespace(given, times)
        values = xp.broadcast_to(xp.asarray(given, float), times.shape)
        finite = xp.isfinite(values)
        valid = require(
            finite,
            lambda: (
                f"The weight function is {values[finite.argmin()]} at time "
                f"{times[finite.argmin()]}. It must be finite at every visit time."
            ),
        )
        values = xp.concatenate([xp.zeros(1), values])
        return nan_unless(valid, pad(values, len(self.padded.distinct_times), values[-1]))


def moved_visits(
    grid: Array, slots: Sequence[Array], subject: Array, count: Array, mask: Array
) -> Visits:
    """Rows that were moved to another clock, on which their running totals are unknown.

    `slots` are the places on the `grid` of their times, their starts, and each subject's last.
    """
    slot, start_slot, last_slot = (each.astype(np.int32) for each in slots)
    return Visits(
        time=grid[slot],
        start=grid[start_slot],
        count=count,
        total=count * np.nan,
        subject=subject,
        mask=mask,
        last=grid[last_slot],
        distinct_times=grid,
        slot=slot,
        start_slot=start_slot,
        last_slot=last_slot,
        whole=False,
    ).masked(mask)


def _compress(visits: Visits) -> EventIntervals:
    seen = visits.count > 0
    is_point = np.zeros(len(visits.distinct_times), bool)
    is_point[0] = is_point[visits.slot[seen]] = True
    rank = np.cumsum(is_point, dtype=np.int32) - 1
    rows = min(bucket(int(seen.sum()) + 1, SHARED_ROWS), len(seen))
    return EventIntervals(
        start=pad(rank[visits.start_slot[seen]], rows),
        end=pad(rank[visits.slot[seen]], rows),
        count=pad(visits.count[seen], rows),
        subject=pad(visits.subject[seen], rows),
        last=rank[visits.last_slot],
        rank=rank,
        points=np.arange(min(rows + 1, len(rank)), dtype=np.int32),
    )


def first_starts(rows: Visits) -> Array:
    """When each subject's first row starts, or 0 if it has none."""
    if rows.whole:
        return np.zeros(rows.n_subjects)
    xp = namespace(rows)
    starts, subject = xp.where(rows.mask, rows.start, np.inf), rows.subject
    if xp is np:
        np.minimum.at(first := np.full(rows.n_subjects, np.inf), subject, starts)
    else:
        first = xp.full(rows.n_subjects, np.inf).at[subject].min(starts)
    return xp.where(first < np.inf, first, 0)
