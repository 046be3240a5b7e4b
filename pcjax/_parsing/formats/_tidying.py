"""Rows under the header that are not records: blanks, repeated headers, footnotes and totals."""

import re

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold
from pcjax._parsing.formats._table import Table
from pcjax._parsing.values._numbers import is_number

_TOTALS = re.compile(
    r"(\W*(sum|overall|gesamt|summe)|(.* |\W*)(grand|sub)?\W?totals?)(\W+(\w\W*=.*|all.*))?\W*"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-#%]|n|no\.?|count|number|events|text|[dh]|hrs?|(hour|day|week|month|year)s?"
    r"|[kmc]?[gml](/\w+)?|mmhg|yrs?|[ymd]{2,4}([-/.][ymd]{2,4}){2}",
    re.IGNORECASE,
)
_EVERYONE = re.compile(r"all( \w+)?\W*")
_SUMMARY = re.compile(r"\W*(mean|average|median)\W*")


def is_summary(cell: object) -> bool:
    return isinstance(cell, str) and bool(
        _TOTALS.fullmatch(fold(cell)) or _SUMMARY.fullmatch(fold(cell))
    )


def _pass_footnotes(table: Table) -> None:
    """Sentences on their own in the first column."""
    first, *others = table.columns.values()
    alone = np.all([cells.codes < 0 for cells in others], axis=0)
    if len(others) < 2 or not alone.any():
        return
    last = np.logical_and.accumulate(alone[::-1])[::-1]
    marked = first.holds(lambda cell: re.match(r"[#*\u2020]+\s*\D", str(cell)))
    words = first.holds(lambda cell: re.search(r": |\S+ \S+ \S", str(cell)))
    table.pass_over(
        alone & (marked | last & words) & ~np.isin(first.codes, first.codes[~alone]), "a footnote"
    )


def _pass_headers(table: Table) -> None:
    if all(cells.is_text for cells in table.columns.values()):
        again = np.ones(len(table), bool)
        for name, cells in table.columns.items():
            if again.any():
                again &= np.isin(cells.codes, np.flatnonzero(cells.distinct == name))
        cells_in = sum(cells.codes >= 0 for cells in table.columns.values())
        if (
            titled := np.append(again[1:], False) & (cells_in == 1) & (len(table.columns) > 1)
        ).any():
            table.ledger.refuse(
                f"A second table begins with a title in {table.row_name(int(titled.argmax()))}. "
                "Join the tables, with a column that says which each row came from."
            )
        table.pass_over(again, "the header again")


def _pass_units(table: Table) -> None:
    """A first row that holds units alone, above columns of numbers."""
    first = {n: c.distinct[c.codes[0]] for n, c in table.columns.items() if c.codes[0] >= 0}
    if len(table) < 2 or not all(isinstance(c, str) and _UNIT.fullmatch(c) for c in first.values()):
        return
    below = (table.columns[name].take(np.arange(1, 2)).values()[0] for name in first)
    if any(map(is_number, below)):
        table.pass_over(np.arange(len(table)) == 0, "the columns' units")


def _pass_totals(table: Table) -> None:
    """A last row that says it is the totals, or has no label, and whose numbers are the sums."""
    if len(table) < 3 or table.options.labels == "exact":
        return
    last = {n: c.distinct[c.codes[-1]] for n, c in table.columns.items() if c.codes[-1] >= 0}
    figures = [name for name, cell in last.items() if is_number(cell)]
    words = [cell for name, cell in last.items() if name not in figures]
    labelled = any(_TOTALS.fullmatch(w) or _EVERYONE.fullmatch(w) for w in map(fold, words))
    if not figures or len(words) > 1:
        return
    for name in figures:
        try:
            numbers, other = table.loose_numbers(name)
        except DataError:
            return
        if other.any() or not np.isclose(np.nansum(numbers[:-1]), numbers[-1]):
            return
    if (
        labelled
        or not words
        and len(last) < len(table.columns)
        and next(iter(table.columns)) not in last
    ):
        table.pass_over(np.arange(len(table)) == len(table) - 1, "the totals of the rows above")
    elif len(figures) > 1 and len(table) > 3 and numbers[-1] > 0:
        table.ledger.warn(
            f"The numbers in {table.row_name(len(table) - 1)} are the sums of those above. If it "
            "is a row of totals, delete it."
        )


def tidy(table: Table) -> None:
    if table.columns:
        table.pass_over(np.all([cells.codes < 0 for cells in table.columns.values()], 0), "blank")
    if len(table) and table.columns:
        for step in (_pass_headers, _pass_units, _pass_footnotes, _pass_totals):
            step(table)
    if not (len(table) and table.columns):
        raise DataError("The table has no rows of data. It needs one row per record.")
