"""What every kind of data has: subjects with weights, covariates and groups."""

import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pcjax._core.errors import DataError, suggestion
from pcjax._core.limits import check_limit
from pcjax._core.tree import Array, Tree, is_concrete, namespace, static, transient


class Column(Tree):
    """A covariate. Its faults are recorded on reading, and raised only if it is used."""

    values: Array  # per subject: numbers, or indices into `levels` for text
    per_visit: Array | None = None
    levels: tuple | None = static(None)
    text: bool = static(False)
    unusable: str | None = static(None)
    varies: str | None = static(None)
    doubtful: str | None = static(None)  # text that may have been meant as numbers

    def categories(self, name: str, values: Array) -> tuple[tuple, Array]:
        """The distinct labels, and the index of each of `values` among them."""
        xp = namespace(values)
        if self.text:
            return self.levels or (), xp.asarray(values).astype(np.int32)
        levels = self.levels
        if levels is None:
            if not is_concrete(values):
                raise DataError(
                    f"Column {name!r} is traced and has no fixed set of values, so it cannot "
                    "define groups. Use a text column, or one with few distinct numbers."
                )
            levels = number_labels(np.unique(values))
        return levels, xp.searchsorted(np.asarray(levels, float), values).astype(np.int32)


def number_labels(numbers: Array) -> tuple:
    return tuple(int(x) if x.is_integer() else x for x in map(float, numbers))


class Groups(NamedTuple):
    name: str
    labels: tuple
    codes: Array

    @property
    def size(self) -> int:
        return len(self.labels)


def find_name(name: Any, known: Sequence[Any], what: str = "column") -> Any:
    """The known name that `name` means, ignoring letter case and stray spaces."""
    if name in known:
        return name
    matches = [item for item in known if fold(item) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(f"The {what} {name!r} could be any of {matches}. Give its exact name.")
    raise DataError(f"There is no {what} {name!r}. {suggestion(name, known)}")


def fold(name: Any) -> str:
    return unicodedata.normalize("NFKC", " ".join(str(name).split())).casefold()


class Subjects(Tree):
    """The part that panel and gap data share."""

    weights: Array
    _columns: dict[str, Column]
    ids: Array | None = transient()

    @property
    def n_subjects(self) -> int:
        return self.weights.shape[-1]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(self._columns)

    def __getitem__(self, name: str) -> Array:
        """A covariate, one value per subject. Text comes back as codes under a trace."""
        column = self._column(name)
        if column.text and is_concrete(column):
            return np.array(column.levels, object)[np.asarray(column.values, int)]
        return column.values

    def with_weights(self, weights: Array) -> Self:
        """The same data with one weight per subject, in the order of `ids`.

        Weights are frequencies: 2 counts a subject twice and 0 leaves it out.
        """
        weights = namespace(weights).asarray(weights, float)
        if weights.shape != self.weights.shape:
            raise DataError(
                f"Give one weight per subject: shape {self.weights.shape}, not {weights.shape}."
            )
        if is_concrete(weights):
            bad = np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))
            if len(bad):
                raise DataError(
                    f"The weight of {self._subject(bad[0])} is {weights[bad[0]]}. "
                    "Weights must be finite and not negative."
                )
            if not weights.any():
                raise DataError("All weights are 0. Give some subject a positive weight.")
        return self._replace(weights=weights)

    def _subject(self, index: Any) -> str:
        if self.ids is None:
            return f"subject number {index}"
        return f"subject {str(self.ids[index])!r}"

    def _column(self, name: str, may_vary: bool = False) -> Column:
        column = self._columns[find_name(name, self.columns)]
        if column.unusable:
            raise DataError(column.unusable)
        if column.varies and not (may_vary and column.per_visit is not None):
            raise DataError(column.varies)
        return column

    def _groups(self, by: str, order: Sequence[Any] | None = None) -> Groups:
        """The groups of column `by`. A known group with no weight at all is left out."""
        column = self._column(by)
        labels, codes = column.categories(by, column.values)
        remedy = f"Column {by!r} looks like an id or a measurement. Group by a column of labels."
        check_limit("groups", len(labels), remedy)
        kept = list(range(len(labels)))
        if is_concrete(codes, self.weights):
            kept = np.flatnonzero(np.bincount(codes, self.weights, len(labels))).tolist()
        if order is not None:
            names = [str(labels[index]) for index in kept]
            wanted = [names.index(find_name(str(label), names, "group")) for label in order]
            if sorted(wanted) != list(range(len(kept))):
                raise DataError(f"order must name each group of {by!r} once: {names}.")
            kept = [kept[index] for index in wanted]
        if kept != list(range(len(labels))):
            renumber = np.zeros(len(labels), np.int32)
            renumber[kept] = range(len(kept))
            codes = namespace(codes).asarray(renumber)[codes]
        return Groups(by, tuple(labels[index] for index in kept), codes)

    def _with_groups(self, groups: Groups) -> Self:
        """The data with these groups, as categories, for its only covariate."""
        column = Column(values=1.0 * groups.codes, levels=groups.labels, text=True)
        return self._replace(_columns={groups.name: column})

    def _split(self, groups: Groups) -> list[Self]:
        """One copy of the data per group, in which the other groups have weight 0."""
        return [
            self._replace(weights=self.weights * (groups.codes == code))
            for code in range(groups.size)
        ]
