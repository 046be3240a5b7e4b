"""Covariates, and the groups that they define."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import LONGEST_WHOLE
from pcjax._core.tree import Tree, is_concrete, namespace, static, transient
from pcjax._core.types import Array
from pcjax.data._traced_labels import with_labels

# Numeric columns with this few values can define groups even when they are traced.
_FIXED_LEVELS = 12


class Column(Tree):
    """A covariate. Its faults are recorded on reading, and raised only if it is used.

    Attributes:
        values: One per subject: numbers, or for `text` indices into `levels`.
        per_visit: One per row of the visits, if it changes within a subject.
        per_change: Likewise, one per row of the data's `changes`.
        listed: The same as `per_visit`, for values that `to_frame` shows and no model can use.
        unusable: Why it cannot be used; `varies` and `doubtful` are the same for some uses.

    >>> Column.of_numbers(np.array([0.0, 1.0, 1.0])).levels
    (0, 1)
    """

    values: Array  # per subject: numbers, or indices into `levels` for text
    per_visit: Array | None = None
    per_change: Array | None = None
    listed: Array | None = transient()
    levels: tuple | None = static(None)
    text: bool = static(False)
    boolean: bool = static(False)  # True and False, held as 1 and 0
    unusable: str | None = static(None)
    varies: str | None = static(None)
    doubtful: str | None = static(None)  # text that may have been meant as numbers

    def categories(self, name: str, values: Array) -> tuple[tuple, Array]:
        """The distinct labels, and the index of each of `values` among them."""
        xp = namespace(values)
        if self.text:
            return self.levels or (), xp.asarray(values).astype(np.int32)
        self._require_exact(name)
        levels = self.levels
        if levels is None:
            if not is_concrete(values):
                raise DataError(
                    f"Column {name!r} is traced and has no fixed set of values, so it cannot "
                    "define groups. Use a text column, or one with few distinct numbers."
                )
            levels = number_labels(np.unique(values))
        return levels, xp.searchsorted(np.asarray(levels, float), values).astype(np.int32)

    def _require_exact(self, name: str) -> None:
        """Numbers that are to name categories must not have lost their last digits."""
        if (
            not self.text
            and is_concrete(self.values)
            and np.any(np.abs(self.values) >= LONGEST_WHOLE)
        ):
            raise DataError(
                f"Column {name!r} has numbers too long to be held exactly, so different ones may "
                "have become the same. Store them as text in the source, and read it again."
            )

    def readable(self, name: str, values: Array) -> Array:
        """Its numbers or labels. Traced text stays as codes, which can be compared with a label."""
        if not is_concrete(values):
            labels = tuple(map(str, self.levels or ())) if self.text else None
            return with_labels(values, name, labels)
        return np.array(self.levels, object)[np.asarray(values, int)] if self.text else values

    def shown(self, subject: Array) -> np.ndarray | None:
        """Its value in each row of these subjects, or None if it changes and that is not known."""
        rows = self.per_visit if self.listed is None else self.listed
        if rows is None or len(rows) != len(subject):
            rows = None if self.varies else np.asarray(self.values)[subject]
        if rows is None or not self.text:
            return None if rows is None else np.asarray(rows)
        return np.array([*(self.levels or ()), None], object)[
            np.nan_to_num(rows, nan=-1).astype(int)
        ]

    def only(self, subjects: Array, rows: Array | None, changes: Array | None) -> Self:
        """The column for the subjects, rows and changes that these masks keep."""
        masks = {"values": subjects, "per_visit": rows, "listed": rows, "per_change": changes}
        held = {name: getattr(self, name) for name in masks}
        kept = {name: x[masks[name]] for name, x in held.items() if x is not None}
        return self._replace(**kept)

    @classmethod
    def of_numbers(cls, values: Array) -> Self:
        """A numeric column, with its levels if they are known and few."""
        distinct = np.unique(values[:1000]) if is_concrete(values) else np.array([np.nan])
        if len(distinct) <= _FIXED_LEVELS and is_concrete(values):
            distinct = np.sort(pd.unique(np.ravel(values)))
        few = len(distinct) <= _FIXED_LEVELS and not np.isnan(distinct).any()
        return cls(values=values, levels=number_labels(distinct) if few else None)


def number_labels(numbers: Array) -> tuple:
    return tuple(int(x) if x.is_integer() else x for x in map(float, numbers))


class Groups(NamedTuple):
    """The `labels` of the column `name`, and each subject's index among them.

    >>> import pcjax
    >>> pcjax.datasets.bladder().groups("treatment").size
    3
    """

    name: str
    labels: tuple
    codes: Array

    @property
    def size(self) -> int:
        return len(self.labels)


class Changes(Tree):
    """Rows that were no visit. Each one's covariates held on (`start`, `time`], within a `visit`.

    >>> len(Changes.none().time)
    0
    """

    start: Array
    time: Array
    visit: Array  # the row of the visit whose count covers it

    @classmethod
    def none(cls) -> Self:
        """No such rows."""
        return cls(start=np.zeros(0), time=np.zeros(0), visit=np.zeros(0, np.int32))
