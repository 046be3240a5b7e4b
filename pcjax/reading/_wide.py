"""Reshaping one column per visit into one row per visit."""

import re
from collections.abc import Mapping

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import fold
from pcjax.reading._table import Cells, Table


def _visit_times(table: Table, wide: str | Mapping[str, float]) -> dict[str, float]:
    if not isinstance(wide, str):
        return {table.find(name): float(time) for name, time in wide.items()}
    pattern = re.compile(re.escape(fold(wide)) + r"[ _]?(\d+(?:[.,]\d+)?)")
    matches = {name: pattern.fullmatch(fold(name)) for name in table.columns}
    return {table.find(n): float(m[1].replace(",", ".")) for n, m in matches.items() if m}


def lengthen(table: Table, wide: str | Mapping[str, float]) -> tuple[str, str]:
    """Reshape the table in place, and return the names of its new time and count columns."""
    times = _visit_times(table, wide)
    if not times:
        raise DataError(
            f"No column is named wide={wide!r} followed by a visit time, as in 'month_3'. "
            f"The columns are {list(table.columns)[:20]}."
        )
    n_rows = len(table.rows)
    check_limit("rows", n_rows * len(times), "Split the file.")
    counts = np.concatenate([table.numbers(name) for name in times])
    for name in times:
        del table.columns[name], table.series[name]
    table.take(np.tile(np.arange(n_rows), len(times)))
    table.rows = np.array(
        [f"{row}, column {name!r}" for name in times for row in table.rows[:n_rows]], object
    )
    distinct, codes = np.unique(counts, return_inverse=True)
    table.columns["(count)"] = Cells(np.where(np.isnan(counts), -1, codes), distinct.astype(object))
    table.columns["(time)"] = Cells(
        np.repeat(np.arange(len(times)), n_rows), np.array(list(times.values()), object)
    )
    return "(time)", "(count)"
