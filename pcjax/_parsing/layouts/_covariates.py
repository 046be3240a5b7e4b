"""The columns of a table that describe subjects."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.limits import LONGEST_WHOLE
from pcjax._core.names import listed
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._subjects import first_rows, must_not_change
from pcjax._parsing.values._labels import labels_of
from pcjax._parsing.values._numbers import is_number

_MEASURED = re.compile(
    r"([$\u20ac\u00a3]) ?[\d.,]+|[<>]?-?\d[\d.,]* ?([^\W\d_][\w/^]{0,9}|[%\u00b0]\w?)"
)
_FEW_DOSES = 6
_RANGE = re.compile(r"([<>]=?|[\u2264\u2265]) ?[\d.]+|[\d.]+ ?(\+|or more|[-\u2013] ?[\d.]+)")


class Covariate(NamedTuple):
    """What a `Column` is made from. Text is held as indices into `labels`."""

    values: np.ndarray  # by subject
    by_row: np.ndarray | None = None  # if it changes
    labels: tuple[str, ...] | None = None
    unusable: str | None = None
    varies: str | None = None
    doubtful: str | None = None
    boolean: bool = False


def _coded(codes: np.ndarray, labels: list[str], **faults: str | None) -> Covariate:
    return Covariate(np.where(codes < 0, np.nan, codes), labels=tuple(labels), **faults)  # type: ignore[arg-type]


def _with_a_unit(table: Table, name: str) -> str | None:
    """Why measurements such as 70.5 kg are no categories. A few, such as doses, may well be."""
    cells = table.columns[name].distinct[:1000]
    matches = [match for cell in cells if (match := _MEASURED.fullmatch(str(cell)))]
    if len(matches) <= _FEW_DOSES or len(matches) < 0.8 * len(cells):
        return None
    unit = matches[0][1] or matches[0][2]
    return (
        f"Column {name!r} holds numbers with a unit, as in {matches[0][0]!r}, so it was read as "
        f"text. Take {unit!r} out of its cells, or write C({name}) to treat them as categories."
    )


def _are_bands(table: Table, name: str, numbers: np.ndarray) -> bool:
    """A few counts beside ranges, as in 0, 1 and >=2. Many beside <0.5 are measurements."""
    cells = table.columns[name].compact().distinct
    whole = not (numbers[np.isfinite(numbers)] % 1).any()
    written = (is_number(cell) or _RANGE.fullmatch(str(cell)) for cell in cells)
    return len(cells) <= _FEW_DOSES and whole and all(written)


def _has_all_its_digits(table: Table, name: str) -> bool:
    """Whether it holds whole numbers that have not been through floating point."""
    if name in table.positions and (table.place < len(table.fate)).all():
        table.as_typed(name)
    cells = table.columns[name].compact().distinct
    return all(str(cell).lstrip("-").isdigit() for cell in cells)


def _typed(table: Table, name: str) -> Covariate:
    """The column with one value per row."""
    cells = table.columns[table.find(name)]
    if cells.categorical:
        return _coded(*table.text(name))
    if (
        cells.is_text
        and len(cells.distinct) > 1000
        and not any(map(is_number, cells.distinct[:1000]))
    ):
        return _coded(*table.text(name), doubtful=_with_a_unit(table, name))
    numbers, other = table.loose_numbers(name)
    if (np.abs(numbers) >= LONGEST_WHOLE).any() and _has_all_its_digits(table, name):
        too_long = (
            f"Column {name!r} has whole numbers too long to compute with, so they were read as "
            f"labels. Write C({name}) to treat them as categories, or give them in a larger unit."
        )
        return _coded(*table.text(name), doubtful=too_long)
    if not (other.any() or cells.has_leading_zeros()):
        table.refuse(name, np.isinf(numbers), "Covariates must be finite. Correct the cell.")
        return Covariate(
            numbers, boolean=all(isinstance(c, bool | np.bool_) for c in cells.distinct)
        )
    doubtful = None
    mostly_numbers = 2 * np.isfinite(numbers).sum() > np.sum(cells.codes >= 0)
    if mostly_numbers and not (other.any() and _are_bands(table, name, numbers)):
        row = int(other.argmax())
        doubtful = (
            f"Column {name!r} is mostly numbers but was read as text; {table.where(row)} has "
            f"{table.shown(name, row)}. Make every cell a plain number, or write C({name}) "
            "to treat the values as categories."
        )
    return _coded(*table.text(name), doubtful=doubtful or _with_a_unit(table, name))


def _filled(table: Table, name: str, values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """A value on only a subject's first row, or only its last, holds for all of them."""
    given = ~np.isnan(values)
    if given.all():
        return values, None
    remedy = f"Fill it in, or leave such subjects out with drop_missing={name!r}."
    subjects = table.ledger.reading.subjects
    if subjects and name not in subjects.columns and (~given & (table.remark > 0)).any():
        remedy = "Subjects with no records lack it, so put it in the subject table."
    elif np.bincount(table.subject, given).max() == 1:
        if (given <= first_rows(table)).all() or (given <= table.closes).all():
            each = np.full(len(table.ids), np.nan)
            each[table.subject[given]] = values[given]
            values = each[table.subject]
        else:
            remedy = "Fill it in, or move each subject's value to its first row."
    needs = "An analysis that uses this column needs it for every subject and row."
    return values, table.fault(name, np.isnan(values), f"{needs} {remedy}")


def _covariate(table: Table, name: str) -> Covariate:
    listing, table.ledger.problems = table.ledger.problems, None  # its faults wait until it is used
    try:
        column = _typed(table, name)
    except DataError as error:
        column = _coded(*labels_of(table.columns[name], merge=False)[:2], unusable=str(error))
    finally:
        table.ledger.problems = listing
    by_row, fault = _filled(table, name, column.values)
    first = np.flatnonzero(table.opens)
    remarks = ["given once for each subject"] * int(by_row is not column.values)
    column = column._replace(values=by_row[first], unusable=column.unusable or fault)
    theirs = column.values[table.subject]
    changed = (by_row != theirs) & ~(np.isnan(by_row) & np.isnan(theirs))
    if changed.any():
        reason = must_not_change(table, name, first[table.subject[changed.argmax()]])
        remedy = "For a covariate that does change, use fit_proportional_rates."
        column = column._replace(
            by_row=by_row, varies=table.fault(name, changed, f"{reason} {remedy}")
        )
        remarks.append("changes within subjects")
    remarks.insert(0, "numbers" if column.labels is None else f"{len(column.labels):,} labels")
    problem = column.unusable or column.doubtful
    for reading in filter(None, (table.ledger.reading, table.ledger.reading.subjects)):
        if reading.columns.get(name) == "covariate":
            reading.columns[name] = f"covariate: {', '.join(remarks)}" + f". {problem}" * bool(
                problem
            )
    return column


def read_covariates(table: Table, used: Collection[str | None]) -> dict[str, Covariate]:
    """Every column of the source that is not `used` otherwise. The rows are sorted."""
    made = ("(time)", "(count)", "(event)", "(baseline)", "(follow-up)", "(died)", "(wanted)")
    ids = [table.find(name) for name in listed(table.options.id)]
    passed = {*used, *made, *(ids if len(ids) == 1 else ())}
    return {name: _covariate(table, name) for name in table.columns if name not in passed}


class Roster(NamedTuple):
    """What every kind of data knows about its subjects."""

    ids: np.ndarray
    weights: np.ndarray
    followup: np.ndarray
    died: np.ndarray | None
    covariates: dict[str, Covariate]
    weight_kind: str

    @classmethod
    def of(
        cls,
        table: Table,
        weights: np.ndarray,
        followup: np.ndarray,
        died: np.ndarray | None,
        used: Collection[str | None],
    ) -> "Roster":
        """The columns that are not `used` otherwise become covariates."""
        covariates, kind = read_covariates(table, used), table.options.weight_kind or "frequency"
        return cls(table.ids, weights, followup, died, covariates, kind)

    def totals(self, subject: np.ndarray, **by_row: np.ndarray) -> dict[str, float]:
        counted = self.weights if self.weight_kind == "frequency" else 1.0 * (self.weights > 0)
        totals = {"subjects": counted.sum()}
        totals |= {name: counted[subject] @ values for name, values in by_row.items()}
        totals |= {} if self.died is None else {"deaths": counted @ self.died}
        return {name: int(x) if x % 1 == 0 else float(x) for name, x in totals.items()}
