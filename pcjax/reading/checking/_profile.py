"""What each column of a table holds, whatever its role."""

import functools

import numpy as np
import pandas as pd

from pcjax.reading.checking._names import rank_of, suggests_another
from pcjax.reading.formats._table import Table
from pcjax.reading.layouts._calendar import Calendar
from pcjax.reading.layouts._roles import spelled
from pcjax.reading.values._dates import DAY, from_numbers

# Points are rough logarithms of odds. A name is worth less than any firm evidence.
NAME = 3.0
_LESS_LIKELY, _ANOTHERS_NAME = 0.25, -2.0
_MOSTLY = 0.6  # of its cells must be of a kind, so that a few bad ones hide nothing
_MOST_WORDS = 8
_SAMPLE = 20_000


class Profile:
    """`codes` number its distinct values, with -1 for none; `values` are numbers, or days."""

    def __init__(self, table: Table, name: str) -> None:
        self.name, cells, calendar = name, table.columns[name], Calendar(table, [name])
        self.cells, self.dated = cells, calendar.holds_dates(name)
        if cells.is_text:
            renumber = pd.factorize(cells.codes)[0]
        else:
            renumber = pd.factorize(cells.distinct[cells.codes])[0]
        self.codes = np.where(cells.codes < 0, -1, renumber)
        self.distinct = int(np.count_nonzero(np.bincount(self.codes + 1)[1:]))
        self.values = calendar.quietly(name) / DAY if self.dated else table.quiet_numbers(name)
        if cells.distinct.dtype.kind == "m":
            self.values = cells.spread(cells.distinct / np.timedelta64(1, "D"))
        filled = self.values[cells.codes >= 0][:_SAMPLE]
        self.known = filled[np.isfinite(filled)]
        self.numeric = (
            len(self.known) > _MOSTLY * len(filled) or len(filled) < 4 and len(self.known) > 0
        )
        if self.numeric and not np.isnan(packed := from_numbers(self.known[:99], "yyyymmdd")).any():
            self.dated = self.dated or bool(
                np.median(packed) < 100 * 365 * DAY and self.known.min() > 19e6
            )

    def named(self, role: str) -> float:
        """The points that its name gives it for this role."""
        if (rank := rank_of(self.name, role)) is not None:
            return NAME - _LESS_LIKELY * rank
        return _ANOTHERS_NAME * suggests_another(self.name, role)

    @functools.cached_property
    def whole(self) -> bool:
        """Whether it holds whole numbers that are not negative."""
        fits = (self.known % 1 == 0) & (self.known >= 0)
        return (
            self.numeric
            and not self.dated
            and bool(fits.mean() > _MOSTLY)
            and (self.known % 1 == 0).mean() > 0.9
        )

    @property
    def timed(self) -> bool:
        return self.numeric and (self.dated or bool(np.mean(self.known >= 0) > _MOSTLY))

    @functools.cached_property
    def consecutive(self) -> bool:
        """Whether it holds a run of whole numbers, as ids and row numbers do."""
        return self.whole and np.nanmax(self.values) - np.nanmin(self.values) == self.distinct - 1

    @property
    def numbers_rows(self) -> bool:
        return self.consecutive and self.distinct == len(self.codes) > 4

    @functools.cached_property
    def words(self) -> dict[int, str]:
        """By code, how each value is spelled, if they are few."""
        if self.distinct > _MOST_WORDS or self.dated:
            return {}
        codes, rows = np.unique(self.codes, return_index=True)
        return dict(zip(codes.tolist(), map(spelled, self.cells.take(rows).values())))

    @functools.cached_property
    def entropy(self) -> float:
        shares = np.bincount(self.codes[:_SAMPLE] + 1) / len(self.codes[:_SAMPLE])
        return float(-(shares[shares > 0] * np.log(shares[shares > 0])).sum())
