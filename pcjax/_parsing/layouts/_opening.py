"""What every reader does first: load, tidy, filter, name the subjects and join their table."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import check_count
from pcjax._core.names import WEIGHT_KINDS, fold, listed
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Source, Where
from pcjax._parsing.formats._sheet import Request
from pcjax._parsing.formats._sources import load_sheet
from pcjax._parsing.formats._table import Table
from pcjax._parsing.formats._tidying import tidy
from pcjax._parsing.layouts._ends import as_columns
from pcjax._parsing.layouts._roles import column_of, roles_as_meant, says_no_event
from pcjax._parsing.layouts._subjects import (
    id_columns,
    identify,
    join_subjects,
    keep_subjects,
    one_per_subject,
)
from pcjax._parsing.layouts.conditions import Condition, columns_cut_by, columns_in
from pcjax._parsing.values._cells import Cells, cells_of
from pcjax._parsing.values._labels import labels_of

_FILTERED = "left out by where="


def load_table(source: Source, options: Options, expected: Sequence[str], ledger: Ledger) -> Table:
    check_choice("decimal", options.decimal, (None, ".", ","))
    check_choice("labels", options.labels, ("check", "merge", "exact"))
    if options.header is not None:
        check_count("header", options.header, "rows")
    return Table(load_sheet(source, Request(options, expected, ledger)), options, ledger)


def filter_rows(table: Table, where: Where, elsewhere: Collection[str] = ()) -> None:
    condition = Condition(table, elsewhere)
    truth = condition(where)
    if not elsewhere:
        condition.refuse_unknown(truth)
    table.pass_over(truth == 0, _FILTERED)


def _provisional_subjects(table: Table, ids: list[str]) -> np.ndarray:
    keys = [labels_of(table.columns[name].unlabelled(), True)[0] for name in ids]
    return np.unique(keys, axis=1, return_inverse=True)[1] if keys else np.arange(len(table))


def _traits_of_events(table: Table, ids: list[str]) -> list[str]:
    """The columns in where= that describe events, such as their grade, and not time at risk."""
    options = table.options
    flagged = options.event is not None and table.has(column_of(options.event))
    if (
        not options.where
        or options.wide is not None
        or options.subjects is not None
        and not flagged
    ):
        return []
    quiet = (
        says_no_event(table, options.event)
        if options.event and flagged
        else np.zeros(len(table), bool)
    )
    timed = {fold(name) for name in (options.time, options.start, options.followup, options.end)}
    subject, traits = _provisional_subjects(table, ids), []
    for name in [
        table.find(n) for n in columns_in(options.where) if table.has(n) and fold(n) not in timed
    ]:
        codes = table.columns[name].compact().codes
        varies = len(np.unique([subject, codes], axis=1).T) > len(np.unique(subject))
        # Rows of no event leave such a column empty, or have a value of their own in it.
        apart = (codes[quiet] < 0) | ~np.isin(codes[quiet], codes[~quiet])
        # But if spans of no event have the events' values and others too, it is a state in time.
        is_state = (
            options.start is not None and not apart.all() and (codes[quiet][apart] >= 0).any()
        )
        if varies and 2 * apart.sum() >= len(apart) and not is_state:
            traits.append(name)
    return traits


def _mark_wanted(table: Table, where: Where) -> None:
    """Leaves the column (wanted), which says whose events count. The rows stay, as time at risk."""
    options, condition = table.options, Condition(table, quiet=True)
    truth, quiet = condition(where), table.remark > 0
    if options.event is not None and table.has(column_of(options.event)):
        quiet |= says_no_event(table, options.event)
    quiet |= table.columns[table.find(options.time or "time")].codes < 0
    condition.refuse_unknown(np.where(quiet, 1, truth))
    table.set_aside(~quiet & (truth == 0), "an event left out by where=, whose time at risk stays")
    if options.start and (truth[~quiet] > 0).all() and (truth[quiet] == 0).any():
        table.ledger.doubt(
            "Every event meets where=, and the rows that do not meet it stay at risk, as it was "
            "taken to choose among events. To take their time out, delete those rows from the file."
        )
    table.columns["(wanted)"] = cells_of(1.0 * (truth > 0))


def _filter_alone(table: Table, ids: list[str], where: Where, traits: Collection[str]) -> None:
    """With no subject table, a subject whose rows are all left out is gone."""
    subject = _provisional_subjects(table, ids)
    places = table.place
    filter_rows(table, where, traits)
    kept = np.bincount(subject, np.isin(places, table.place))
    if not len(table):
        raise DataError(f"No row meets where={where!r}. Check its values.")
    if (kept == 0).any():
        partly = bool(((kept > 0) & (kept < np.bincount(subject))).any())
        (table.ledger.warn if partly else table.ledger.note)(
            f"where= leaves {np.sum(kept == 0):,} subjects with no rows, so they are left out."
            + " If they are to count as having no events, list everyone in subjects=." * partly
        )


def _with_subjects(
    table: Table, subjects: Table, ids: list[str], own: Collection[str], traits: Collection[str]
) -> None:
    where, keys = table.options.where, id_columns(subjects)
    if not keys:
        raise ValueError("subjects= needs id=, the column that the two tables share.")
    identify(subjects, keys)
    listed_ids, recorded = (
        subjects.ids,
        [n for n in table.columns if not subjects.has(n) or n in own],
    )
    if where:
        filter_rows(subjects, where, recorded)
        keep_subjects(subjects, subjects.any_by_subject(np.ones(len(subjects), bool)), _FILTERED)
        if not len(subjects):
            raise DataError(f"No subject meets where={where!r}. Check its values.")
        filter_rows(
            table,
            where,
            [*traits, *(n for n in subjects.columns if n not in own and n not in keys)],
        )
    identify(table, ids)
    join_subjects(
        table,
        subjects,
        ids,
        own,
        np.setdiff1d(listed_ids, subjects.ids) if where else listed_ids[:0],
    )
    if where:  # the two passes leave undecided only what mixes the tables, or is missing
        condition, real = Condition(table, traits, quiet=True), table.remark == 0
        truth = condition(where)
        condition.refuse_unknown(np.where(real & (not traits), truth, 1))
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


def _warn_of_cut_by_rows(table: Table) -> None:
    options = table.options
    clocks = {fold(name) for name in (options.time, options.start) if name and table.has(name)}
    if options.where and (named := [n for n in columns_cut_by(options.where) if fold(n) in clocks]):
        table.ledger.warn(
            f"where= on {named[0]!r} only leaves out rows. It keeps all the exposure that other "
            "rows and the end of follow-up give, so rates can come out too low. To cut events and "
            "time at risk alike, use data.between(start, end), or --between on the command line."
        )


def _as_one_system(table: Table) -> None:
    """Leaves the column (system), as the id."""
    if table.options.id not in ("id", None) or table.options.subjects is not None:
        raise DataError(
            "With one_system=True all rows are one subject's. Leave out id= and subjects=."
        )
    table.columns["(system)"] = Cells(np.zeros(len(table), int), np.array(["system"], object))
    table.options = dataclasses.replace(table.options, id="(system)")


@contextlib.contextmanager
def opened(
    options: Options, own: Sequence[str | None], ledger: Ledger, of_events: bool = False
) -> Iterator[Table]:
    """The table, with its subjects known. `own` names the columns that belong to the records."""
    names, tables = [name for name in own if name], []
    try:
        tables.append(
            table := load_table(options.source, options, [*listed(options.id), *names], ledger)
        )
        tidy(table)
        meant = roles_as_meant(table, vars(options))
        table.options = dataclasses.replace(options, **meant)  # type: ignore[arg-type]
        one_row_each = options.left or options.tested or options.exposure
        if options.one_system:
            _as_one_system(table)
        elif one_row_each and options.id == "id" and not table.has("id"):
            table.options = dataclasses.replace(table.options, id=None)
        ids = id_columns(table)
        traits = _traits_of_events(table, ids) if of_events else []
        if options.subjects is not None:
            key = options.subject_id or options.id
            theirs = dataclasses.replace(options, sheet=options.subject_sheet, header=None, id=key)
            expected = [*listed(key), *filter(None, [options.followup_column, options.weights])]
            tables.append(load_table(options.subjects, theirs, expected, ledger.for_subjects()))
            tidy(tables[1])
            recorded = [table.find(n) for n in names if table.has(n)]
            _with_subjects(table, tables[1], ids, recorded, traits)
        else:
            for option in ("subject_sheet", "subject_id"):
                if getattr(options, option):
                    ledger.no_effect(f"{option}=", "there is no subjects=")
            if options.where:
                _filter_alone(table, ids, options.where, traits)
            identify(table, ids)
        if traits and options.where:
            _mark_wanted(table, options.where)
        _warn_of_cut_by_rows(table)
        as_columns(table)
        for name in listed(options.covariates):
            table.find(name)
        for name in listed(options.drop_missing):
            _drop_missing(table, name)
        yield table
    finally:
        for each in tables:
            each.close()


def read_weights(table: Table) -> np.ndarray:
    kind = table.options.weight_kind
    check_choice("weight_kind", kind, (None, *WEIGHT_KINDS))
    if table.options.weights is None:
        if kind:
            raise ValueError("weight_kind= needs weights=, the column of weights.")
        return np.ones(len(table.ids))
    name = table.claim(table.options.weights, "weight")
    values = table.numbers(name)
    table.refuse(name, (values < 0) | np.isinf(values), "Weights must be finite, and not negative.")
    remedy = (
        "The weights were taken as frequencies. For survey or propensity weights that gives wrong "
        "errors, so give weight_kind='sampling'; or else weight_kind='frequency'."
    )
    if kind is None and (fault := table.fault(name, values % 1 > 0, remedy)):
        table.ledger.warn(fault)
    if not (values > 0).any():
        raise DataError(f"Column {name!r} has no weight above 0. Check weights=.")
    return one_per_subject(table, name, values, "its weight")
