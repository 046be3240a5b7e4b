"""Times on one scale, whether given as numbers, as durations or as dates after a baseline."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import TIE
from pcjax._core.names import fold
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._behaviour import MOSTLY
from pcjax._parsing.layouts._calendar import Calendar
from pcjax._parsing.layouts._subjects import one_per_subject
from pcjax._parsing.values._cells import Cells
from pcjax._parsing.values._dates import DAY, PACKED, SCHEMES, from_numbers, is_date
from pcjax._parsing.values._numbers import is_number

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_UNIT_WORDS = {
    "hours": "hours?|hrs?",
    "days": "days?",
    "weeks": "weeks?|wks?",
    "months": "months?|mos?",
    "years": "years?|yrs?",
}
DATED = re.compile(r"date|dtc?$|^dt")
LOGGED = re.compile(r"(log|ln)[\W_]?(day|week|month|y(ea)?r|hour|time|t$|exp|fu|follow|p|dur)")


def unit_in(name: str) -> str | None:
    """The unit of time that a column's name mentions."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    found = (u for u, w in _UNIT_WORDS.items() if re.search(f"(?<![a-z])({w})(?![a-z])", words))
    return next(found, None)


def _are_day_numbers(numbers: np.ndarray, least: float = 10_000) -> bool:
    """Whether they could count the days from 1900, 1960 or 1970 to some recent ones."""
    return bool(len(numbers) and numbers.min() >= least and numbers.max() <= 60_000)


def are_calendar_years(numbers: np.ndarray) -> bool:
    """Whether nearly all could be, as times since a start hardly ever are."""
    recent = (numbers >= 1800) & (numbers <= 2100)
    return bool(len(numbers) > 1 and recent.mean() >= MOSTLY and np.ptp(numbers[recent]) > 0)


class Clock:
    """Reads the time columns of a table, the first of which times its records."""

    def __init__(self, table: Table, names: Sequence[str | None]) -> None:
        options, baseline = table.options, table.options.baseline
        check_choice("time_unit", options.time_unit, DAYS_IN)
        check_choice("dates", options.dates, (None, *SCHEMES))
        self.table, self.unit = table, DAY * DAYS_IN[options.time_unit]
        self.timed = [name for name in names if name]
        self.first = options.starts_at_first_row
        if self.first:
            baseline = options.start or self.timed[0]
        if (
            baseline is not None
            and not table.has(baseline)
            and (is_date(baseline) or is_number(baseline))
        ):
            table.columns["(baseline)"] = Cells(
                np.zeros(len(table), int), np.array([baseline], object)
            )
            baseline = "(baseline)"
        self.baseline = None if baseline is None else table.claim(str(baseline), "time 0")
        every = self.timed + ([self.baseline] if self.baseline else [])
        self.calendar = Calendar(table, every)
        self.dated = {name for name in every if self.calendar.holds_dates(name)}
        self.lasting = {name for name in every if self._holds_durations(name)}
        self.numbers = {n: table.numbers(n) for n in every if n not in self.dated | self.lasting}
        self.schemes = self._schemes()
        self.dated |= self.schemes.keys()
        self.origin = np.zeros(len(table.ids))  # by subject
        self.times = self._read_all()
        if options.inclusive:
            self._count_both_ends()
        self._review()

    def _holds_durations(self, name: str) -> bool:
        distinct = self.table.columns[name].distinct
        return distinct.dtype.kind == "m" or any(
            isinstance(c, datetime.timedelta) for c in distinct[:1]
        )

    def _schemes(self) -> dict[str, str]:
        """The columns of numbers that stand for dates, and how."""
        options, schemes = self.table.options, {}
        known = {name: values[~np.isnan(values)] for name, values in self.numbers.items()}
        for name, values in known.items():
            if options.dates == "none" or not len(values):
                continue
            if options.dates:
                schemes[name] = options.dates
            elif 19e6 <= np.median(values[:99]) < 21e6 and (
                np.mean(np.isnan(from_numbers(values[:99], "yyyymmdd"))) <= 0.5
            ):
                schemes[name] = "yyyymmdd"
        if options.dates and self.baseline in self.dated | schemes.keys():
            origin = np.nanmin(self.calendar.moments(self.baseline, schemes.get(self.baseline)))
            # Numbers that would all come before the baseline are times since it.
            return {
                n: s
                for n, s in schemes.items()
                if (from_numbers(known[n], s) >= origin).any() or n == self.baseline
            }
        # Day numbers of any origin have the same differences.
        undecided = self.baseline in known and not (self.dated or schemes or options.dates)
        if undecided and options.time_unit != "days" and all(map(_are_day_numbers, known.values())):
            return dict.fromkeys(known, "excel")
        return schemes

    def _read_all(self) -> dict[str, np.ndarray]:
        table, origin = self.table, np.zeros(len(self.table))
        moments = {
            n: self.calendar.moments(n, self.schemes.get(n))
            for n in self.calendar.names
            if n in self.dated
        }
        if self.baseline in self.lasting:
            origin = self._durations(self.baseline)
        elif self.baseline in self.dated:
            origin = moments[self.baseline]
        elif self.baseline:
            origin = self.numbers[self.baseline]
        if self.baseline and np.isnan(origin).any() and not self.first:
            origin = np.where(
                np.isnan(origin),
                one_per_subject(table, self.baseline, origin, "its baseline")[table.subject],
                origin,
            )
        if self.first or self.baseline and fold(self.baseline) == fold(table.options.start):
            origin = pd.Series(origin).groupby(table.subject).transform("min").to_numpy()
        self.origin[table.subject] = origin
        times, dated_origin = {}, self.baseline in self.dated
        for name in self.timed:
            if name in self.dated and not dated_origin:
                raise DataError(self._lacks_origin(name))
            if name in self.dated:
                times[name] = (moments[name] - origin) / self.unit
            else:
                values = self._durations(name) if name in self.lasting else self.numbers[name]
                times[name] = values if dated_origin or not self.baseline else values - origin
        if dated_origin and self.dated == {self.baseline} and not self.first:
            raise DataError(
                f"baseline= holds dates but column {self.timed[0]!r} holds numbers. Leave "
                "baseline= out if these are times since baseline, or say whose dates they are, as "
                "in dates='excel'."
            )
        return times

    @property
    def day(self) -> float:
        """One day among dates, and one unit among numbers."""
        return DAY / self.unit if self.dated else 1.0

    def _count_both_ends(self) -> None:
        """A day has its whole length: a start is its beginning, and any other time its end."""
        options = self.table.options
        start = options.start and self.table.find(options.start)
        from_zero = (self.times[start or self.timed[0]] == 0).any()
        for name in self.times:
            counts_from_one = name not in self.dated and not (
                from_zero or self.baseline in self.numbers.keys() - self.dated
            )
            self.times[name] = self.times[name] + self.day * ((name != start) - counts_from_one)

    def as_times(self, name: str) -> np.ndarray | None:
        """Any other column on the times' scale, or None if it is of another kind. Sorted or not."""
        table, origin = self.table, self.origin[self.table.subject]
        if self.timed[0] in self.dated - self.schemes.keys():
            if not self.calendar.holds_dates(name):
                return None
            return (Calendar(table, [name]).quietly(name) - origin) / self.unit
        cells = table.columns[name]
        if self.dated or cells.is_text and not any(map(is_number, cells.distinct[:5])):
            return None
        return table.quiet_numbers(name) - origin

    def _lacks_origin(self, name: str) -> str:
        if self.baseline:
            return (
                f"Column {name!r} holds dates, but the baseline {self.baseline!r} holds numbers. "
                "Say whose dates those are, as in dates='excel'."
            )
        plain = " Give dates='none' if these are plain numbers." * (name in self.schemes)
        return (
            f"Column {name!r} holds dates. Say when each subject's time starts with baseline=, a "
            f"column of dates or one date; or give baseline='first' for its first row.{plain}"
        )

    def _durations(self, name: str) -> np.ndarray:
        cells = self.table.columns[name]
        odd = cells.holds(lambda cell: not isinstance(cell, datetime.timedelta))
        self.table.refuse(name, odd, "The other cells are durations. Write them all alike.")
        return cells.spread(pd.to_timedelta(cells.distinct) / pd.Timedelta(1, "us")) / self.unit

    def _review(self) -> None:
        """Catch scales that differ, and options that did nothing."""
        table, ledger, options = self.table, self.table.ledger, self.table.options
        plain = {n: v[~np.isnan(v)] for n, v in self.numbers.items() if n not in self.dated}
        if measured := bool(self.dated | self.lasting):
            ledger.reading.unit = options.time_unit
        elif options.time_unit != "days":
            ledger.no_effect(f"time_unit={options.time_unit!r}", "the times are numbers, not dates")
        if options.dayfirst is not None and not self.calendar.order_mattered:
            ledger.no_effect("dayfirst=", "no date is written as 03/04/2020 is")
        if options.dates not in (None, "none") and not self.schemes:
            ledger.no_effect("dates=", "no column of times holds such numbers")
        if len({table.columns[name].scale for name in plain}) > 1 and self.baseline in plain:
            ledger.refuse(
                f"The columns {list(plain)} count time in different periods. Convert them."
            )
        if self.baseline in plain and options.dates is None:
            self._refuse_packed(np.concatenate([values[:200] for values in plain.values()]))
        if not (measured or self.baseline or options.start or options.dates):
            self._doubt_years(self.timed[0], plain[self.timed[0]])
        units = {name: unit for name in plain if (unit := unit_in(name))}
        if not measured and len(set(units.values())) > 1:
            ledger.warn(
                f"By their names, the columns differ in unit: {units}. If so, convert them."
            )
        for name, values in plain.items():
            if measured and units.get(name, options.time_unit) != options.time_unit:
                ledger.refuse(
                    f"Column {name!r} seems to be in {units[name]}, and the dates are read in "
                    f"{options.time_unit}. Give time_unit={units[name]!r}."
                )
            elif options.dates is None and (measured or not self.baseline):
                self._refuse_day_numbers(name, values, measured)

    def _doubt_years(self, name: str, values: np.ndarray) -> None:
        is_duration = self.table.options.exposure or self.table.options.length
        if are_calendar_years(values) and not is_duration:
            self.table.ledger.doubt(
                f"Column {name!r} runs from {values.min():g} to {values.max():g}, as calendar "
                "years do, but was read as time since each subject's start. If they are years, say "
                f"when watching began, as in baseline={math.ceil(values.min()) - 1}.",
                dates="none",
            )

    def _refuse_packed(self, values: np.ndarray) -> None:
        """Digits such as 211215 have no meaningful differences."""
        if not len(values) or values.min() < 100_000:
            return
        fits = [f"dates={s!r}" for s in PACKED if not np.isnan(from_numbers(values, s)).any()]
        monthly = (
            (values > 190_000) & (values < 210_000) & (values % 100 >= 1) & (values % 100 <= 12)
        )
        if fits or monthly.all():
            remedy = (
                f"Say how, with {' or '.join(fits)}" if fits else "They lack the day, so add one"
            )
            self.table.ledger.refuse(
                "The times and their baseline look like dates written as digits, such as "
                f"{values[0]:.0f}. {remedy}; or give dates='none' if they are plain times."
            )

    def _refuse_day_numbers(self, name: str, values: np.ndarray, measured: bool) -> None:
        huge = len(values) and 1e8 < values.min() > 0.8 * values.max()
        if not (
            huge or _are_day_numbers(values) and (measured or values.min() > 0.75 * values.max())
        ):
            return
        fault = self.table.fault(
            name,
            self.table.columns[name].codes >= 0,
            "That looks like a date stored as a number. Say whose, as in dates='excel', 'sas' or "
            f"'stata'{'' if self.baseline else ', with baseline='}; or give dates='none' if these "
            "are plain times.",
        )
        sure = measured or DATED.search(fold(name))
        (self.table.ledger.refuse if sure else self.table.ledger.warn)(cast(str, fault))

    def read(self, name: str, signed: bool = False) -> np.ndarray:
        """A column as time since baseline, with NaN where it is missing. Call it before sorting."""
        times = self.times[name]
        self.table.refuse(name, np.isinf(times), "Times must be finite. Correct the cell.")
        if not signed:
            remedy = "Correct the cell, or leave such rows out with where=."
            if self.baseline in self.numbers.keys() - self.dated and (times < 0).all():
                remedy = (
                    "If these are times since a baseline that is a day number, give dates='excel'."
                )
            self.table.refuse(name, times < 0, f"That is negative, before the baseline. {remedy}")
        return times


def interval_starts(
    table: Table, name: str, starts: np.ndarray, stops: np.ndarray, opens: np.ndarray, day: float
) -> np.ndarray:
    """The starts of (start, stop) rows, which may leave holes but not overlap."""
    previous = before(stops, opens)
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
    inner = ~opens & (stops > 0)
    skipped = inner & np.isclose(starts - previous, day)
    if not table.options.inclusive and skipped.sum() >= max(2, 0.7 * inner.sum()):
        table.ledger.doubt(
            f"Each interval in column {name!r} starts a day after the one before stops, so a day "
            "between them is not counted. If both ends belong to it, give inclusive=True.",
            inclusive=False,
        )
    return starts


def read_followup(table: Table, name: str, ends: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each subject's end of follow-up, which none of the rows' `times` may pass."""
    each = one_per_subject(table, name, ends, "the end of its follow-up")
    table.refuse(
        name,
        times > each[table.subject] * (1 + TIE),
        "The time in that row comes after the end of follow-up. Correct one of the two, or leave "
        "such rows out with where=.",
    )
    if np.sum(times > 0) >= 10 and np.median(each) > 6 * np.nanmax(times):
        table.ledger.warn(
            f"Follow-up in column {name!r} is typically {np.median(each):g}, but no record comes "
            f"after {np.nanmax(times):g}. If their units differ, convert one of them."
        )
    return each
