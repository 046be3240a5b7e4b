"""The checked rows of a table of exact event times."""

import re
from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.limits import TIE
from pcjax._core.names import fold
from pcjax.reading.formats._ledger import Ledger
from pcjax.reading.formats._options import Options, Role, listed
from pcjax.reading.formats._table import Table, before
from pcjax.reading.layouts._covariates import Roster, read_covariates
from pcjax.reading.layouts._opening import opened, read_weights
from pcjax.reading.layouts._roles import (
    COUNTED,
    blank_is_no,
    column_of,
    read_counts,
    read_deaths,
    read_role,
    says_yes_or_no,
)
from pcjax.reading.layouts._subjects import warn_if_ids_restart
from pcjax.reading.layouts._times import Clock, interval_starts, read_followup
from pcjax.reading.layouts._wide import lengthen_events

_STARTS = ("start", "tstart", "t.start", "time0", "t0", "begin")
_STATUSES = re.compile(r"status|cnsr|cens|^event|^delta$")


class Intervals(NamedTuple):
    """Sorted by subject and time."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray


class EventRecords(NamedTuple):
    roster: Roster
    rows: Intervals
    origin: np.ndarray  # the table's row behind each
    name: str


def read_event_records(options: Options, ledger: Ledger) -> EventRecords:
    if options.wide is not None and options.start is not None:
        raise ValueError("wide= has a row per subject, so it takes no start=.")
    own = [options.time, options.start, options.event and column_of(options.event)]
    with opened(options, own, ledger) as table:
        records = _read(table, options)
    ledger.reading.totals = records.roster.totals(records.rows.subject, events=records.rows.events)
    return records


def _read(table: Table, options: Options) -> EventRecords:
    if options.wide is not None:
        lengthen_events(table, options.wide)
    time = table.claim(options.time or "time", "time") if options.wide is None else "(time)"
    start = options.start and table.claim(options.start, "start")
    event = _event_role(table, options)
    flag = event and table.claim(column_of(event), "event")
    roles = [*map(table.find, listed(options.id)), *filter(None, (time, start, flag))]
    if len(set(roles)) < len(roles):
        raise DataError("Give id=, time=, start= and event= different columns.")
    followup = options.followup and table.claim(options.followup, "end of follow-up")
    clock = Clock(table, [time, followup, start])

    stops = clock.read(time, signed=not start)
    events = 1.0 * ~np.isnan(stops) if event is None else _events(table, event, stops)
    _check_cells(table, time, flag, stops, events)
    stops, events = _from_entry(table, time, stops, events)
    starts = clock.read(start) if start else np.zeros(len(stops))
    given_ends = clock.read(followup) if followup else starts
    order = table.sort(stops, np.nan_to_num(starts))
    rows = Intervals(table.subject, starts[order], stops[order], events[order])
    warn_if_ids_restart(table, roles, np.where(rows.stop > 0, rows.stop, np.nan))
    if start:
        rows = rows._replace(
            start=interval_starts(table, start, rows.start, rows.stop, table.opens)
        )
    else:
        rows = rows._replace(start=before(rows.stop, table.opens))
        _warn_if_starts_ignored(table, rows)

    ends = read_followup(table, followup, given_ends[order], rows.stop) if followup else None
    died = read_deaths(table, options.died, rows.stop)[0] if options.died else None
    _check_closed(table, time, rows, died)
    rows, origin = _at_risk(table, time, rows, ends)
    ends = np.zeros(len(table.ids))
    ends[rows.subject] = rows.stop
    if (unseen := ends == 0).any():
        table.ledger.warn(
            f"{unseen.sum():,} subjects, such as {table.ids[unseen.argmax()]!r}, were never at "
            "risk. They add nothing to any estimate, nor do their deaths."
        )
    used = [time, start, flag, options.died and table.find(column_of(options.died))]
    died = None if died is None else died * ~unseen
    roster = Roster(table.ids, read_weights(table), ends, died, read_covariates(table, used))
    return EventRecords(roster, rows, origin, flag or "event")


def _events(table: Table, role: Role, stops: np.ndarray) -> np.ndarray:
    """A column whose name says that it counts may hold any number."""
    if (
        isinstance(role, str)
        and COUNTED.search(fold(role))
        and not says_yes_or_no(table, table.find(role))
    ):
        return read_counts(table, table.find(role))
    return blank_is_no(read_role(table, "event", role))


def _event_role(table: Table, options: Options) -> Role | None:
    event, is_wide = options.event, options.wide is not None
    if event == "event" and (is_wide or options.followup and not table.has("event")):
        for name in () if is_wide else table.positions:
            ends = table.columns[name].holds(lambda cell: fold(cell) in ("censored", "death")).any()
            if (ends or _STATUSES.search(fold(name))) and fold(
                column_of(options.died or "")
            ) != fold(name):
                raise DataError(
                    f"Column {name!r} may say which rows are events. Give event={name!r} if so, "
                    "or event=None if every row is one."
                )
        event = None
    if event is None and options.followup is None:
        raise DataError(
            "Every row is an event, so nothing says how long the subjects were followed. Name "
            "that column with followup=, or mark closing rows with event=."
        )
    return event


def _check_cells(
    table: Table, time: str, flag: str | None, stops: np.ndarray, events: np.ndarray
) -> None:
    untimed = np.isnan(stops)
    undated = untimed & (events > 0)
    if not flag and table.options.wide is None:
        # An empty row can stand for no events only on its own, and if no subject table does that.
        crowded = np.bincount(table.subject)[table.subject] > 1
        undated = untimed & (table.remark == 0) & (crowded | (table.remark > 0).any())
    table.refuse(time, undated, "An event needs its time. Fill it in.")
    table.refuse(
        time,
        untimed & (table.options.followup is None) & (table.remark == 0),
        "Every row needs its time. Fill it in. (With followup=, a subject with no events may have "
        "a row with none.)",
    )
    if flag:
        table.refuse(flag, np.isnan(events) & ~untimed, "Say whether this row is an event.")


def _from_entry(
    table: Table, time: str, stops: np.ndarray, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows before entry, and rows with no time, become rows of no events at time 0."""
    early = stops < 0
    table.refuse(
        time, early & ~(events > 0), "That is negative, before the baseline. Correct the cell."
    )
    table.set_aside(early, "an event before time 0")
    if early.any():
        table.ledger.warn(
            f"{events[early].sum():,.0f} events came before time 0, the first in "
            f"{table.where(int(early.argmax()))}. They were left out."
        )
    kept = stops >= 0
    return np.where(kept, stops, 0), np.where(kept, np.nan_to_num(events), 0)


def _warn_if_starts_ignored(table: Table, rows: Intervals) -> None:
    for name in table.columns:
        if (
            fold(name) in _STARTS
            and (np.abs(table.loose_numbers(name)[0] - rows.start) > 1e-9 * rows.stop).any()
        ):
            table.ledger.warn(
                f"Everyone is taken to be at risk from time 0 without a break. If column {name!r} "
                f"says otherwise, give start={name!r}."
            )


def _check_closed(table: Table, time: str, rows: Intervals, died: np.ndarray | None) -> None:
    """Follow-up that ends at the last event hides the quiet time after it."""
    if table.options.followup:
        return
    timed = table.any_by_subject(table.columns[time].codes >= 0)
    remedy = "name the column with the end of follow-up with followup=."
    table.refuse(time, ~timed[rows.subject], f"The subject has no time, so {remedy}")
    closing = (rows.events == 0) & (rows.stop == rows.stop[table.closes][rows.subject])
    if not (closing.any() or died is not None and died.any()):
        table.ledger.warn(
            "Every subject's last row is an event, so follow-up is taken to end there, and the "
            f"rates come out too high if it went on. Add a closing row for each, or {remedy}"
        )


def _at_risk(
    table: Table, time: str, rows: Intervals, ends: np.ndarray | None
) -> tuple[Intervals, np.ndarray]:
    """The intervals that have a length, up to the end of follow-up, and the row behind each."""
    origin = np.arange(len(rows.stop))
    if ends is not None:
        last = origin[table.closes]
        closing = Intervals(
            rows.subject[last], rows.stop[last], np.fmax(ends, rows.stop[last]), 0 * last
        )
        rows = Intervals(*(np.insert(a, last + 1, b) for a, b in zip(rows, closing)))
        origin = np.insert(origin, last + 1, last)
    lasts = rows.stop - rows.start > TIE * rows.stop
    if not lasts.any():
        table.ledger.stop(f"Column {time!r} has no time after 0. Check that time= is right.")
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
    return Intervals(*(column[lasts] for column in rows)), origin[lasts]
