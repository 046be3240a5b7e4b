"""The columns of a table that describe subjects."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax.data import Column
from pcjax.reading._table import Table


def one_per_subject(table: Table, name: str, values: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Each subject's value of a column that must not change. Rows are sorted by subject."""
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    changed = values != values[first][subject]
    if changed.any():
        earlier = table.shown(name, first[subject[changed.argmax()]])
        table.refuse(
            name,
            changed,
            f"The same subject has {earlier} in another row, but this column must not change "
            "within a subject. Correct the cell, or check the ids.",
        )
    return values[first]


def _typed(table: Table, name: str) -> Column:
    """The column with one value per row."""
    name = table.find(name)
    numbers, other = table.loose_numbers(name)
    categorical = isinstance(table.series[name].dtype, pd.CategoricalDtype)
    if not (other.any() or categorical or table.looks_like_codes(name)):
        table.refuse(name, np.isinf(numbers), "Covariates must be finite. Correct the cell.")
        return Column.of_numbers(numbers)
    codes, labels = table.text(name)
    doubtful = None
    if not categorical and 2 * np.isfinite(numbers).sum() > len(numbers):
        row = int(other.argmax())
        doubtful = (
            f"Column {name!r} is mostly numbers but was read as text; {table.where(row)} has "
            f"{table.shown(name, row)}. Make every cell a plain number, or write C({name}) "
            "to treat the values as categories."
        )
    values = np.where(codes < 0, np.nan, codes)
    return Column(values=values, levels=tuple(labels), text=True, doubtful=doubtful)


def read_covariates(
    table: Table,
    used: Collection[str | None],
    subject: np.ndarray,
    visit_rows: np.ndarray | None,
    change_rows: np.ndarray | None = None,
) -> dict[str, Column]:
    """Every column not `used` otherwise. One that changes keeps its values at the given rows."""
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    columns = {}
    for name in table.series:
        if name in used:
            continue
        try:
            column = _typed(table, name)
            remedy = "An analysis that uses this column needs it in every row. Fill it in."
            table.refuse(name, np.isnan(column.values), remedy)
        except DataError as error:
            columns[name] = Column(values=np.zeros(len(first)), unusable=str(error))
            continue
        by_row = np.asarray(column.values)
        try:
            one_per_subject(table, name, by_row, subject)
        except DataError as error:
            per_visit = None if visit_rows is None else by_row[visit_rows]
            per_change = None if change_rows is None else by_row[change_rows]
            varies = f"{error} For a covariate that does change, use fit_proportional_rates."
            column = column._replace(varies=varies, per_visit=per_visit, per_change=per_change)
        columns[name] = column._replace(values=by_row[first])
    return columns
