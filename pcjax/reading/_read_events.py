"""Reading and checking a table of exact event times."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcjax._core.arrays import TIE, lagged
from pcjax._core.errors import DataError, DataWarning, warn
from pcjax._core.names import fold
from pcjax.data import EventData, Visits
from pcjax.reading._covariates import read_covariates
from pcjax.reading._event_layouts import join_subjects, stack_event_columns
from pcjax.reading._files import Source, load_table
from pcjax.reading._roles import Role, column_of, read_role
from pcjax.reading._table import Table
from pcjax.reading._times import Clock, interval_starts, read_followup

_STARTS = ("start", "tstart", "t.start", "time0", "t0", "begin")
_STATUSES = re.compile(r"status|cnsr|cens|^event|^delta$")


class _Rows(NamedTuple):
    """Sorted by subject and time."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray


def read_events(
    source: Source,
    id: str = "id",
    time: str = "time",
    start: str | None = None,
    event: Role | None = "event",
    died: Role | None = None,
    followup: str | None = None,
    subjects: Source | None = None,
    *,
    wide: str | Sequence[str] | None = None,
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> EventData:
    """Read exact event times, in rows of any order. All other columns become covariates.

    A role is a column of yes and no, or (column, the value or values that mean yes).

    Args:
        source: A path or a data frame, as in `read_panel`.
        id: The column of subject ids.
        time: The column of times or dates at which the rows end.
        start: For (start, stop) rows, the column of starts. A subject is at risk only within its
            rows, and a covariate may change from one to the next.
        event: The role that marks the rows which end in an event. A column whose name has "count"
            may hold several. None, or no column "event", makes every row with a time an event.
        died: The role that marks a death: on the subject's last row, or on all of them.
        followup: The column with the end of follow-up, if no closing row gives it.
        subjects: A table with a row per subject, which includes those with no events.
        wide: For a column per event: the prefix before their numbers, or a list of them.

    The other options are those of `read_panel`.

    >>> rows = {"id": [1, 1, 2], "time": [4, 9, 6], "status": ["relapse", "death", "left"]}
    >>> read_events(rows, event=("status", "relapse"), died=("status", "death"))
    EventData(subjects=2, events=1, deaths=1, columns=[])
    """
    table = Table(load_table(source, [id, time, start or id], encoding, sheet), decimal, labels)
    id = table.find(id)
    if wide is not None and (start is not None or subjects is not None):
        raise ValueError("wide= has a row per subject, so it takes no start= and no subjects=.")
    time = table.find(time) if wide is None else stack_event_columns(table, wide)
    start = None if start is None else table.find(start)
    event = _event_role(table, event, wide is not None, followup, died)
    flag = None if event is None else table.find(column_of(event))
    if len({id, time, start, flag} - {None}) < 2 + bool(start) + bool(flag):
        raise DataError("Give id=, time=, start= and event= different columns.")
    if subjects is None:
        ids = table.identify(id)
    else:
        listed = Table(load_table(subjects, [id], encoding, None), decimal, labels)
        ids = join_subjects(table, id, listed, [time, start, flag])
    followup = None if followup is None else table.find(followup)
    clock = Clock(table, [n for n in (time, followup, start) if n], baseline, time_unit, dayfirst)

    stops = clock.read(time, signed=start is None)
    events = 1.0 * ~np.isnan(stops) if event is None else read_role(table, "event", event)
    _check_cells(table, time, flag, stops, events, bool(followup or subjects is not None))
    stops, events = _from_entry(table, time, stops, events, start is None)
    starts = clock.read(start) if start else np.zeros(len(stops))
    order = np.lexsort((np.nan_to_num(starts), stops, table.columns[id].codes))
    table.take(order)
    rows = _Rows(table.columns[id].codes, starts[order], stops[order], events[order])
    opens = np.diff(rows.subject, prepend=-1) != 0
    if start:
        rows = rows._replace(start=interval_starts(table, start, rows.start, rows.stop, opens))
    else:
        rows = rows._replace(start=np.where(opens, 0, lagged(rows.stop)))
        _warn_if_starts_ignored(table, rows)

    ends = read_followup(table, followup, clock, rows.subject, rows.stop) if followup else None
    deaths = None if died is None else _deaths(table, died, rows)
    _check_closed(table, time, rows, deaths, ends is not None)
    rows, origin = _at_risk(table, time, rows, ends)
    intervals = Visits.from_rows(rows.subject, rows.stop, rows.events, len(ids), rows.start)
    if (unseen := intervals.last == 0).any():
        warn(
            f"{unseen.sum():,} subjects, such as {ids[unseen.argmax()]!r}, were never at risk. "
            "They add nothing to any estimate, nor do their deaths.",
            DataWarning,
        )
    data = EventData.from_rows(
        intervals, np.ones(len(ids)), None if deaths is None else deaths * ~unseen, ids=ids
    )
    used = [id, time, start, flag, died and table.find(column_of(died))]
    # A subject's empty row from the subject table says nothing about the events' own columns.
    counted = np.flatnonzero(~_fillers(table, time, id))
    table.take(counted)
    by_row = np.searchsorted(counted, origin) if start else None
    columns = read_covariates(table, used, table.columns[id].codes, by_row)
    return data._replace(event_types=(flag or "event",)).with_covariates(columns)


def _fillers(table: Table, time: str, id: str) -> np.ndarray:
    """Rows with no time, of subjects that have a row with one."""
    timed, subject = table.columns[time].codes >= 0, table.columns[id].codes
    return ~timed & (np.bincount(subject, timed) > 0)[subject]


def _event_role(
    table: Table, event: Role | None, is_wide: bool, followup: str | None, died: Role | None
) -> Role | None:
    if event == "event" and (is_wide or followup and "event" not in map(fold, table.columns)):
        for name in () if is_wide else table.columns:
            if _STATUSES.search(fold(name)) and not (died and fold(column_of(died)) == fold(name)):
                raise DataError(
                    f"Column {name!r} may say which rows are events. Give event={name!r} if so, "
                    "or event=None if every row is one."
                )
        event = None
    if event is None and followup is None:
        raise DataError(
            "Every row is an event, so nothing says how long the subjects were followed. Name "
            "that column with followup=, or mark closing rows with event=."
        )
    return event


def _check_cells(
    table: Table,
    time: str,
    flag: str | None,
    stops: np.ndarray,
    events: np.ndarray,
    may_be_empty: bool,
) -> None:
    table.refuse(time, np.isnan(stops) & (events > 0), "An event needs its time. Fill it in.")
    table.refuse(
        time,
        np.isnan(stops) & (not may_be_empty),
        "Every row needs its time. Fill it in. (With followup=, a subject with no events may have "
        "a row with none.)",
    )
    if flag:
        table.refuse(flag, np.isnan(events) & ~np.isnan(stops), "Say whether this row is an event.")


def _from_entry(
    table: Table, time: str, stops: np.ndarray, events: np.ndarray, may_precede: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Rows before entry, and rows with no time, become rows of no events at time 0."""
    early = (stops < 0) & may_precede
    table.refuse(
        time, early & ~(events > 0), "That is negative, before the baseline. Correct the cell."
    )
    if early.any():
        warn(
            f"{events[early].sum():,.0f} events came before time 0, the first in "
            f"{table.where(int(early.argmax()))}. They were left out.",
            DataWarning,
        )
    kept = stops >= 0
    return np.where(kept, stops, 0), np.where(kept, events, 0)


def _warn_if_starts_ignored(table: Table, rows: _Rows) -> None:
    for name in table.columns:
        if (
            fold(name) in _STARTS
            and (np.abs(table.loose_numbers(name)[0] - rows.start) > 1e-9 * rows.stop).any()
        ):
            warn(
                f"Everyone is taken to be at risk from time 0 without a break. If column {name!r} "
                f"says otherwise, give start={name!r}.",
                DataWarning,
            )


def _deaths(table: Table, role: Role, rows: _Rows) -> np.ndarray:
    name = table.find(column_of(role))
    flags = read_role(table, "died", role)
    if isinstance(role, str) and (flags == 0).any():  # otherwise an empty cell is how no is said
        unknown = np.bincount(rows.subject, ~np.isnan(flags)) == 0
        table.refuse(name, unknown[rows.subject], "Say whether this subject died.")
    flags, last = np.nan_to_num(flags), np.append(np.diff(rows.subject) != 0, True)
    earlier = rows.stop < rows.stop[last][rows.subject] * (1 - TIE)
    always = np.bincount(rows.subject, 1 - flags) == 0
    table.refuse(
        name,
        (flags > 0) & earlier & ~always[rows.subject],
        "The subject has later rows. Mark a death on its last row, or on all of them.",
    )
    return 1.0 * (np.bincount(rows.subject, flags) > 0)


def _check_closed(
    table: Table, time: str, rows: _Rows, deaths: np.ndarray | None, has_followup: bool
) -> None:
    """Follow-up that ends at the last event hides the quiet time after it."""
    timed = np.bincount(rows.subject, table.columns[time].codes >= 0) > 0
    remedy = "Name the column with the end of follow-up with followup=."
    table.refuse(
        time, ~timed[rows.subject] & (not has_followup), f"The subject has no time. {remedy}"
    )
    last = np.append(np.diff(rows.subject) != 0, True)
    closing = (rows.events == 0) & (rows.stop == rows.stop[last][rows.subject])
    closed = (np.bincount(rows.subject, closing) > 0) | (False if deaths is None else deaths > 0)
    if not has_followup and not closed.any():
        warn(
            "Every subject's last row is an event, so follow-up is taken to end there, and the "
            f"rates come out too high if it went on. Add a closing row for each. Or: {remedy}",
            DataWarning,
        )


def _at_risk(
    table: Table, time: str, rows: _Rows, ends: np.ndarray | None
) -> tuple[_Rows, np.ndarray]:
    """The intervals that have a length, up to the end of follow-up, and the row behind each."""
    origin = np.arange(len(rows.stop))
    if ends is not None:
        last = origin[np.append(np.diff(rows.subject) != 0, True)]
        closing = _Rows(
            rows.subject[last], rows.stop[last], np.maximum(ends, rows.stop[last]), 0 * ends
        )
        rows = _Rows(*(np.insert(a, last + 1, b) for a, b in zip(rows, closing)))
        origin = np.insert(origin, last + 1, last)
    lasts = rows.stop - rows.start > TIE * rows.stop
    if not lasts.any():
        raise DataError(f"Column {time!r} has no time after 0. Check that time= is right.")
    # A row of no length adds its events to the interval that ends at its time.
    owner = np.maximum.accumulate(np.where(lasts, np.arange(len(lasts)), 0))
    joins = (
        lasts[owner]
        & (rows.subject[owner] == rows.subject)
        & (rows.stop - rows.stop[owner] <= TIE * rows.stop)
    )
    table.refuse(
        time,
        np.bincount(origin, (rows.events > 0) & ~joins) > 0,
        "That event comes when the subject is not yet at risk. Give it a later time, such as half "
        "a day for an event on the day of entry.",
    )
    rows = rows._replace(events=np.bincount(owner, rows.events, len(lasts)))
    return _Rows(*(column[lasts] for column in rows)), origin[lasts]
