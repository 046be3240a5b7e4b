"""What every kind of data has: subjects with weights, covariates and groups."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, suggestion, warn
from pcjax._core.failure import nan_unless, require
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


def as_label(cell: object) -> str:
    """7 and 7.0 are the same label, as programs write whole numbers either way."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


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

    @property
    def valid(self) -> Array:
        """False for data that were found faulty under a trace, where nothing can be raised."""
        return namespace(self.weights).isfinite(self.weights).all()

    def with_weights(self, weights: Array) -> Self:
        """The same data with one weight per subject.

        Weights are frequencies: 2 counts a subject twice and 0 leaves it out. A pandas Series or
        a dict is matched to the subjects by id; anything else is in the order of `ids`.
        """
        weights = self._by_id(weights)
        xp = namespace(weights, self.weights)
        weights = xp.asarray(weights, float)
        if weights.shape != self.weights.shape:
            raise DataError(
                f"Give one weight per subject: shape {self.weights.shape}, not {weights.shape}."
            )
        good = xp.isfinite(weights) & (weights >= 0)
        sound = require(
            good,
            lambda: (
                f"The weight of {self._subject(good.argmin())} is {weights[good.argmin()]}. "
                "Weights must be finite and not negative."
            ),
        ) & require(weights.any(), "All weights are 0. Give some subject a positive weight.")
        return self._replace(weights=nan_unless(sound & self.valid, weights))

    def _by_id(self, values: Any) -> Any:
        """Values that are labelled by id, in the order of the subjects."""
        if not isinstance(values, pd.Series | Mapping):
            return values
        ids = [str(i) for i in (range(self.n_subjects) if self.ids is None else self.ids)]
        labels = [as_label(label).strip() for label in values.keys()]  # noqa: SIM118
        found = dict(zip(labels, (value for _, value in values.items())))
        if len(found) == len(labels) and found.keys() == set(ids):
            return [found[subject] for subject in ids]
        remedy = "Index it by id, as in frame.groupby('id')['n'].first(), or pass .to_numpy()"
        if isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(len(ids))):
            warn(
                "The Series is numbered by row and not by id, so it was taken in the order of "
                f"data.ids, which need not be the file's. {remedy} if that order is right.",
                DataWarning,
            )
            return values.to_numpy()
        faults = (
            *(f"has no entry for subject {i!r}" for i in ids if i not in found),
            *(f"names {i!r}, which is no subject" for i in found.keys() - set(ids)),
            *(f"names subject {i!r} twice" for i, n in Counter(labels).items() if n > 1),
        )
        raise DataError(f"The index of the weights {faults[0]}. {remedy} in the order of data.ids.")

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
