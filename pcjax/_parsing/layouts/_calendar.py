"""A table's columns of dates, as moments."""

import copy
import datetime
import functools
import re
import time

import numpy as np
import pandas as pd
from dateutil import tz

from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._table import Table
from pcjax._parsing.values._dates import (
    DAY_MONTH,
    EARLIEST,
    LATEST,
    NAME_FIRST,
    NAMED,
    PARTIAL,
    WORDY,
    YEAR_FIRST,
    from_numbers,
    full_year,
    has_zone,
    is_date,
    moment_of,
)


class Calendar:
    """Reads these columns of a table as moments. The day comes first in all of them, or in none."""

    def __init__(self, table: Table, names: list[str]) -> None:
        self.table, self.names, self.dayfirst = table, names, table.options.dayfirst
        self.order_mattered = False

    def holds_dates(self, name: str) -> bool:
        cells = self.table.columns[name].unlabelled()
        if not cells.is_text:
            return cells.distinct.dtype.kind == "M"
        sample = cells.distinct[np.unique(cells.codes[cells.codes >= 0][:200])]
        return 2 * sum(map(is_date, sample)) >= max(len(sample), 1)

    def _day_comes_first(self, name: str, example: re.Match) -> bool:
        self.order_mattered = True
        if self.dayfirst is None:
            columns = (self.table.columns[n] for n in self.names)
            cells = (cell for column in columns if column.is_text for cell in column.distinct)
            dates = [m for cell in cells if (m := DAY_MONTH.fullmatch(str(cell)))]
            day_first, month_first = (any(int(m[part]) > 12 for m in dates) for part in (1, 3))
            year_first = example[2] == "-" and len(example[4]) == 2
            if day_first == month_first or year_first:
                self.table.refuse(
                    name,
                    self.table.columns[name].holds(lambda cell: cell == example[0]),
                    "The dates do not show whether the day or the month comes first. "
                    "Say so with dayfirst=True or dayfirst=False."
                    + " If the year does, write it in four digits."
                    * year_first,
                )
            self.dayfirst = day_first
        return self.dayfirst

    def _moment(self, cell: str | datetime.date | np.datetime64) -> float:
        return moment_of(cell, self.on_wall_clock)

    def _parse(self, name: str, cell: object, styles: set[str]) -> float:
        if not isinstance(cell, str):
            styles.add("stored as dates")
            return self._moment(cell) if isinstance(cell, datetime.date | np.datetime64) else np.nan
        if match := YEAR_FIRST.fullmatch(cell):
            (year, month, day, rest), style = match.groups(), "year, month, day"
        elif match := DAY_MONTH.fullmatch(cell):
            day, _, month, year, rest = match.groups()
            style = "day, month, year"
            if not self._day_comes_first(name, match):
                day, month, style = month, day, "month, day, year"
        elif match := NAMED.fullmatch(cell):
            (day, month, year, rest), style = match.groups(), "day, month's name, year"
        elif match := NAME_FIRST.fullmatch(cell):
            (month, day, year, rest), style = match.groups(), "month's name, day, year"
        else:
            styles.add("in words")
            return self._moment(cell) if WORDY.fullmatch(cell) else np.nan
        styles.add(style + " in two digits, from 1969 to 2068" * (len(year) == 2))
        if not month.isdigit():
            return self._moment(f"{day} {month} {full_year(year)} {rest}")
        try:
            return self._moment(
                f"{datetime.date(full_year(year), int(month), int(day)).isoformat()}{rest}"
            )
        except ValueError:
            return np.nan

    def _warn_if_zone_is_unknown(self, name: str) -> None:
        if isinstance(self.table.columns[name].zone, tz.tzlocal):
            self.table.ledger.warn(
                f"The times in column {name!r} have no zone, so beside plain dates they were read "
                f"in this computer's, {time.tzname[0]}. If they are from another, set it in R, as "
                "in attr(x, 'tzone') <- 'Asia/Tokyo', and save the file again."
            )

    def _written(self, name: str) -> tuple[np.ndarray, str]:
        cells = self.table.columns[name]
        if not cells.is_text:
            stamps = cells.distinct
            if cells.zone and self.on_wall_clock:
                self._warn_if_zone_is_unknown(name)
                local = pd.DatetimeIndex(stamps, tz="UTC").tz_convert(cells.zone)
                stamps = local.tz_localize(None).to_numpy()
            moments = cells.spread(stamps.astype("datetime64[us]").astype(np.int64))
            return moments, f"stored as dates{f' ({cells.scale})' if cells.scale else ''}"
        cells, styles = cells.compact(), set[str]()
        text = pd.Series(cells.distinct).astype(str)
        standard = text.where(text.str.fullmatch(r"(19|20)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?"))
        quick = pd.DatetimeIndex(pd.to_datetime(standard, format="ISO8601", errors="coerce"))
        distinct = np.where(quick.isna(), np.nan, quick.as_unit("us").asi8)
        for index in np.flatnonzero(quick.isna()):
            distinct[index] = self._parse(name, cells.distinct[index], styles)
        styles |= {"year, month, day"} if quick.notna().any() else set()
        moments = cells.spread(distinct)
        partial = (
            cells.holds(lambda cell: isinstance(cell, str) and PARTIAL.fullmatch(cell))
            if np.isnan(distinct).any()
            else False
        )
        remedy = "That date is partial. Give its day, as your analysis plan imputes it."
        self.table.refuse(name, partial & np.isnan(moments), remedy)
        return moments, "; ".join(sorted(styles))

    def quietly(self, name: str) -> np.ndarray:
        """The moments that can be read, for a look that must raise and record nothing."""
        scratch = copy.copy(self.table)
        scratch.ledger = Ledger([])
        scratch.forget_faults()
        return Calendar(scratch, self.names).moments(name)

    def _has_zone(self, name: str) -> bool:
        cells = self.table.columns[name]
        return bool(cells.zone) or cells.is_text and any(map(has_zone, cells.distinct[:20]))

    @functools.cached_property
    def on_wall_clock(self) -> bool:
        """A plain date is a local one, so beside it a time with a zone is taken as local too."""
        return not all(self._has_zone(name) for name in self.names if self.holds_dates(name))

    def moments(self, name: str, scheme: str | None = None) -> np.ndarray:
        """With NaN where a date is missing. A `scheme` says how numbers stand for dates."""
        table, filled = self.table, self.table.columns[name].codes >= 0
        moments, style = (
            (from_numbers(table.numbers(name), scheme), f"numbers, as in {scheme}")
            if scheme
            else self._written(name)
        )
        table.ledger.reading.dates[name] = style
        table.refuse(
            name, np.isnan(moments) & filled, "That is not a valid date. Write it as 2020-04-03."
        )
        table.refuse(
            name,
            (moments < EARLIEST) | (moments > LATEST),
            "That looks like a placeholder. Put in the true date, such as that of the data "
            "cut-off.",
        )
        return moments
