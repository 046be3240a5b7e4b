"""Ends of follow-up and deaths that are not given as a column of ends and a column of flags."""

import dataclasses

import numpy as np

from pcjax._core.errors import DataError
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._calendar import Calendar
from pcjax._parsing.layouts._subjects import one_per_subject
from pcjax._parsing.layouts._times import Clock
from pcjax._parsing.values._cells import Cells, cells_of
from pcjax._parsing.values._dates import is_date
from pcjax._parsing.values._numbers import is_number


def as_columns(table: Table) -> None:
    """One end for all becomes a column, and deaths that are dates become `death_time`."""
    options = table.options
    end, died = options.followup, options.died
    if end == "last" and not table.has(end):
        options = dataclasses.replace(options, followup=None, ends_at_last_row=True)
    elif end is not None and not table.has(end) and (is_number(end) or is_date(end)):
        table.columns["(follow-up)"] = Cells(np.zeros(len(table), int), np.array([end], object))
        options = dataclasses.replace(options, followup="(follow-up)")
    if options.baseline == "first" and not table.has("first"):
        options = dataclasses.replace(options, baseline=None, starts_at_first_row=True)
    if died is not None and options.death_time:
        raise DataError("death_time= says who died, so leave died= out.")
    if isinstance(died, str) and Calendar(table, []).holds_dates(table.find(died)):
        options = dataclasses.replace(options, died=None, death_time=died)
    table.options = options


def clock_with_deaths(table: Table, time: str, *others: str | None) -> tuple[Clock, str | None]:
    """The clock for these columns, and the name of its end of follow-up, which a death cuts short.

    A death after the end of follow-up is none.
    """
    options = table.options
    followup = options.followup_column and table.claim(options.followup_column, "end of follow-up")
    death = options.death_time and table.claim(options.death_time, "time of death")
    clock = Clock(table, [time, followup, *others, death])
    if not death:
        return clock, followup
    deaths = clock.read(death)
    deaths = np.where(table.any_by_subject(deaths >= 0)[table.subject], deaths, np.inf)
    deaths = one_per_subject(table, death, deaths, "its time of death")[table.subject]
    remedy = "The time in that row comes after the death. Correct one of the two."
    table.refuse(death, clock.times[time] > deaths, remedy)
    if followup:
        ends = clock.read(followup)
        ends = np.where(
            table.any_by_subject(ends >= 0)[table.subject],
            ends,
            np.where(deaths < np.inf, deaths, np.nan),
        )
        ends = one_per_subject(table, followup, ends, "the end of its follow-up")[table.subject]
    else:
        last = np.zeros(len(table.ids))
        np.fmax.at(last, table.subject, clock.times[time])
        followup, ends = death, np.where(deaths < np.inf, deaths, last[table.subject])
    clock.times[followup] = np.minimum(ends, deaths)
    table.columns["(died)"] = cells_of(1 * (deaths <= ends))
    table.options = dataclasses.replace(options, died="(died)")
    return clock, followup
