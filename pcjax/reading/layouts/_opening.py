"""What every reader does first: load, tidy, filter, name the subjects and join their table."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import check_count
from pcjax.reading.formats._ledger import Ledger
from pcjax.reading.formats._options import Options, Source, Where, listed
from pcjax.reading.formats._sheet import Request
from pcjax.reading.formats._sources import load_sheet
from pcjax.reading.formats._table import Table
from pcjax.reading.formats._tidying import tidy
from pcjax.reading.layouts._subjects import (
    id_columns,
    identify,
    join_subjects,
    keep_subjects,
    one_per_subject,
)
from pcjax.reading.layouts._where import Condition
from pcjax.reading.values._labels import labels_of

_FILTERED = "left out by where="


def load_table(source: Source, options: Options, expected: Sequence[str], ledger: Ledger) -> Table:
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_choice("labels", options.labels, ("check", "merge", "exact"))
    if options.header is not None:
        check_count("header", options.header, "rows")
    return Table(load_sheet(source, Request(options, expected, ledger)), options, ledger)


def _filter(table: Table, where: Where, elsewhere: Collection[str] = ()) -> None:
    condition = Condition(table, elsewhere)
    truth = condition(where)
    if not elsewhere:
        condition.refuse_unknown(truth)
    table.pass_over(truth == 0, _FILTERED)


def _filter_alone(table: Table, ids: list[str], where: Where) -> None:
    """With no subject table, a subject whose rows are all left out is gone."""
    keys = [labels_of(table.columns[name].unlabelled(), True)[0] for name in ids]
    subject = np.unique(keys, axis=1, return_inverse=True)[1] if keys else np.arange(len(table))
    places = table.place
    _filter(table, where)
    kept = np.bincount(subject, np.isin(places, table.place))
    if not len(table):
        raise DataError(f"No row meets where={where!r}. Check its values.")
    if (kept == 0).any():
        partly = bool(((kept > 0) & (kept < np.bincount(subject))).any())
        (table.ledger.warn if partly else table.ledger.note)(
            f"where= leaves {np.sum(kept == 0):,} subjects with no rows, so they are left out."
            + " If they are to count as having no events, list everyone in subjects=." * partly
        )


def _with_subjects(table: Table, subjects: Table, ids: list[str], own: Collection[str]) -> None:
    where, keys = table.options.where, id_columns(subjects)
    if not keys:
        raise ValueError("subjects= needs id=, the column that the two tables share.")
    identify(subjects, keys)
    listed_ids, recorded = (
        subjects.ids,
        [n for n in table.columns if not subjects.has(n) or n in own],
    )
    if where:
        _filter(subjects, where, recorded)
        keep_subjects(subjects, subjects.any_by_subject(np.ones(len(subjects), bool)), _FILTERED)
        if not len(subjects):
            raise DataError(f"No subject meets where={where!r}. Check its values.")
        _filter(table, where, [n for n in subjects.columns if n not in own and n not in keys])
    identify(table, ids)
    join_subjects(
        table,
        subjects,
        ids,
        own,
        np.setdiff1d(listed_ids, subjects.ids) if where else listed_ids[:0],
    )
    if where:  # the two passes leave undecided only what mixes the tables, or is missing
        condition, real = Condition(table, quiet=True), table.remark == 0
        truth = condition(where)
        condition.refuse_unknown(np.where(real, truth, 1))
        table.set_aside(real & (truth == 0), _FILTERED)
        for name in recorded:
            cells = table.columns[name]
            table.columns[name] = cells._replace(codes=np.where(truth == 0, -1, cells.codes))
        table.remark = np.where(truth == 0, 1, table.remark)
        table.take(np.flatnonzero((truth > 0) | ~table.any_by_subject(truth > 0)[table.subject]))


def _drop_missing(table: Table, name: str) -> None:
    name = table.find(name)
    blank = table.columns[name].codes < 0
    given = np.bincount(table.subject, ~blank)
    lacking = given == 0 if given.max() <= 1 else table.any_by_subject(blank)
    if lacking.all():
        raise DataError(f"Every subject has a missing value in column {name!r}. Fill it in.")
    if lacking.any():
        table.ledger.warn(
            f"{lacking.sum():,} of {len(lacking):,} subjects, such as "
            f"{table.ids[lacking.argmax()]!r}, have a missing {name!r}, and were left out."
        )
        keep_subjects(table, ~lacking, f"its subject has a missing {name!r}")


@contextlib.contextmanager
def opened(options: Options, own: Sequence[str | None], ledger: Ledger) -> Iterator[Table]:
    """The table, with its subjects known. `own` names the columns that belong to the records."""
    names, tables = [name for name in own if name], []
    try:
        tables.append(
            table := load_table(options.source, options, [*listed(options.id), *names], ledger)
        )
        tidy(table)
        if (options.left or options.tested) and options.id == "id" and not table.has("id"):
            table.options = dataclasses.replace(options, id=None)
        ids = id_columns(table)
        if options.subjects is not None:
            theirs = dataclasses.replace(options, sheet=options.subject_sheet, header=None)
            expected = [*ids, *filter(None, [options.followup, options.weights])]
            tables.append(load_table(options.subjects, theirs, expected, ledger.for_subjects()))
            tidy(tables[1])
            _with_subjects(table, tables[1], ids, [table.find(n) for n in names if table.has(n)])
        else:
            if options.subject_sheet:
                ledger.no_effect("subject_sheet=", "there is no subjects=")
            if options.where:
                _filter_alone(table, ids, options.where)
            identify(table, ids)
        for name in listed(options.drop_missing):
            _drop_missing(table, name)
        yield table
    finally:
        for each in tables:
            each.close()


def read_weights(table: Table) -> np.ndarray:
    if table.options.weights is None:
        return np.ones(len(table.ids))
    name = table.claim(table.options.weights, "weight")
    values = table.numbers(name)
    table.refuse(name, (values < 0) | np.isinf(values), "Weights must be finite, and not negative.")
    if fault := table.fault(
        name, values % 1 > 0, "Weights are frequencies; sampling weights get wrong errors."
    ):
        table.ledger.warn(fault)
    if not (values > 0).any():
        raise DataError(f"Column {name!r} has no weight above 0. Check weights=.")
    return one_per_subject(table, name, values, "its weight")


def rows_where(columns: dict, condition: Where, changing: Mapping[str, str]) -> np.ndarray:
    """The subjects that meet a condition. A column that is `changing` gives its reason instead."""
    options = Options(source=pd.DataFrame(columns), labels="exact")
    table = load_table(options.source, options, (), Ledger())
    table.faults |= changing
    test = Condition(table)
    truth = test(condition)
    test.refuse_unknown(truth)
    return truth == 1
