"""Exact event times."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.names import Label, find_name
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import lagged
from pcjax.data._arrays import covariate_columns, death_flags, event_tables, visit_tables
from pcjax.data._by_type import R, for_each_type
from pcjax.data._choosing import chosen
from pcjax.data._composite import DEATH, at_risk_for_an_instant, deaths_by_row
from pcjax.data._describing import event_tallies
from pcjax.data._gaps import GapData
from pcjax.data._life import Life
from pcjax.data._panel import PanelData
from pcjax.data._subjects import Subjects, life_of
from pcjax.data._visits import Visits, first_starts
from pcjax.data._watch import Spells, Watch
from pcjax.results.by_label import Results


class EventData(Subjects):
    """The times of recurrent events. Make it with `read_events` or `from_arrays`.

    Attributes:
        rows: The intervals (start, time] at risk, each with the `count` of events at its end.
        followup: The end of the time that each subject was watched, at risk or not.
        died: 1 where that was a death, or None if deaths were not given.
        cost: The cost of each row's events, or None if costs were not given.
        event_types: The names of the types of event, which `rows` adds up.

    >>> import pcjax
    >>> pcjax.datasets.infections()
    EventData(subjects=128, events=76, columns=['treatment', 'sex', 'age'])
    """

    _READ_BY = "event data", "read_events"
    _INSTEAD = (
        "For exact event times use fit_mean, compare, fit_proportional_rates or fit_event_order, "
        "or count them at visits with at_visits."
    )

    rows: Visits
    died: Array | None = None
    cost: Array | None = None
    event_types: tuple[str, ...] = static(("event",))
    # With several types: their counts, and any costs, with a column for each.
    _by_type: tuple[Array, Array | None] | None = None
    _watch: Watch | None = None  # if subjects were off risk for some of the time

    @classmethod
    def from_rows(
        cls, rows: Visits, weights: Array, died: Array | None = None, *, ids: Array | None = None
    ) -> Self:
        """Event data from intervals, with no checks and no covariates."""
        return cls(rows=rows, weights=weights, died=died, ids=ids, _columns={})

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        followup: ArrayLike,
        mask: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        levels: Mapping[str, Sequence[Label]] | None = None,
        died: ArrayLike | None = None,
        cost: ArrayLike | None = None,
    ) -> Self:
        """Event data from increasing times by (subject, event). It runs under a trace too.

        `mask` is False in spare cells, and `cost` is shaped like `time`. The rest is as in
        `PanelData.from_arrays`.

        >>> EventData.from_arrays([[1, 4], [2, 9]], followup=5, mask=[[1, 1], [1, 0]])
        EventData(subjects=2, events=3, columns=[])
        """
        times, kept, ends, valid = event_tables(time, mask, followup)
        xp, (n, depth) = namespace(times, kept, ends), times.shape
        table = xp.column_stack([xp.where(kept, times, 0), ends])
        start = lagged(xp.maximum.accumulate(table.T)).T
        kept = xp.column_stack([kept, ends - start[:, -1] > TIE * ends])
        count = np.tile(np.arange(depth + 1) < depth, n) * 1.0
        subject = np.repeat(np.arange(n, dtype=np.int32), depth + 1)
        rows = Visits.from_intervals(subject, start.ravel(), table.ravel(), count, kept.ravel(), n)
        columns, valid_covariates = covariate_columns(covariates, levels, n)
        deaths, plain = death_flags(died, n)
        costs = None
        if cost is not None:
            xp = namespace(kept, cost)
            costs = xp.pad(xp.broadcast_to(xp.asarray(cost, float), (n, depth)), ((0, 0), (0, 1)))
            costs = xp.where(kept, costs, 0).ravel()
            valid &= require(xp.isfinite(costs), "Each event needs a finite cost.")
            costs = costs[np.asarray(kept).ravel()] if is_concrete(rows) else costs
        weights = nan_unless(valid & valid_covariates & plain, np.ones(n))
        return cls.from_rows(rows, weights, deaths)._replace(cost=costs).with_covariates(columns)

    @classmethod
    def of(cls, data: "EventData | GapData") -> "EventData":
        """Event data as they are, or gap data in calendar time."""
        if not isinstance(data, GapData):
            cls.check(data)
            return data
        rows = Visits.from_intervals(
            data.subject, data.start, data.calendar(), data.event, data.mask, data.n_subjects
        )
        events = cls.from_rows(rows, data.weights)
        return data._carried_to(events)._replace(reading=data.reading, _columns=data._columns)

    @property
    def followup(self) -> Array:
        return (self._watch or self).rows.last

    def _with_rows(self, rows: Visits, pick: Callable[[Array], Array]) -> Self:
        """With other rows. `pick` takes values by the old rows to values by the new."""
        cost, by_type = jax.tree.map(pick, (self.cost, self._by_type))
        return self._replace(rows=rows, cost=cost, _by_type=by_type)

    def while_watched(self) -> Self:
        """The data with the time off risk as time under observation.

        That is what a mean per subject needs, and survival; a rate needs the data as they are.

        >>> import pcjax
        >>> data = pcjax.read_events({"id": [1], "time": [4]}, event=None, followup=9, refractory=2)
        >>> data.rows.time_at_risk().item(), data.while_watched().rows.time_at_risk().item()
        (7.0, 9.0)
        """
        if (watch := self._watch) is None:
            return self
        rows = watch.rows._with_counts(watch.spread(self.rows.count))
        watched = self._with_rows(rows, watch.spread)
        known = watch.covariates or {}
        kept = {name: self._columns[name] for name in known.keys() & self.changing_columns}
        watched = watched._replace(_watch=None, _columns=self._fixed_columns() | kept)
        return watched._with_changing(known)

    @property
    def observed(self) -> Array:
        return self.rows.last > 0

    def active(self) -> Self:
        weights = namespace(self).asarray(self.weights)
        return self._replace(
            rows=self.rows.masked(self.rows.mask & (weights[self.rows.subject] > 0))
        )

    def _narrowed(
        self, narrow: Callable[[Visits], tuple[Visits, Array | None]]
    ) -> tuple[Self, Array | None]:
        """With what `narrow` keeps of the rows, and if known which those were."""
        rows, kept = narrow(self.rows)
        has_events = rows.count > 0  # a row that was cut short has lost them

        def pick(values: Array) -> Array:
            return ((values if kept is None else values[kept]).T * has_events).T

        watch = self._watch and self._watch.narrowed(*narrow(self._watch.rows), kept)
        return self._with_rows(rows, pick)._replace(_watch=watch), kept

    def _only(self, mask: np.ndarray) -> tuple[Self, Array | None, None]:
        rest, kept = self._narrowed(lambda rows: rows.only(mask))
        return rest._replace(died=None if self.died is None else self.died[mask]), kept, None

    def _entry(self) -> Array:
        return first_starts((self._watch or self).rows)

    def _within(self, lower: Array, upper: Array, life: Life) -> Self:
        rest, kept = self._narrowed(lambda rows: rows._within(lower, upper, True))
        xp, seen = namespace(rest, life), rest.followup > 0
        # An edge may lie in a hole.
        entry = xp.where(seen, rest._entry(), life.entry)
        end = xp.where(seen, rest.followup, life.end)
        return rest._replace(
            died=None if self.died is None else life.dead * seen,
            _columns=self._columns_of_rows(kept, None),
            _life=life._replace(entry=entry, end=end),
        )

    def select_type(self, name: str) -> Self:
        """The events of one type. Episodes of any type still keep a subject off risk.

        >>> import pcjax
        >>> log = {"id": 1, "time": [3, 5, 8], "part": ["pump", "seal", "pump"]}
        >>> data = pcjax.read_events(log, event=None, followup=9, event_type="part")
        >>> data.select_type("pump")
        EventData(subjects=1, events=2, columns=[])
        """
        name = find_name(name, self.event_types, "event type")
        if self._by_type is None:
            return self
        count, cost = jax.tree.map(lambda x: x[:, self.event_types.index(name)], self._by_type)
        return self._replace(
            rows=self.rows._with_counts(count),
            cost=cost,
            event_types=(name,),
            _by_type=None,
            _is_composite=self._is_composite and name == DEATH,
        )

    def by_type(self, fit: Callable[[Self], R]) -> Results[R]:
        """The `Results` of `fit`, a function from data to a result, for each type of event.

        >>> import pcjax
        >>> log = {"id": 1, "time": [3, 5, 8], "part": ["pump", "seal", "pump"]}
        >>> data = pcjax.read_events(log, event=None, followup=9, event_type="part")
        >>> data.by_type(lambda part: pcjax.event_rates(part, per=1)).summary().events.tolist()
        [2.0, 1.0]
        """
        return for_each_type({name: self.select_type(name) for name in self.event_types}, fit)

    def _intervals(self) -> tuple[Array, Array, Array, Array]:
        return self.rows.subject, self.rows.start, self.rows.time, self.rows.mask

    def _tallies(self) -> dict[str, Array]:
        return event_tallies(self.events_by_subject(), self.died)

    def require_events(self) -> Array:
        """Raise if there are no events. Under a trace, return whether there are any."""
        weights = namespace(self).asarray(self.weights)
        message = "There are no events, so there is nothing to compare or model. Check event=."
        return require(weights[self.rows.subject] @ self.rows.count > 0, message)

    def events_by_subject(self) -> Array:
        """Each subject's events."""
        return self.rows.events_by_subject()

    def with_deaths_as_events(self, where: ArrayLike | str | None = None) -> Self:
        """A composite, in which each death is one more event. They stay deaths too.

        A death at the time of an event makes two. It has no cost, and among several types of event
        it is the type "death".

        Args:
            where: Whose deaths count, as in `subset`, such as "cause == 'CV'". By default all.

        >>> events = EventData.from_arrays([[1.0], [2.0]], followup=[3, 3], died=[1, 0])
        >>> events.with_deaths_as_events().events_by_subject().tolist()
        [2.0, 1.0]
        """
        if self.died is None:
            raise DataError("These data have no deaths. Read them with died=.")
        counted = (self.died > 0) & (True if where is None else chosen(self, where))
        whose = "Deaths" if not isinstance(where, str) else f"Deaths where {where}"
        if is_composite(self):
            raise DataError("These events include the deaths already, so they would count twice.")
        valid = require(
            ~counted | (self.followup > 0),
            lambda: (
                f"{self.describe((counted & (self.followup <= 0)).argmax())} died with no time "
                "watched, so its death cannot be an event. Leave it out with subset."
            ),
        )
        data, in_episode = self, counted & (self.rows.last < self.followup)
        if self._watch is not None and is_concrete(self, counted) and in_episode.any():
            new = at_risk_for_an_instant(self.rows, self._watch, self.followup, in_episode)
            data = self._with_rows(new.rows, lambda values: (values[new.source].T * ~new.is_new).T)
            data = data._replace(_watch=new.watch, _columns=self._columns_of_rows(new.source, None))
            data = data._with_changing(new.covariates)
        else:  # under a trace no row can be added
            valid &= ~in_episode.any()
        data = data._with_deaths(deaths_by_row(data.rows, counted))
        data = data._replace(weights=nan_unless(valid, self.weights), _is_composite=True)
        return data._noting(f"{whose} were counted as events too.")

    def _with_changing(self, by_row: Mapping[str, Array]) -> Self:
        """With these values for those of the columns that still change."""
        names = by_row.keys() & self.changing_columns
        columns = {name: self._columns[name]._replace(per_visit=by_row[name]) for name in names}
        return self._replace(_columns=self._columns | columns)

    def _with_deaths(self, deaths: Array) -> Self:
        """With these added to the events of each row."""
        xp, rows = namespace(self, deaths), self.rows._with_counts(self.rows.count + deaths)
        if self._by_type is None:
            return self._replace(rows=rows, event_types=(f"{self.event_types[0]}+{DEATH}",))
        counts, costs = self._by_type
        costs = None if costs is None else xp.column_stack([costs, 0 * deaths])
        by_type = xp.column_stack([counts, deaths]), costs
        return self._replace(rows=rows, event_types=(*self.event_types, DEATH), _by_type=by_type)

    def as_costs(self) -> Self:
        """With each event counted as its cost, which only methods that assume no law may take."""
        if self.cost is None:
            raise DataError(
                "These events have no costs. Give their column to read_events as cost=."
            )
        rows = self.rows._replace(count=self.cost * self.rows.mask)
        return self._replace(rows=rows, cost=None)

    def at_visits(self, times: ArrayLike, mask: ArrayLike | None = None) -> PanelData:
        """The panel data that visits would give: at one row of times, or a row for each subject.

        Visits after the end of a subject's follow-up do not happen. Their counts cover the time
        watched, with any time off risk.

        >>> import pcjax
        >>> pcjax.datasets.infections().at_visits([100, 200, 300]).visits.count.sum().item()
        56.0
        """
        watched = self.while_watched()
        rows = watched.rows
        if not rows.whole:
            raise DataError("at_visits needs subjects who are observed from time 0 with no holes.")
        shape = self.n_subjects, np.shape(cast(Array, times))[-1]
        time, _, kept, valid = visit_tables(times, np.zeros(shape), mask)
        reach = namespace(time, self).where(kept, time, 0) * (1 + TIE)
        kept = kept & (time <= self.followup[:, None] * (1 + TIE))

        def counted(count: Array) -> Visits:
            so_far = count[:, None] * (rows.time[:, None] <= reach[rows.subject])
            if is_concrete(so_far, rows, kept):  # in NumPy, as each size would compile afresh
                np.add.at(sums := np.zeros(shape), rows.subject, so_far * rows.mask[:, None])
                totals: Array = sums
            else:
                totals = rows.per_subject(so_far)
            # Totals never fall, so the largest at a visit so far is the latest.
            latest = namespace(totals).maximum.accumulate(totals * kept, axis=1)
            return Visits.from_table(time, latest - lagged(latest.T).T, kept)[0]

        types, summed = {"count": counted(rows.count)}, None
        if watched._by_type is not None:
            summed = types["count"]
            types = dict(zip(self.event_types, map(counted, watched._by_type[0].T)))
        weights = nan_unless(valid, self.weights)
        if self._is_composite:
            warn(
                "A death is counted only if a visit comes at its very time, so at visits most are "
                "missing from this composite. Analyse its exact times.",
                DataWarning,
            )
        return self._carried_to(
            PanelData.from_visits(types, shape[1], weights, self.followup, self.died, summed=summed)
        )

    def to_gaps(self) -> GapData:
        """The times between events. A gap after time off risk starts when the risk does."""
        xp, rows = namespace(self), self.rows
        # Move the padding out from between a subject's rows.
        order = jnp.argsort(~rows.mask, stable=True) if xp is jnp else np.flatnonzero(rows.mask)
        subject, start, time, count, mask = (
            xp.asarray(x)[order]
            for x in (rows.subject, rows.start, rows.time, rows.count, rows.mask)
        )
        first = subject != lagged(subject, -1)
        fresh = first | (lagged(count) > 0)
        closes = xp.append(fresh[1:] | ~mask[1:], True) & mask

        def refuse(bad: Array, fault: str) -> Array:
            return require(
                ~(bad & mask),
                lambda: (
                    f"The gaps of {self.describe(subject[(bad & mask).argmax()])} are not all "
                    f"known: {fault}. Use fit_mean, compare, fit_proportional_rates or "
                    "fit_event_order, which allow for that."
                ),
            )

        valid = refuse(first & (start > 0), "it entered late")
        valid &= refuse(~fresh & (start != lagged(time)), "it was off risk in the middle of one")
        valid &= refuse(count > 1, "it has several events at one time")
        began = start[xp.maximum.accumulate(xp.where(fresh, xp.arange(len(start)), 0))]
        gaps = {
            "gap": (time - began) * closes,
            "event": count * closes,
            "start": began,
            "subject": subject,
            "mask": closes,
        }
        if xp is np:
            gaps = {name: column[closes] for name, column in gaps.items()}
        return self._carried_to(GapData.from_rows(gaps, nan_unless(valid, self.weights), rows.last))

    def first_event(self) -> "FirstEvents":
        """The data up to each subject's first event, for Kaplan-Meier and Cox.

        >>> import pcjax
        >>> first = pcjax.datasets.infections().first_event()
        >>> round(float(pcjax.survival.kaplan_meier(first.time, first.event)(200)), 3)
        0.795
        """
        rows, xp = self.rows, namespace(self)
        kept = rows.mask & (rows.events_before() == 0)
        first = Visits.from_intervals(
            rows.subject, rows.start, rows.time, xp.minimum(rows.count, 1), kept, self.n_subjects
        )
        return FirstEvents(
            rows=first._replace(whole=first.whole and (xp is np or rows.whole)),
            weights=self.weights,
            weight_kind=self.weight_kind,
            died=None if self.died is None else self.died * (first.events_by_subject() == 0),
            ids=self.ids,
            _is_composite=self._is_composite,
            event_types=("+".join(self.event_types),),
            _columns=self._columns_of_rows(kept if xp is np else None, None),
        )

    def to_frame(self) -> pd.DataFrame:
        """One row per interval at risk, with id, start, stop, event, died and every covariate.

        Time off risk has no rows, so for survival take the frame of `while_watched()`.
        """
        rows = to_host(self.rows)
        own = {"start": rows.start, "stop": rows.time, "event": rows.count.astype(int)}
        if self.cost is not None:
            own["cost"] = self.cost
        if self.died is not None:
            own["died"] = (self.died[rows.subject] * (rows.time == rows.last[rows.subject])).astype(
                int
            )
        return self._framed(rows.subject, own)[rows.mask].reset_index(drop=True)

    def __repr__(self) -> str:
        known = is_concrete(self) and np.ndim(self.weights) == 1
        events = f"events={int(self.rows.count.sum())}, " if known else ""
        deaths = f"deaths={int(self.died.sum())}, " if known and self.died is not None else ""
        return (
            f"EventData(subjects={self.n_subjects}, {events}{deaths}columns={list(self.columns)})"
        )


class FirstEvents(EventData):
    """Event data that end at each subject's first event. `fit_proportional_rates` is then Cox's.

    >>> import pcjax
    >>> int(pcjax.datasets.infections().first_event().event.sum())
    44
    """

    @property
    def time(self) -> Array:
        """Each subject's time to its first event, or to the end of its follow-up."""
        if not self.rows.whole:
            raise DataError(
                "Some subjects enter late or have time off risk, which one time cannot show. Give "
                "these data to fit_proportional_rates or fit_mean."
            )
        return self.followup

    @property
    def event(self) -> Array:
        """1 for the subjects who had an event, and 0 for the others."""
        return self.events_by_subject()


def with_details(
    data: EventData, types: Sequence[str], counts: Array, costs: Array | None, off_risk: Spells
) -> EventData:
    """With counts and costs by (row, type), and the spells off risk."""
    at_risk = {name: cast(Array, data._columns[name].per_visit) for name in data.changing_columns}
    return data._replace(
        event_types=tuple(types),
        cost=None if costs is None else costs.sum(1),
        _by_type=(counts, costs) if len(types) > 1 else None,
        _watch=Watch.of(data.rows, data.rows.count > 0, at_risk, off_risk),
    )


def is_composite(data: Subjects) -> bool:
    """A type of event may be the deaths by its name, as in data that an earlier release saved."""
    names = getattr(data, "event_types", ())
    named = any(name.rpartition("+")[2] == DEATH for name in names)
    return data._is_composite or named and getattr(data, "died", None) is not None


def watched_rows_at_risk(data: EventData) -> Array | None:
    """Which rows of `while_watched` are at risk, or None if all are."""
    return None if data._watch is None else ~data._watch.off_risk


def time_off_risk_per_event(data: Subjects) -> Array | None:
    """All that episodes of any type bring, over these data's events. None if there is none."""
    if not isinstance(data, EventData) or data._watch is None:
        return None
    return data._watch.off_risk_per_event(data.rows.count, data.weights)


def last_known(data: EventData | PanelData) -> Array:
    """Each subject's age when its events were last known. One who left before a window has that."""
    life, known = life_of(data), data.followup if isinstance(data, EventData) else data.rows.last
    xp = namespace(life, known)
    return xp.where(known > 0, known, xp.minimum(life.entry, life.end))
