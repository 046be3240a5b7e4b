"""Times, given as numbers or as dates after a baseline."""

import datetime
import re

import numpy as np
import pandas as pd

from pcjax._core.arrays import TIE, lagged
from pcjax._core.errors import DataError, check_choice
from pcjax._core.names import fold
from pcjax.reading._covariates import one_per_subject
from pcjax.reading._table import Cells, Table

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_DAY_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4})\b(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[./-](\d{1,2})[./-](\d{1,2})(.*)")
_MONTH_NAME = re.compile(r"(?=.*(?<!\d)\d{4}(?!\d))(?=.*(?<!\d)\d\d?(?!\d)).*[A-Za-z]{3}.*")
_SHORT_YEAR = re.compile(r"\d{1,2}[./-](\d{1,2}|[A-Za-z]{3})[./-]\d{2}")


def _is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return any(p.fullmatch(cell) for p in (_DAY_MONTH, _YEAR_FIRST, _MONTH_NAME, _SHORT_YEAR))
    return isinstance(cell, datetime.date | np.datetime64)


class Clock:
    """Reads the time columns of a table on one scale."""

    def __init__(
        self,
        table: Table,
        names: list[str],
        baseline: str | datetime.date | None,
        time_unit: str,
        dayfirst: bool | None,
    ) -> None:
        check_choice("time_unit", time_unit, DAYS_IN)
        self.table, self.unit = table, datetime.timedelta(days=DAYS_IN[time_unit])
        if _is_date(baseline) and fold(baseline) not in map(fold, table.columns):
            table.columns["baseline="] = Cells(
                np.zeros(len(table.rows), int), np.array([baseline], object)
            )
            baseline = "baseline="
        self.baseline = None if baseline is None else table.find(str(baseline))
        self.names = names + ([self.baseline] if self.baseline else [])
        self.dayfirst = dayfirst
        if self.baseline:
            missing = table.columns[self.baseline].codes < 0
            table.refuse(self.baseline, missing, "Every row needs its baseline. Fill it in.")

    def read(self, name: str, signed: bool = False) -> np.ndarray:
        """A column as time since baseline, with NaN where it is missing."""
        table, cells = self.table, self.table.columns[name]
        dated_baseline = self.baseline is not None and self._holds_dates(self.baseline)
        if self._holds_dates(name):
            if self.baseline is None or not dated_baseline:
                raise DataError(
                    f"Column {name!r} holds dates. Say when each subject's time starts with "
                    "baseline=, a column of dates or one date."
                )
            times = np.asarray((self._dates(name) - self._dates(self.baseline)) / self.unit)
        elif len(cells.distinct) and isinstance(cells.distinct[0], datetime.timedelta):
            times = cells.spread(pd.to_timedelta(cells.distinct) / self.unit)
        elif self.baseline is None or (dated_baseline and name != self.names[0]):
            times = table.numbers(name)
        elif dated_baseline:
            raise DataError(
                f"baseline= holds dates but column {name!r} holds numbers. Leave baseline= out "
                "if these are times since baseline; otherwise format them as dates."
            )
        else:
            times = table.numbers(name) - table.numbers(self.baseline)
        table.refuse(name, np.isinf(times), "Times must be finite. Correct the cell.")
        early = (times < 0) & (not signed)
        table.refuse(name, early, "That is negative, before the baseline. Correct the cell.")
        return times

    def _holds_dates(self, name: str) -> bool:
        sample = self.table.columns[name].distinct[:50]
        return 2 * sum(map(_is_date, sample)) > len(sample)

    def _day_comes_first(self, name: str, example: str) -> bool:
        if self.dayfirst is None:
            cells = (cell for n in self.names for cell in self.table.columns[n].distinct)
            dates = [m for cell in cells if (m := _DAY_MONTH.fullmatch(str(cell)))]
            day_first, month_first = (any(int(m[part]) > 12 for m in dates) for part in (1, 2))
            if day_first == month_first:
                column = self.table.columns[name]
                self.table.refuse(
                    name,
                    column.spread(column.distinct == example) == 1,
                    "The dates do not show whether the day or the month comes first. "
                    "Say so with dayfirst=True or dayfirst=False.",
                )
            self.dayfirst = day_first
        return self.dayfirst

    def _dates(self, name: str) -> pd.DatetimeIndex:
        def parse(cell: object) -> pd.Timestamp:
            if not _is_date(cell) or _SHORT_YEAR.fullmatch(str(cell)):
                return pd.NaT
            if isinstance(cell, str) and (match := _DAY_MONTH.fullmatch(cell)):
                month, day = match.group(*((2, 1) if self._day_comes_first(name, cell) else (1, 2)))
                cell = f"{match[3]}-{month}-{day}{match[4]}"
            try:
                if isinstance(cell, str) and (match := _YEAR_FIRST.fullmatch(cell)):
                    day = datetime.date(*map(int, match.group(1, 2, 3)))
                    cell = f"{day.isoformat()}{match[4]}"
                return pd.Timestamp(cell)
            except ValueError:
                return pd.NaT

        cells = self.table.columns[name]
        dates = pd.to_datetime([*map(parse, cells.distinct), pd.NaT], utc=True)[cells.codes]
        self.table.refuse(
            name,
            dates.isna() & (cells.codes >= 0),
            "That is not a valid date with a four-digit year. Write it as 2020-04-03.",
        )
        return dates


def check_intervals(
    table: Table, name: str, starts: np.ndarray, stops: np.ndarray, opens: np.ndarray
) -> None:
    """Check that each subject's (start, stop) rows follow one another from time 0."""
    expected = np.where(opens, 0, lagged(stops))
    table.refuse(
        name,
        ~np.isclose(starts, expected, rtol=1e-9, atol=0) & (stops > 0),
        "Each interval must start where the subject's previous one stopped, and the first at 0. "
        "Add the missing interval, or correct the overlap.",
    )


def interval_starts(
    table: Table, name: str, starts: np.ndarray, stops: np.ndarray, opens: np.ndarray
) -> np.ndarray:
    """The starts of (start, stop) rows, which may leave holes but not overlap."""
    previous = np.where(opens, 0, lagged(stops))
    table.refuse(
        name, np.isnan(starts) & (stops > 0), "Every interval needs its start. Fill it in."
    )
    starts = np.where(
        np.isclose(starts, previous, rtol=1e-9, atol=0) | ~(stops > 0), previous, starts
    )
    table.refuse(
        name, starts > stops, "The interval starts after it stops. Correct one of the two."
    )
    table.refuse(
        name,
        starts < previous,
        "The interval starts before the subject's previous one stopped. Correct the overlap; if "
        "each row restarts at 0, these are gaps, which read_gaps reads.",
    )
    return starts


def read_followup(
    table: Table, name: str, clock: Clock, subject: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Each subject's end of follow-up, which none of the rows' `times` may pass."""
    ends = clock.read(name)
    table.refuse(name, np.isnan(ends), "Every row needs the end of follow-up. Fill it in.")
    per_subject = one_per_subject(table, name, ends, subject)
    table.refuse(
        name,
        times > ends * (1 + TIE),
        "The time in that row comes after the end of follow-up. Correct one of the two.",
    )
    return per_subject
