"""Which subject each row belongs to, and a table of subjects beside the records."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import LONGEST_WHOLE
from pcjax._core.names import fold, listed
from pcjax._parsing.formats._table import Table
from pcjax._parsing.formats._tidying import is_summary
from pcjax._parsing.values._cells import Cells, stacked
from pcjax._parsing.values._labels import labels_of

_PLACE = re.compile(r"site|cent(er|re)|clinic|hospital|study|trial|cohort|plant|fleet|farm")


def id_columns(table: Table) -> list[str]:
    try:
        return [table.claim(name, "id") for name in listed(table.options.id)]
    except DataError as error:
        if all(map(table.has, listed(table.options.id))):
            raise
        remedy = (
            "Name the column of subjects with id=, or give id=None if each row is a subject, or "
            "one_system=True if all are the rows of one."
        )
        if table.ledger.parent is not table.ledger:
            remedy = "Name the subject table's column of ids with subject_id=."
        raise DataError(f"{error} {remedy}") from None


def _refuse_summaries(table: Table, name: str, codes: np.ndarray, labels: list[str]) -> None:
    # One search through them all spares a million ids a search each.
    if re.search("total|sum|overall|gesamt|mean|average|median", "\n".join(labels).lower()):
        table.refuse(
            name,
            np.isin(codes, np.flatnonzero([*map(is_summary, labels)])),
            "Delete the row of totals, or pass labels='exact' if this is a subject.",
        )


def identify(table: Table, names: list[str]) -> None:
    """From here on, messages name the subject of a row."""
    if not names:
        table.subject = np.arange(len(table))
        ids = list(map(str, table.labels[table.place]))
        table.ids = np.array(
            ids if len(set(ids)) == len(ids) else list(map(str, table.place)), object
        )
        return
    for name in names:
        table.as_typed(name)
        cells = table.columns[name]
        if cells.distinct.dtype.kind == "f":
            remedy = "It is too long for a number to hold exactly. Store the ids as text."
            table.refuse(name, np.abs(cells.spread(cells.distinct)) >= LONGEST_WHOLE, remedy)
        unnamed = cells.codes < 0
        table.refuse(name, unnamed, "Every row needs its subject's id. Fill it in.")
        table.pass_over(unnamed, "no id")
    parts = [table.text(name, labelled=False) for name in names]
    for name, (codes, labels) in zip(names, parts):
        if table.options.labels != "exact" and table.columns[name].is_text:
            _refuse_summaries(table, name, codes, labels)
    subject = parts[0][0]
    joined: np.ndarray = np.array(parts[0][1], object)
    for codes, labels in parts[1:]:
        subject, pairs = pd.factorize(subject * len(labels) + codes, sort=True)
        own = np.array([label.replace("/", "\\/") for label in labels], object)
        joined = joined[pairs // len(labels)] + "/" + own[pairs % len(labels)]
    table.subject, table.ids = subject, joined


def keep_subjects(table: Table, kept: np.ndarray, fate: str) -> None:
    table.pass_over(~kept[table.subject], fate)
    table.subject, table.ids = (np.cumsum(kept) - 1)[table.subject], table.ids[kept]


def _differences(own: Cells, theirs: Cells) -> np.ndarray:
    codes, _, _ = labels_of(stacked([own, theirs]), merge=True)
    first, second = np.split(codes, 2)
    return (first >= 0) & (first != second)


def join_subjects(
    table: Table, subjects: Table, ids: list[str], own: Collection[str], excluded: np.ndarray
) -> None:
    """Give each row its subject's columns, and add an empty row for a subject that has none.

    A column of both tables is the subject's, unless it is among the records' `own`.
    """
    keys = id_columns(subjects)
    repeated = pd.Series(subjects.subject).duplicated().to_numpy()
    subjects.refuse(keys[-1], repeated, "The subject table has that id twice. Keep one row each.")
    row_of = np.zeros(len(subjects.ids) + 1, int) - 1
    row_of[subjects.subject] = np.arange(len(subjects))
    subject = pd.Index(subjects.ids).get_indexer(table.ids)[table.subject]
    left_out = np.isin(table.ids, excluded)[table.subject] if len(excluded) else subject < -1
    remedy = "The subject table has no such id. Add it, or correct the id."
    table.refuse(ids[-1], (subject < 0) & ~left_out, remedy)
    table.pass_over(subject < 0, "its subject is left out by where=")
    table.subject, table.ids = subject[subject >= 0], subjects.ids

    absent, size = np.flatnonzero(~table.any_by_subject(np.ones(len(table), bool))), len(table)
    rows = np.append(np.arange(size), np.full(len(absent), -1))
    table.columns = {name: cells.take(rows) for name, cells in table.columns.items()}
    table.subject = np.append(table.subject, absent)
    table.place = np.append(table.place, len(table.labels) + subjects.place[row_of[absent]])
    table.labels = np.append(table.labels, subjects.labels)
    table.remark = np.append(table.remark, np.full(len(absent), len(table.remarks)))
    table.remarks.append(" of the subject table")
    for name, cells in subjects.columns.items():
        shared = next((n for n in table.columns if fold(n) == fold(name)), name)
        theirs = cells.take(row_of[table.subject])
        if name in keys and shared not in ids:
            continue
        if fold(name) in map(fold, own):
            subjects.uses[name] = "passed over: the records have a column of this name"
            continue
        if shared in table.columns and name not in keys:
            table.uses[shared] = "repeats the subject table"
            remedy = "The subject table has another value. Correct one of the two, or rename it."
            if fault := table.fault(shared, _differences(table.columns[shared], theirs), remedy):
                table.faults[shared] = fault
        table.columns[shared] = theirs
    table.faults |= subjects.faults


def first_rows(table: Table) -> np.ndarray:
    """Once it is sorted: each subject's first row in time, and its first in the source."""
    opens = table.opens
    return opens | (
        table.place == np.minimum.reduceat(table.place, np.flatnonzero(opens))[table.subject]
    )


def one_per_subject(table: Table, name: str, values: np.ndarray, needed: str) -> np.ndarray:
    """Each subject's value of a column that must not change, and that any of its rows may give."""
    given = np.flatnonzero(~np.isnan(values))
    source = np.full(len(table.ids), -1)
    source[table.subject[given[::-1]]] = given[::-1]
    table.refuse(name, source[table.subject] < 0, f"Every subject needs {needed}. Fill it in.")
    each = np.append(values, np.nan)[source]
    changed = (values != each[table.subject]) & ~np.isnan(values)
    if changed.any():
        table.refuse(
            name, changed, must_not_change(table, name, source[table.subject[changed.argmax()]])
        )
    return each


def must_not_change(table: Table, name: str, row: int) -> str:
    return (
        f"The same subject has {table.shown(name, row)} in another row, but this column must not "
        "change within a subject. Correct the cell, or check the ids."
    )


def dividing_column(table: Table, roles: Collection[str | None], times: np.ndarray) -> str | None:
    """A column within whose values the ids seem to start again. The rows are sorted by time."""
    inner = ~table.opens
    backward = inner & (table.place < np.roll(table.place, 1))
    tied = inner & (times == np.roll(times, 1))
    for name, cells in table.columns.items():
        suspect = _PLACE.search(fold(name)) or cells.is_text and (backward | tied).any()
        if name in roles or table.is_covariate(name) or not suspect:
            continue
        codes = cells.compact().codes
        moves = inner & (codes != np.roll(codes, 1)) & (codes >= 0) & (np.roll(codes, 1) >= 0)
        is_of_rows = codes.max() + 1 > max(2, len(codes) / 2)  # as a row's number or its cost is
        if is_of_rows or not moves.any() or (tied & ~moves).any():
            continue
        # A subject that moves has its values in runs; two subjects under one id take turns.
        runs = np.bincount(table.subject, moves | ~inner)
        values = np.bincount(
            np.unique(table.subject * (codes.max() + 2) + codes + 1) // (codes.max() + 2)
        )
        alternates = (runs > values).any() or tied.any()
        in_blocks = (
            np.count_nonzero(np.diff(codes[np.lexsort((table.place, table.subject))]))
            < values.sum()
        )
        if alternates and in_blocks and not (backward & ~moves).any() or _PLACE.search(fold(name)):
            return name
    return None


def warn_if_ids_restart(table: Table, roles: Collection[str | None], times: np.ndarray) -> None:
    if not table.options.one_system and (name := dividing_column(table, roles, times)):
        both = [name, *listed(table.options.id)]
        table.ledger.doubt(
            f"Column {name!r} changes within an id. If the ids start again for each of its values, "
            f"different subjects have been merged: give id={both}.",
            covariates=[name],
        )
