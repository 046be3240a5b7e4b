"""What every kind of data has: subjects with weights, covariates and groups."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar, cast, overload

import jax
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import one_off
from pcjax._core.account import Reading
from pcjax._core.errors import DataError, DataWarning, WrongKindOfData, check_choice, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.names import WEIGHT_KINDS, Label, find_name
from pcjax._core.tree import Tree, is_concrete, namespace, static, transient
from pcjax._core.types import Array, ArrayLike, Axes, Scalar
from pcjax._numerics.clusters import Clusters
from pcjax.data._choosing import by_id, chosen, times_by_subject
from pcjax.data._columns import Column, Groups
from pcjax.data._describing import at_risk_table, summary_table
from pcjax.data._grouping import clusters_of, groups_of, require_groups, with_first_level
from pcjax.data._life import Life
from pcjax.results.base import Result, draw, html_tables
from pcjax.results.by_label import Results

R = TypeVar("R", bound=Result)
S = TypeVar("S", bound="Subjects")


class Subjects(Tree):
    """What all kinds of data share: subjects with weights, covariates and groups.

    `reading` says what became of each row and column of the source, if there was one.
    `weight_kind` is that of `with_weights`.

    >>> import pcjax
    >>> pcjax.datasets.bladder().describe(0)
    "subject '2'"
    """

    _READ_BY: ClassVar[tuple[str, str]] = "pcjax's data", "read_panel"
    _INSTEAD: ClassVar[str] = "This method needs exact event times; see pcjax.read_events."

    weights: Array
    weight_kind: str = static("frequency")
    _columns: dict[str, Column] = dataclasses.field(default_factory=dict)
    _life: Life | None = None  # of data that were cut to a window
    _is_composite: bool = static(False)  # whether deaths are among the events
    ids: Array | None = transient()
    reading: Reading | None = transient()

    if TYPE_CHECKING:

        @property
        def followup(self) -> Array: ...

    @property
    def n_subjects(self) -> int:
        return self.weights.shape[-1]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(self._columns)

    @property
    def changing_columns(self) -> tuple[str, ...]:
        """The names of those that change within a subject."""
        return tuple(name for name, c in self._columns.items() if c.per_visit is not None)

    def __getitem__(self, name: str) -> Array:
        """A covariate, one value per subject.

        Under a trace, text comes back as codes, which `==` and `!=` can compare with a label.
        """
        column = self.column(name)
        return column.readable(name, column.values)

    @property
    def valid(self) -> Array:
        """False for data that were found faulty under a trace, where nothing can be raised."""
        return namespace(self.weights).isfinite(self.weights).all()

    @property
    def frequencies(self) -> Array:
        """How many subjects each one is. A sampling weight makes it no more than one."""
        return self.weights if self.weight_kind == "frequency" else 1.0 * (self.weights > 0)

    def with_weights(
        self, weights: ArrayLike | Mapping[Label, float], kind: str | None = None
    ) -> Self:
        r"""The same data with one weight per subject. A weight of 0 leaves a subject out.

        Args:
            weights: A pandas Series or a dict is matched to the subjects by id; anything else is
                in the order of `ids`.
            kind: "frequency", where 2 stands for two such subjects; or "sampling", for survey and
                propensity weights. With influences u, their variances are $\sum w u u'$ and
                $\sum w^2 u u'$. By default the kind stays, and it starts as "frequency".

        >>> import pcjax
        >>> data = pcjax.datasets.epilepsy()
        >>> data.with_weights(data["age"] / 30, "sampling").summary().subjects.item()
        59
        """
        check_choice("kind", kind, (None, *WEIGHT_KINDS))
        weights = by_id(self, weights)
        xp = namespace(weights, self.weights)
        weights = xp.asarray(weights, float)
        if weights.shape != self.weights.shape:
            raise DataError(
                f"Give one weight per subject: shape {self.weights.shape}, not {weights.shape}."
            )
        good = xp.isfinite(weights) & (weights >= 0)
        valid = require(
            good,
            lambda: (
                f"The weight of {self.describe(good.argmin())} is {weights[good.argmin()]}. "
                "Weights must be finite and not negative."
            ),
        ) & require(weights.any(), "All weights are 0. Give some subject a positive weight.")
        if (kind, self.weight_kind) == (None, "frequency") and xp is np and (weights % 1).any():
            warn(
                "These weights are not whole numbers, and were taken as frequencies. For survey "
                "or propensity weights that gives wrong errors, so give kind='sampling'. If they "
                "are frequencies, give kind='frequency'.",
                DataWarning,
            )
        return self._replace(
            weights=nan_unless(valid & self.valid, weights), weight_kind=kind or self.weight_kind
        )

    def _carried_to(self, other: S) -> S:
        """Other records of the same subjects, with all that does not depend on the rows."""
        return other._replace(
            ids=self.ids,
            weight_kind=self.weight_kind,
            _columns=self._fixed_columns(),
            _life=self._life,
            _is_composite=self._is_composite,
        )

    def _noting(self, note: str) -> Self:
        """With this added to the account of its reading."""
        if self.reading is None:
            return self
        notes = [*self.reading.notes, note]
        return self._replace(reading=dataclasses.replace(self.reading, notes=notes))

    def between(self, start: Scalar | str = 0.0, end: Scalar | str = np.inf) -> Self:
        """The events and the time at risk in the window (start, end], on the same clock.

        A death after the window is none, and those who died before it get no forecast.
        A count at a visit cannot be cut, so a visit is kept only if its whole interval lies
        inside, and a warning says how many reached past an edge.

        Args:
            start: A time, or a column with one for each subject.
            end: The same, such as the days on treatment or the day of a data cut.

        >>> import pcjax
        >>> pcjax.datasets.infections().between(0, 168)
        EventData(subjects=128, events=32, columns=['treatment', 'sex', 'age'])
        """
        lower, good_start = times_by_subject(self, "start", start)
        upper, good_end = times_by_subject(self, "end", end)
        valid = require((lower < upper).any(), "The window must end after it starts.")
        life = life_of(self).within(lower, upper)
        rest = self._replace(_life=life)._within(lower, upper, life)
        valid &= require(
            rest.weights @ rest.observed > 0,
            "No subject was observed within this window. Widen it, or check its unit of time.",
        )
        rest = rest._replace(weights=nan_unless(valid & good_start & good_end, rest.weights))
        if not is_concrete(lower, upper):
            return rest
        edges = (
            x if isinstance(x, str) else "each subject's own" if np.ndim(x) else f"{x:g}"
            for x in (start, end)
        )
        return rest._noting("After reading, only the time from {} to {} was kept.".format(*edges))

    def _within(self, lower: Array, upper: Array, life: Life) -> Self:
        raise NotImplementedError

    def _entry(self) -> Array:
        """When each subject's first row starts."""
        return np.zeros(self.n_subjects)

    def with_deaths_as_events(self, where: ArrayLike | str | None = None) -> Self:
        """Only exact event times can make a composite, so here this raises a `DataError`."""
        raise DataError(
            "A composite needs exact times with deaths, as a death lies in no count at a visit and "
            "gaps have none. Read those with read_events and died=, or for counts at visits fit "
            "events and death together with fit_joint."
        )

    def _columns_of_rows(self, rows: Array | None, changes: Array | None) -> dict[str, Column]:
        """For the rows that these masks keep. Under a trace there are none, as all rows stay."""
        if rows is None:
            return self._columns
        everyone = np.ones(self.n_subjects, bool)
        return {name: c.only(everyone, rows, changes) for name, c in self._columns.items()}

    def _framed(
        self, subject: Array, own: Mapping[str, Array], passed: Collection[str] = ()
    ) -> pd.DataFrame:
        """The ids, the rows' `own` columns, and the covariates, renamed if they clash."""
        frame = {"id": subject if self.ids is None else self.ids[subject], **own}
        for name, column in self._columns.items():
            if (
                name not in passed
                and (values := column.shown(subject)) is not None
                and values.ndim == 1
            ):
                while name in frame:
                    name += "_"
                frame[name] = values
        return pd.DataFrame({name: np.asarray(values) for name, values in frame.items()})

    def describe(self, index: int | np.integer | Array) -> str:
        """A subject as messages name it."""
        if self.ids is None:
            return f"subject number {index}"
        return f"subject {str(self.ids[index])!r}"

    def column(self, name: str, may_vary: bool = False) -> Column:
        """A covariate with its levels. One that changes over time needs `may_vary`."""
        column = self._columns[find_name(name, self.columns)]
        if column.unusable:
            raise DataError(column.unusable)
        if column.varies and not (may_vary and column.per_visit is not None):
            raise DataError(column.varies)
        return column

    def groups(self, by: str, order: Sequence[Label] | None = None) -> Groups:
        """The groups of column `by`. A known group with no weight at all is left out."""
        return groups_of(self, by, order)

    def clusters(self, name: str | None, warn_if_few: bool = True) -> Array | Clusters | None:
        """Each subject's cluster, numbered from 0. With no name, what sampling weights need."""
        clusters = clusters_of(self, name, warn_if_few)
        return clusters if name is None else cast(Clusters, clusters).codes

    def with_groups(self, groups: Groups) -> Self:
        """The data with these groups, as categories, for its only covariate."""
        column = Column(values=1.0 * groups.codes, levels=groups.labels, text=True)
        return self.with_covariates({groups.name: column}, keep=())

    def with_covariates(
        self, columns: Mapping[str, Column | Array], keep: Sequence[str] | None = None
    ) -> Self:
        """The data with these covariates, a row per subject, and the others or those to `keep`."""
        kept = {n: self._columns[find_name(n, self.columns)] for n in keep or ()}
        new = {n: c if isinstance(c, Column) else Column(values=c) for n, c in columns.items()}
        for name, column in new.items():
            if np.shape(column.values)[:1] != (self.n_subjects,):
                raise DataError(
                    f"Covariate {name!r} needs a row for each of the {self.n_subjects} subjects."
                )
        return self._replace(_columns=(self._columns if keep is None else kept) | new)

    def _fixed_columns(self) -> dict[str, Column]:
        """For other rows, which the values of a column that changes would not fit."""

        def fixed(column: Column) -> Column:
            if column.per_visit is not None:
                lost = "Give it the data as they were read, as these no longer hold the changes."
                column = column._replace(varies=f"{column.varies} {lost}")
            return column._replace(per_visit=None, per_change=None, listed=None)

        return {name: fixed(column) for name, column in self._columns.items()}

    def indicator(self, name: str, label: object) -> Array:
        """1 for the subjects with this label and 0 for the others, also under a trace."""
        column = self.column(name)
        labels, codes = column.categories(name, column.values)
        return 1.0 * (codes == labels.index(find_name(label, labels, f"value of {name!r} called")))

    def with_reference(
        self, by: str, label: Label | None = None, *, order: Sequence[Label] | None = None
    ) -> Self:
        """The data with column `by` as categories, and with this one first, as the reference.

        The groups follow in this `order`, if one is given.

        >>> import pcjax
        >>> data = pcjax.datasets.epilepsy().with_reference("treatment", "progabide")
        >>> data.groups("treatment").labels
        ('progabide', 'placebo')
        """
        column = with_first_level(self, by, label, order)
        return self.with_covariates({find_name(by, self.columns): column})

    def subset(self, keep: ArrayLike | str | Mapping[Label, object]) -> Self:
        """The data of some of the subjects.

        Args:
            keep: A condition on covariates, `id`, `followup` or `died`, written as for `where=`;
                {column: values}; or True and False by subject, matched as in `with_weights`.
                Under a trace it must be an array, and the others stay with weight 0.

        >>> import pcjax
        >>> pcjax.datasets.epilepsy().subset("age >= 30 and treatment == 'placebo'").n_subjects
        13
        """
        mask = chosen(self, keep)
        if not is_concrete(self, mask):
            return self.with_weights(self.weights * mask)
        if not (self.weights * mask) @ self.observed > 0:
            raise DataError("This keeps no subject who was observed. Widen the condition.")
        ids = np.arange(self.n_subjects) if self.ids is None else self.ids
        rest, rows, changes = self._only(np.asarray(mask))
        columns = {name: c.only(mask, rows, changes) for name, c in self._columns.items()}
        weights, life = jax.tree.map(lambda values: values[mask], (self.weights, self._life))
        rest = rest._replace(weights=weights, ids=ids[mask], _columns=columns, _life=life)
        return rest._noting(
            f"After reading, a subset kept {mask.sum():,} of {len(mask):,} subjects."
        )

    def _only(self, mask: np.ndarray) -> tuple[Self, Array | None, Array | None]:
        """The records of these subjects alone, and which of the rows and the changes are theirs."""
        raise NotImplementedError

    def _intervals(self) -> tuple[Array, Array, Array, Array]:
        """The subject, start, stop and mask of each stretch at risk."""
        raise NotImplementedError

    def _tallies(self) -> dict[str, Array]:
        """What `summary` adds up, by subject."""
        raise NotImplementedError

    def _frequencies_by(self, by: str | None) -> dict[Label, Array]:
        if by is None:
            return {"all": self.frequencies}
        groups = self.groups(by)
        return {label: part.frequencies for label, part in zip(groups.labels, self.split(groups))}

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """The subjects, events, deaths and median follow-up from entry, of all or of each group.

        >>> import pcjax
        >>> pcjax.datasets.epilepsy().summary("treatment").subjects.tolist()
        [28, 31]
        """
        tallies = {"subjects": np.ones(self.n_subjects)} | self._tallies()
        return summary_table(self._frequencies_by(by), by, tallies, self.followup - entry_of(self))

    def at_risk(self, times: ArrayLike, by: str | None = None) -> pd.DataFrame:
        """How many were under observation at each time: a row per time and a column per group.

        A count at a visit covers the time since the one before. For gap data these are the gaps
        that lasted so long.

        >>> import pcjax
        >>> pcjax.datasets.infections().at_risk([0, 300])["all"].tolist()
        [128, 59]
        """
        return at_risk_table(self._frequencies_by(by), by, self._intervals(), times)

    def plot(self, ax: Axes | None = None, *, by: str | None = None) -> Axes:
        """Draw a line per subject, with its visits, events and death; of many, an even sample."""
        return draw("subject_plot.subjects", self, ax, by=by)

    def _repr_html_(self) -> str | None:
        if not is_concrete(self) or np.ndim(self.weights) != 1:
            return None
        columns = ", ".join(self.columns) or "none"
        return html_tables({f"{type(self).__name__}; covariates: {columns}": self.summary()})

    def split(self, groups: Groups) -> list[Self]:
        """One copy of the data per group, in which the other groups have weight 0."""
        return [
            self._replace(weights=self.weights * (groups.codes == code))
            for code in range(groups.size)
        ]

    @property
    def observed(self) -> Array:
        """Whether each subject was seen at all."""
        raise NotImplementedError

    def active(self) -> Self:
        """The data with the records of the subjects of weight 0 turned into padding."""
        raise NotImplementedError

    @classmethod
    def check(cls, data: object) -> None:
        """Raise unless `data` is of this type."""
        if not isinstance(data, cls):
            kind, reader = cls._READ_BY
            remedy = f"Read a file or data frame with pcjax.{reader} first."
            remedy = data._INSTEAD if isinstance(data, Subjects) else remedy
            raise WrongKindOfData(f"Expected {kind}, but got {type(data).__name__}. {remedy}")

    def require_groups(self, groups: Groups) -> Array:
        """Raise unless two or more groups each have a variance. Under a trace, return if so."""
        return require_groups(self, groups)

    @overload
    def by_group(self, by: None, fit: Callable[[Self], R], independent: bool = ...) -> R: ...

    @overload
    def by_group(
        self, by: str, fit: Callable[[Self], R], independent: bool = ...
    ) -> Results[R]: ...

    def by_group(
        self, by: str | None, fit: Callable[[Self], R], independent: bool = False
    ) -> R | Results[R]:
        """Fit each group, with the others' weights set to 0.

        Args:
            by: The column of groups, or None to fit the pooled data.
            fit: A function from data to a result.
            independent: Whether the groups share no cluster, so that their covariance is 0.

        Returns:
            That result, or with `by` the groups' `Results`.
        """
        if by is None:
            return fit(self)
        groups = self.groups(by)
        parts = self.split(groups)
        for label, part in zip(groups.labels, parts):
            message = f"Group {label!r} of {by!r} has no visits. Leave it out."
            require(part.weights @ part.observed > 0, message)
        with one_off():
            members = tuple(map(fit, parts))
        return Results(name=by, labels=groups.labels, members=members, _independent=independent)


def life_of(data: Subjects) -> Life:
    """It holds the deaths before a window too, which `died` does not."""
    if data._life is not None:
        return data._life
    died = getattr(data, "died", None)
    return Life(
        entry=data._entry(), end=data.followup, dead=0 * data.followup if died is None else died
    )


def entry_of(data: Subjects) -> Array:
    """From when each subject was followed, up to its `followup`. It is 0 for one who never was."""
    return life_of(data).entry * (data.followup > 0)
