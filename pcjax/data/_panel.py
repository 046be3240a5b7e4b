"""Panel count data."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn, Self, cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.names import Label, find_name
from pcjax._core.tree import is_concrete, namespace, static
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import pad
from pcjax._numerics.padding import bucket
from pcjax.data._arrays import (
    changing_column,
    count_tables,
    covariate_columns,
    death_flags,
    flat_by_type,
    one_each,
    require_cells,
    visit_covariate_tables,
)
from pcjax.data._by_type import R, for_each_type
from pcjax.data._columns import Changes
from pcjax.data._composite import DEATH
from pcjax.data._describing import event_tallies
from pcjax.data._life import Life
from pcjax.data._subjects import Subjects
from pcjax.data._visits import Visits, first_starts
from pcjax.results.by_label import Results


class PanelData(Subjects):
    """Counts of recurrent events at visits. Make it with `read_panel` or `from_arrays`.

    Attributes:
        ids: The subjects' ids as text, in the order of every per-subject array.
        weights: One weight per subject.
        followup: The end of each subject's follow-up; the last visit unless it was given.
        died: 1 where follow-up ended in death, or None if deaths were not given.
        changes: The rows between visits that only gave covariates, if any.
        event_types: The names of the event types, and `visits_by_type` their visits.
        most_visits: A bound on one subject's visits.
        totals_only: Whether they are the totals of `read_totals`, which have no times of visits.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> data.n_subjects, int(data.died.sum())
    (116, 28)
    """

    _READ_BY = "panel data", "read_panel"

    followup: Array
    died: Array | None = None
    changes: Changes | None = None
    event_types: tuple[str, ...] = static(("count",))
    visits_by_type: tuple[Visits, ...]
    # The sum over several types, when they are counted at the same visits.
    _summed: Visits | None = None
    most_visits: int = static()
    totals_only: bool = static(False)

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        count: ArrayLike | Mapping[str, ArrayLike],
        mask: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        levels: Mapping[str, Sequence[Label]] | None = None,
        followup: ArrayLike | None = None,
        died: ArrayLike | None = None,
        *,
        visit_covariates: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Panel data from tables of (subjects, visits). It runs under jit, vmap and grad.

        What would be an error under a trace makes every result from the data NaN.

        Args:
            time: Each subject's visit times, in increasing order; or one row for all.
            count: The new events at each visit; or by name, a table for each type of event.
            mask: False where there was no visit. Those cells may hold anything.
            covariates: By name, one number or label per subject, or a matrix with a row for each.
            levels: For a covariate that is given as codes 0, 1, ..., their labels.
            followup: The end of each subject's follow-up; by default the last visit.
            died: 1 where it ended in death.
            visit_covariates: By name, a table of numbers, each for the interval that its visit
                ends. `per_visit` gives them back in the order of the visits.

        >>> PanelData.from_arrays([1, 2], [[0, 2], [1, 1]], covariates={"arm": ["a", "b"]})
        PanelData(subjects=2, visits=4, events=4, columns=['arm'])
        """
        time, counts, mask, valid = count_tables(time, count, mask)
        tables, valid_tables = visit_covariate_tables(visit_covariates, mask)
        n, depth = mask.shape
        # If any table is traced, all keep their spare cells as padding, so that their rows agree.
        rows = None if is_concrete(time, counts, mask, tables) else mask.size

        def flat(table: Array) -> Visits:
            return Visits.from_table(time, table, mask, rows)[0]

        types, summed = flat_by_type(counts, flat)
        visits = next(iter(types.values()))
        columns, valid_covariates = covariate_columns(covariates, levels, n)
        for name, table in tables.items():
            if name in columns:
                raise DataError(f"{name!r} is in covariates= and visit_covariates=. Rename one.")
            columns[name] = changing_column(name, table, mask, flat(table))
        ends = visits.last if followup is None else one_each("followup", followup, n)
        valid_covariates &= require_cells(
            (ends >= visits.last * (1 - TIE)) & (ends < np.inf),
            "followup",
            ends,
            "It must be finite, and not before the last visit.",
        )
        deaths, plain = death_flags(died, n)
        weights = nan_unless(valid & valid_tables & valid_covariates & plain, np.ones(n))
        data = cls.from_visits(types, depth, weights, ends, deaths, summed=summed)
        return data.with_covariates(columns)

    @classmethod
    def from_visits(
        cls,
        types: Mapping[str, Visits],
        most_visits: int,
        weights: Array,
        followup: Array,
        died: Array | None = None,
        *,
        ids: Array | None = None,
        summed: Visits | None = None,
    ) -> Self:
        """Panel data from each event type's `Visits`, with no checks and no covariates.

        `summed` holds the sum of the types, if they are counted at the same visits.
        """
        return cls(
            ids=ids,
            weights=weights,
            followup=followup,
            died=died,
            event_types=tuple(types),
            visits_by_type=tuple(types.values()),
            most_visits=most_visits,
            _summed=summed,
            _columns={},
        )

    def before_death(self) -> Self:
        """The counts of the subjects whose deaths were seen, in time before death.

        A count in (a, b] becomes one in (u - b, u - a], for a death at u. The living get weight 0.

        >>> import pcjax
        >>> int(pcjax.datasets.bladder().before_death().weights.sum())
        28
        """
        if self.died is None:
            raise DataError("This needs deaths. Read the data with died= and followup=.")
        weights = self.weights * self.died
        valid = require(weights @ self.observed > 0, "No subject with a visit was seen to die.")
        types = [v.turned(self.followup, weights > 0) for v in (self.visits, *self.visits_by_type)]
        data = self.from_visits(
            dict(zip(self.event_types, types[1:])),
            self.most_visits,
            nan_unless(valid, weights),
            self.followup,
            summed=types[0] if len(types) > 2 else None,
        )
        return self._carried_to(data)._replace(_life=None)  # which is on the other clock

    def with_visits(self, visits: Visits, name: str | None = None) -> Self:
        """The same subjects with these visits, as one event type."""
        name = name or "+".join(self.event_types)
        return self._replace(event_types=(name,), visits_by_type=(visits,), _summed=None)

    @property
    def observed(self) -> Array:
        return functools.reduce(operator.add, (v.last for v in self.visits_by_type)) > 0

    def active(self) -> Self:
        def masked(visits: Visits) -> Visits:
            weights = namespace(self).asarray(self.weights)
            return visits.masked(visits.mask & (weights[visits.subject] > 0))

        summed = None if self._summed is None else masked(self._summed)
        return self._replace(visits_by_type=tuple(map(masked, self.visits_by_type)), _summed=summed)

    def _narrowed(
        self, narrow: Callable[[Visits], tuple[Visits, Array | None]]
    ) -> tuple[Self, Array | None, Array | None]:
        """With what `narrow` keeps of the visits; and, if known, which visits and changes stay."""
        streams, kept = zip(*map(narrow, self.visits_by_type))
        summed = None if self._summed is None else narrow(self._summed)[0]
        rest = self._replace(visits_by_type=streams, _summed=summed)
        if kept[0] is None:
            return rest, None, None
        rows = np.concatenate(kept) if self._summed is None else kept[0]
        if (changes := self.changes) is None:
            return rest, rows, None
        theirs = rows[changes.visit]
        visit = (np.cumsum(rows, dtype=np.int32) - 1)[changes.visit[theirs]]
        changes = Changes(start=changes.start[theirs], time=changes.time[theirs], visit=visit)
        return rest._replace(changes=changes), rows, theirs

    def _only(self, mask: np.ndarray) -> tuple[Self, Array | None, Array | None]:
        rest, rows, changes = self._narrowed(lambda visits: visits.only(mask))
        died = None if self.died is None else self.died[mask]
        return rest._replace(followup=self.followup[mask], died=died), rows, changes

    def _entry(self) -> Array:
        xp = namespace(self)
        starts = xp.stack(
            [xp.where(v.last > 0, first_starts(v), np.inf) for v in self.visits_by_type]
        )
        return xp.where(self.observed, starts.min(0), 0)

    def _within(self, lower: Array, upper: Array, life: Life) -> Self:
        rest, rows, changes = self._narrowed(lambda visits: visits._within(lower, upper, False))
        is_cut = self.totals_only & self.observed & ~rest.observed & life.is_followed
        valid = require(
            ~is_cut | (self.weights == 0),
            lambda: (
                f"The total of {self.describe((is_cut & (self.weights > 0)).argmax())} "
                "reaches past an edge of the window and cannot be cut. Leaving such totals out "
                "would choose subjects by how long they stayed. Read visits or event times, or "
                "use the whole totals."
            ),
        )
        rest = rest._replace(
            weights=nan_unless(valid, self.weights),
            followup=life.end * life.is_followed,
            died=None if self.died is None else life.dead * life.is_followed,
            _columns=self._columns_of_rows(rows, changes),
        )
        if rows is not None:
            streams = self.visits_by_type if self._summed is None else (self._summed,)
            reaching = sum(len(visits._within(lower, upper, True)[0].time) for visits in streams)
            if (lost := reaching - rows.sum()) and rows.any():
                warn(
                    f"{lost:,} visits were left out, as their counts reach past an edge of the "
                    f"window and cannot be cut; {rows.sum():,} lie inside. To keep more, put the "
                    "edges at times of visits.",
                    DataWarning,
                )
        return rest

    def _intervals(self) -> tuple[Array, Array, Array, Array]:
        return self.visits.subject, self.visits.start, self.visits.time, self.visits.mask

    def _tallies(self) -> dict[str, Array]:
        streams = self.visits_by_type if self._summed is None else (self._summed,)
        visits = np.sum([np.bincount(v.subject, v.mask, self.n_subjects) for v in streams], 0)
        return {"visits": visits} | event_tallies(self.events_by_subject(), self.died)

    @property
    def visits(self) -> Visits:
        """The visits. Event types that are counted at the same visits are added up."""
        if len(self.visits_by_type) == 1:
            return self.visits_by_type[0]
        if self._summed is None:
            raise DataError(
                f"The event types {list(self.event_types)} have their own visit times, and this "
                f"method takes one. Pick it with data.select_type({self.event_types[0]!r})."
            )
        return self._summed

    @property
    def rows(self) -> Visits:
        """The intervals on which a covariate that changes is constant: here, the visits."""
        return self.visits

    def per_visit(self, name: str) -> Array:
        """A covariate with one value for each row of `visits`, also under a trace.

        One that changes between visits has the value that held just before the visit.

        >>> data = PanelData.from_arrays([1, 2], [[0, 2]], visit_covariates={"dose": [[5, 10]]})
        >>> data.per_visit("dose").tolist()
        [5.0, 10.0]
        """
        column, visits = self.column(name, may_vary=True), self.visits
        values = column.per_visit
        if values is None:
            values = namespace(column.values, visits).asarray(column.values)[visits.subject]
        elif len(values) != len(visits.time):
            raise DataError(
                f"Column {name!r} belongs to the visits of all event types together. Read the rows "
                "of one type alone, with where=."
            )
        return column.readable(name, values)

    def first_event(self) -> NoReturn:
        """Visits do not give the time of the first event, so this raises a `DataError`."""
        raise DataError(
            "At visits the first event is known only to lie between two of them. Analyse all "
            "events with event_rates or mean_ratio, or read exact times with read_events."
        )

    def select_type(self, name: str) -> "PanelData":
        """The data of one event type."""
        name = find_name(name, self.event_types, "event type")
        one = self.with_visits(self.visits_by_type[self.event_types.index(name)], name)
        if len(self.event_types) == 1:
            return one
        return one._replace(_is_composite=self._is_composite and name == DEATH)

    def by_type(self, fit: Callable[[Self], R]) -> Results[R]:
        """The `Results` of `fit`, a function from data to a result, for each type of event.

        >>> import pcjax
        >>> visits = {"id": [1, 2], "time": 6, "falls": [2, 0], "faints": [0, 1]}
        >>> data = pcjax.read_panel(visits, count=["falls", "faints"])
        >>> data.by_type(lambda part: pcjax.event_rates(part, per=1)).summary().events.tolist()
        [2.0, 1.0]
        """
        parts = {name: cast(Self, self.select_type(name)) for name in self.event_types}
        return for_each_type(parts, fit)

    def to_frame(self) -> pd.DataFrame:
        """One row per visit, with the columns id, time and count, and every covariate."""
        apart = len(self.visits_by_type) > 1 and self._summed is None
        streams = self.visits_by_type if apart else (self.visits,)
        subject, start, time, count, mask = (
            np.concatenate([getattr(visits, name) for visits in streams])
            for name in ("subject", "start", "time", "count", "mask")
        )
        own = {} if all(visits.whole for visits in streams) else {"start": start}
        own |= {"time": time, "count": count.astype(int)}
        if apart:
            own["event_type"] = np.repeat(self.event_types, [len(v.time) for v in streams])
        elif self._summed is not None:
            for name, visits in zip(self.event_types, self.visits_by_type):
                own[name + "_" * (name in own)] = np.asarray(visits.count, int)
        frame = self._framed(subject, own)
        died = None if self.died is None else np.asarray(self.died, int)
        for name, values in (("followup", self.followup), ("died", died)):
            if values is not None and name not in frame:
                frame[name] = np.asarray(values)[subject]
        return frame[mask].reset_index(drop=True)

    def pad(self, per_subject: Array) -> Array:
        """One row per subject, lengthened with zeros to match `visits.padded`."""
        return pad(per_subject, self.visits_by_type[0].padded.n_subjects)

    def require_events(self) -> Array:
        """Raise if there are no events. Under a trace, return whether there are any."""
        xp = namespace(self.weights, self.visits_by_type)
        weights = xp.asarray(self.weights)
        return require(
            sum(weights[visits.subject] @ visits.count for visits in self.visits_by_type) > 0,
            "There are no events: every count is 0, so there is nothing to compare or model. "
            "Check that count= names the right column.",
        )

    def events_by_subject(self) -> Array:
        """Each subject's events of all types."""
        first, *others = (visits.events_by_subject() for visits in self.visits_by_type)
        return sum(others, first)

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.weights) != 1:
            return f"PanelData(subjects={self.n_subjects}, columns={list(self.columns)})"
        streams = self.visits_by_type if self._summed is None else (self._summed,)
        return (
            f"PanelData(subjects={self.n_subjects}, "
            f"visits={sum(int(np.sum(visits.mask)) for visits in streams)}, "
            f"events={int(self.events_by_subject().sum())}, columns={list(self.columns)})"
        )


def padded_panel(data: PanelData, columns: Mapping[str, Array]) -> PanelData:
    """The counts and these columns alone, padded so that files of like size share a program."""
    padded = PanelData.from_visits(
        {"count": data.visits.padded},
        bucket(data.most_visits),
        data.pad(data.weights),
        data.pad(data.followup),
        ids=data.ids,
    )
    padded = padded._replace(weight_kind=data.weight_kind)
    return padded.with_covariates({n: data.pad(x) for n, x in columns.items()})
