"""Bringing a column per event, and a separate table of subjects, into one table of rows."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.names import fold
from pcjax.reading._table import Cells, Table


def stack_event_columns(table: Table, wide: str | Sequence[str]) -> str:
    """Reshape the table in place to a row per cell, and return the name of its new time column."""
    names = (
        [table.find(name) for name in wide]
        if not isinstance(wide, str)
        else [
            table.find(name)
            for name in table.columns
            if re.fullmatch(re.escape(fold(wide)) + r"[ _.]?\d+", fold(name))
        ]
    )
    if not names:
        raise DataError(
            f"No column is named wide={wide!r} followed by a number, as in 'time2'. "
            f"The columns are {list(table.columns)[:20]}."
        )
    if isinstance(wide, str):
        for name in set(table.columns) - set(names):
            if re.match(re.escape(fold(wide)) + r"[ _.]?\d", fold(name)):
                raise DataError(
                    f"Column {name!r} may hold event times too. List them all in wide=."
                )
    n_rows = len(table.rows)
    check_limit("rows", n_rows * len(names), "Split the file.")
    parts = [table.columns.pop(name) for name in names]
    cells = np.concatenate(
        [np.append(part.distinct, np.array([None]))[part.codes] for part in parts]
    )
    for name in names:
        del table.series[name]
    table.take(np.tile(np.arange(n_rows), len(names)))
    table.rows = np.array(
        [f"{row}, column {name!r}" for name in names for row in table.rows[:n_rows]], object
    )
    table.columns["(time)"] = Cells(*pd.factorize(cells))
    return "(time)"


def join_subjects(
    table: Table, id: str, subjects: Table, own: Collection[str | None]
) -> np.ndarray:
    """Give each row its subject's columns, and add an empty row for each subject. Returns the ids.

    Where both tables have a column it is the subject's, unless it is among the events' `own`.
    """
    key = subjects.find(id)
    ids, codes = subjects.identify(key), subjects.columns[key].codes
    repeated = pd.Series(codes).duplicated().to_numpy()
    subjects.refuse(key, repeated, "The subject table has that id twice. Keep one row a subject.")
    event_ids = table.identify(id)
    place = pd.Index(ids[codes]).get_indexer(event_ids)[table.columns[id].codes]
    table.refuse(id, place < 0, "The subject table has no such id. Add it, or correct the id.")

    rows, blank = np.append(place, np.arange(len(codes))), np.full(len(codes), -1)
    table.columns = {
        n: Cells(np.append(c.codes, blank), c.distinct) for n, c in table.columns.items()
    }
    for name, cells in subjects.columns.items():
        shared = (
            id if name == key else next((n for n in table.columns if fold(n) == fold(name)), name)
        )
        if shared not in own:
            table.columns[shared] = Cells(cells.codes[rows], cells.distinct)
            table.series[shared] = subjects.series[name]
    table.repeated |= subjects.repeated
    table.rows = np.append(
        table.rows.astype(object), [f"{row} of the subject table" for row in subjects.rows]
    )
    table.subject_names = lambda row: ids[table.columns[id].codes[row]]
    return ids
