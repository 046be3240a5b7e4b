"""What each column holds, whatever its role, and how it behaves along subjects' rows."""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from pcjax._core.names import as_label
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._behaviour import Histories
from pcjax._parsing.layouts._calendar import Calendar
from pcjax._parsing.layouts._roles import NO_EVENT, YES_EVENT, spelled
from pcjax._parsing.values._dates import DAY, from_numbers

YES = YES_EVENT | {"dead", "died"}
_MOSTLY = 0.6  # of its cells must be of a kind, so that a few bad ones hide nothing
_MOST_LABELS = 12
_SAMPLE = 20_000


class Profile:
    """`codes` number its distinct values, with -1 for none; `values` are numbers, or days."""

    def __init__(self, table: Table, name: str) -> None:
        self.name, cells, calendar = name, table.columns[name], Calendar(table, [name])
        self.cells, self.dated = cells, calendar.holds_dates(name)
        renumber = pd.factorize(cells.codes if cells.is_text else cells.distinct[cells.codes])[0]
        self.codes = np.where(cells.codes < 0, -1, renumber)
        self.distinct = int(np.count_nonzero(np.bincount(self.codes + 1)[1:]))
        self.values = calendar.quietly(name) / DAY if self.dated else table.quiet_numbers(name)
        if cells.distinct.dtype.kind == "m":
            self.values = cells.spread(cells.distinct / np.timedelta64(1, "D"))
        filled = self.values[cells.codes >= 0][:_SAMPLE]
        self.known = filled[np.isfinite(filled)]
        self.numeric = len(self.known) > _MOSTLY * len(filled) * (len(filled) > 3)
        if self.numeric and 19e6 < self.known.min() <= self.known.max() < 21e6:
            self.dated = self.dated or not np.isnan(from_numbers(self.known, "yyyymmdd")).any()

    @functools.cached_property
    def timed(self) -> bool:
        """Whether it holds dates, or numbers that are not negative."""
        return self.numeric and (self.dated or bool(np.mean(self.known >= 0) > _MOSTLY))

    @functools.cached_property
    def whole(self) -> bool:
        return self.timed and not self.dated and bool(np.mean(self.known % 1 == 0) > 0.9)

    @functools.cached_property
    def rises(self) -> bool:
        """Whether it goes up down the whole file, as one system's times do."""
        steps = np.diff(self.values)
        return bool(self.timed and len(steps) > 1 and steps.min() >= 0 and np.mean(steps > 0) > 0.8)

    @property
    def numbers_rows(self) -> bool:
        return self.whole and np.ptp(self.values) + 1 == self.distinct == len(self.codes) > 2

    @functools.cached_property
    def labels(self) -> dict[int, str]:
        """By code, each value as it is written, if they are few."""
        if self.distinct > _MOST_LABELS or self.dated:
            return {}
        codes, rows = np.unique(self.codes, return_index=True)
        labels = zip(codes.tolist(), map(as_label, self.cells.take(rows).values()))
        return dict(sorted((pair for pair in labels if pair[0] >= 0), key=lambda pair: pair[1]))

    def labels_among(self, words: Collection[str]) -> list[str]:
        return [label for label in self.labels.values() if spelled(label) in words]

    @property
    def is_flag(self) -> bool:
        return 0 < len(self.labels) == len(self.labels_among(YES | NO_EVENT))

    def cell(self, row: np.intp) -> str:
        return as_label(self.cells.take(np.array([row])).values()[0])

    def holds(self, labels: Collection[object]) -> np.ndarray:
        words = set(map(spelled, labels))
        return np.isin(self.codes, [c for c, own in self.labels.items() if spelled(own) in words])


class Rows(Histories):
    """A table's rows, by subject and time. `order` has their places in the table."""

    def __init__(self, subject: np.ndarray, time: np.ndarray) -> None:
        time, steps = np.nan_to_num(time, posinf=0, neginf=0), np.diff(subject)
        self.together = bool(np.count_nonzero(steps) == subject.max())
        self.in_order = self.together and bool(((steps > 0) | (np.diff(time) >= 0)).all())
        self.order = np.arange(len(time)) if self.in_order else np.lexsort((time, subject))
        super().__init__(subject[self.order], time[self.order])

    def values(self, column: Profile) -> np.ndarray:
        return column.values[self.order]

    def holding(self, column: Profile, labels: Collection[object]) -> np.ndarray:
        return column.holds(labels)[self.order]

    def fixed(self, column: Profile) -> bool:
        """Whether no subject has two values in it. Empty cells are no values."""
        codes = column.codes[self.order]
        codes, subject = codes[codes >= 0], self.number[codes >= 0]
        return not ((codes[1:] != codes[:-1]) & (subject[1:] == subject[:-1])).any()

    def changes(self, column: Profile) -> bool:
        """A value on a subject's first row alone holds for all; one on a later row may not."""
        given = column.codes[self.order] >= 0
        return not self.fixed(column) or bool((given > given[self.first][self.number]).any())
