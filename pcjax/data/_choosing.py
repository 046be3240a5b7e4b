"""Choosing subjects: by their ids, by a mask or by a condition."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Protocol, cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, warn
from pcjax._core.failure import require
from pcjax._core.names import Label, as_label, fold
from pcjax._core.tree import namespace
from pcjax._core.types import Array, ArrayLike
from pcjax._parsing.layouts.conditions import rows_where
from pcjax.data._columns import Column


class Roster(Protocol):
    """What choosing and grouping need of the data."""

    @property
    def ids(self) -> Array | None: ...

    @property
    def n_subjects(self) -> int: ...

    @property
    def weights(self) -> Array: ...

    @property
    def weight_kind(self) -> str: ...

    @property
    def frequencies(self) -> Array: ...

    @property
    def observed(self) -> Array: ...

    @property
    def _columns(self) -> dict[str, Column]: ...

    def column(self, name: str) -> Column: ...


def by_id(
    data: Roster, values: ArrayLike | Mapping[Label, float], what: str = "the weights"
) -> ArrayLike:
    """Values that are labelled by id, in the order of the subjects."""
    if not isinstance(values, pd.Series | Mapping):
        return values
    ids = [str(i) for i in (range(data.n_subjects) if data.ids is None else data.ids)]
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
    raise DataError(f"The index of {what} {faults[0]}. {remedy} in the order of data.ids.")


def times_by_subject(data: Roster, option: str, given: object) -> tuple[Array, Array]:
    """An option that is one time for all, a column, or one by subject; and whether it is valid."""
    if isinstance(given, str):
        if (column := data.column(given)).text:
            raise DataError(f"Column {given!r} is text, and {option}= needs times.")
        given = column.values
    given, size = by_id(data, cast(ArrayLike, given), f"{option}="), data.n_subjects
    values = namespace(given).asarray(given, float)
    message = f"{option} must be a length of time, or one for each of the {size} subjects."
    require(values.shape in ((), (size,)), message)
    return values + np.zeros(size), require(values >= 0, message)


def _is_mask_by_id(keep: str | Mapping, columns: Sequence[str]) -> bool:
    named = {fold(name) for name in ("id", "followup", "died", *columns)}
    return (
        isinstance(keep, Mapping)
        and all(isinstance(value, bool | np.bool_) for value in keep.values())
        and not named.issuperset(map(fold, keep))
    )


def _meeting(data: Roster, condition: str | Mapping) -> np.ndarray:
    everyone = np.arange(data.n_subjects)
    table = {"id": everyone if data.ids is None else data.ids}
    for name in ("followup", "died"):
        if name not in data._columns and (values := getattr(data, name, None)) is not None:
            table[name] = values
    remedy = "so it cannot choose among them. To choose rows, read the data with where=."
    changing = {
        name: f"Column {name!r} changes within subjects, {remedy}"
        for name, column in data._columns.items()
        if column.varies
    }
    for name, column in data._columns.items():
        if column.values.ndim == 1:
            fixed = column._replace(per_visit=None, listed=None, varies=None)
            table[name] = cast(np.ndarray, fixed.shown(everyone))
    return rows_where(table, condition, changing)


def chosen(data: Roster, keep: ArrayLike | str | Mapping[Label, object]) -> Array:
    """Which subjects a condition, or a mask, keeps."""
    if isinstance(keep, str | Mapping) and not _is_mask_by_id(keep, list(data._columns)):
        keep = _meeting(data, keep)
    keep = by_id(data, cast(ArrayLike, keep), "the choice of subjects")
    mask = namespace(keep).asarray(keep)
    if mask.dtype != bool or mask.shape != (data.n_subjects,):
        raise DataError(
            f"Give a condition, or True or False for each of the {data.n_subjects} subjects, "
            f"not {mask.dtype} of shape {mask.shape}. To choose by id, use {{'id': [...]}}."
        )
    return mask
