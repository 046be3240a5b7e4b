"""A reading as far as it has been worked out, and the questions that lead to one."""

import contextlib
import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.names import fold, in_a_list, reader_for
from pcjax._core.terminal import printable
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._roles import roles_as_meant, values_of
from pcjax._parsing.layouts._wide import family
from pcjax.reading.checking._profile import YES, Profile, Rows

# The values of these name no column, whatever the columns are called.
_SETTINGS = ("time_unit", "dates", "labels", "missing", "at_zero", "opens", "wide", "sheet")


class Answer(NamedTuple):
    """One meaning, with the `options` that say it and the `outcome` of reading the file so."""

    text: str
    options: dict[str, object]
    named: bool = False  # the column's name says so
    fits: bool = True  # its contents agree
    outcome: str = ""
    hinted: bool = False  # its name points that way, so a fault in a cell does not put it last


class Question(NamedTuple):
    """Its `text` has the evidence, and the likeliest of its `answers` is first."""

    text: str
    answers: tuple[Answer, ...]


def only_covariates(names: list[str]) -> Answer:
    role = "are only covariates" if names[1:] else "is only a covariate"
    return Answer(f"{in_a_list(map(repr, names))} {role}", {"covariates": names})


def _rows(size: int, ids: tuple[Profile, ...] | None, clock: Profile | None, gaps: bool) -> Rows:
    subject = np.arange(size) * (ids is None)
    for column in ids or ():
        subject = pd.factorize(subject * (column.codes.max() + 2) + column.codes + 1)[0]
    time = np.arange(size) + 1.0 if clock is None else clock.values
    return Rows(subject, pd.Series(time).groupby(subject).cumsum().values if gaps else time)


class Sheets:
    """A table's columns and those of its subjects, which every draft shares."""

    def __init__(self, table: Table, subjects: Table | None) -> None:
        self.table, self.subjects = table, subjects
        self.columns = [Profile(table, name) for name in table.columns]
        self.of_subjects = [Profile(subjects, n) for n in subjects.columns] if subjects else []
        self.spellings = {fold(printable(name)): fold(name) for name in table.columns}
        self.rows = functools.cache(functools.partial(_rows, len(table)))


class Draft:
    """The `options` so far: those that were `given`, and those that needed no question."""

    def __init__(self, sheets: Sheets, given: dict) -> None:
        self.sheets, self.given, self.options = sheets, given, dict(given)
        self.options |= roles_as_meant(sheets.table, given)
        self.evidence: list[str] = []

    def has(self, *options: str) -> bool:
        return any(option in self.options for option in options)

    def _names(self, option: str) -> list[str]:
        value = self.options.get(option, ())
        is_role = isinstance(value, tuple) and option in ("event", "died", "count")
        names = value[:1] if is_role else values_of(value)
        known = (fold(n) for n in names if isinstance(n, str))
        return [self.sheets.spellings.get(name, name) for name in known]

    def column(self, *options: str) -> Profile | None:
        """The column that the first of these options names."""
        names = [name for option in options for name in self._names(option)]
        return next((c for n in names for c in self.sheets.columns if fold(c.name) == n), None)

    def unused(self, columns: Iterable[Profile] | None = None) -> list[Profile]:
        taken = {name for own in self.options if own not in _SETTINGS for name in self._names(own)}
        taken |= {fold(column.name) for column in self.wide_columns}
        among = self.sheets.columns if columns is None else columns
        return [column for column in among if fold(column.name) not in taken]

    @property
    def wide_columns(self) -> list[Profile]:
        """Those that wide= stands for."""
        wide, names = self.options.get("wide"), self._names("wide")
        if isinstance(wide, str):
            with contextlib.suppress(DataError):
                names = [*map(fold, family(self.sheets.table, wide))]
        return [column for column in self.sheets.columns if fold(column.name) in names]

    @property
    def reader(self) -> str:
        return reader_for(self.options)

    @property
    def clock(self) -> Profile | None:
        return self.column("time", "gap", "length")

    def rows_along(self, clock: Profile | None, gaps: bool = False) -> Rows:
        """With no clock, in the file's order."""
        ids = tuple(c for c in self.sheets.columns if fold(c.name) in self._names("id"))
        return self.sheets.rows(() if self.options.get("one_system") else ids or None, clock, gaps)

    @property
    def rows(self) -> Rows:
        adds_up = self.has("length") or self.reader == "gaps" and not self.has("time")
        return self.rows_along(self.clock, adds_up)

    @property
    def one_row_each(self) -> bool:
        return bool(self.rows.first.all())

    @property
    def events(self) -> np.ndarray:
        """The number in each of the `rows`, as far as the options say."""
        rows, column = self.rows, self.column("event", "count")
        if column is None:
            return 1.0 * (rows.time > 0)
        role = self.options.get("event") or self.options.get("count")
        if isinstance(role, tuple) or column.is_flag:
            yes = values_of(role[1]) if isinstance(role, tuple) else YES
            return 1.0 * rows.holding(column, yes)
        counts = np.nan_to_num(rows.values(column))
        return counts - before(counts, rows.first) * bool(self.options.get("cumulative"))
