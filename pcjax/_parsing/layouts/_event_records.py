"""The checked rows of a table of exact event times."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import TIE, check_limit
from pcjax._core.names import fold, listed
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Role
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._amounts import event_costs, event_counts, units_stood_for
from pcjax._parsing.layouts._covariates import Roster
from pcjax._parsing.layouts._doubts import (
    doubt_covariates,
    doubt_gaps,
    doubt_running_numbers,
    doubt_windows,
)
from pcjax._parsing.layouts._ends import clock_with_deaths
from pcjax._parsing.layouts._episodes import (
    Intervals,
    Spells,
    back_at_risk,
    no_spells,
    outside_episodes,
)
from pcjax._parsing.layouts._opening import opened, read_weights
from pcjax._parsing.layouts._roles import (
    COUNTED,
    blank_is_no,
    column_of,
    read_counts,
    read_deaths,
    read_role,
    says_yes_or_no,
)
from pcjax._parsing.layouts._subjects import warn_if_ids_restart
from pcjax._parsing.layouts._times import interval_starts, read_followup
from pcjax._parsing.layouts._wide import lengthen_events
from pcjax._parsing.layouts._windows import window_changes, window_starts

_HALF_A_UNIT = 0.5
_MOSTLY_UNCLOSED = 0.7  # some follow-up does end at an event, as at the last one counted
_STATUSES = re.compile(r"status|cnsr|cens|^event|^delta$")


class EventRecords(NamedTuple):
    """`counts` and `costs` are by row at risk and event type."""

    roster: Roster
    rows: Intervals
    origin: np.ndarray  # the table's row behind each
    types: list[str]
    counts: np.ndarray
    costs: np.ndarray | None
    off_risk: Spells


def read_event_records(options: Options, ledger: Ledger) -> EventRecords:
    if options.wide is not None and options.start is not None:
        raise ValueError("wide= has a row per subject, so it takes no start=.")
    own = [options.time, options.start, options.event and column_of(options.event)]
    check_choice("at_zero", options.at_zero, ("error", "keep", "drop"))
    with opened(
        options,
        [
            *own,
            options.end,
            options.cost,
            options.event_type,
            options.stands_for,
            _multiplicity(options),
        ],
        ledger,
        True,
    ) as table:
        records = _read(table, table.options)
    ledger.reading.totals = records.roster.totals(records.rows.subject, events=records.rows.events)
    return records


def _read(table: Table, options: Options) -> EventRecords:
    if options.wide is not None:
        event = lengthen_events(table, options.wide, options.event)
        table.options = options = dataclasses.replace(options, event=event)
    time = table.claim(options.time or "time", "time") if options.wide is None else "(time)"
    start = options.start and table.claim(options.start, "start")
    event = _event_role(table, options)
    flag = event and table.claim(column_of(event), "event")
    roles = [*map(table.find, listed(options.id)), *filter(None, (time, start, flag))]
    if len(set(roles)) < len(roles):
        raise DataError("Give id=, time=, start= and event= different columns.")
    end = options.end and table.claim(options.end, "end of episode")
    counted = (name := _multiplicity(options)) and table.claim(name, "count")

    clock, followup = clock_with_deaths(table, time, start, end)
    options, stops = table.options, clock.read(time, signed=not start)
    events = 1.0 * ~np.isnan(stops) if event is None else _events(table, event, stops)
    _check_cells(table, time, flag, stops, events, bool(followup))
    if options.id is None and len(events) > 1 and (events > 0).all():
        table.ledger.doubt(
            "With id=None each row is a subject, and here each has one event. If these are the "
            "failures of one system, give one_system=True."
        )
    changes = 0 * table.subject if options.opens is None else window_changes(table, event, events)
    if options.inclusive:  # a window opens at the beginning of its day
        stops = stops - clock.day * (changes > 0)
    if counted:
        events = event_counts(table, counted, events, stops, flag is not None)
    elif options.cumulative:
        raise DataError("cumulative=True needs count=, the column of running numbers.")
    units = units_stood_for(table, events)
    if "(wanted)" in table.columns:
        events = events * table.numbers("(wanted)")
    priced = options.cost and table.claim(options.cost, "cost")
    costs = event_costs(table, priced, events) if priced else np.zeros(len(events))
    onsets = np.where(events > 0, stops, np.nan)
    starts = clock.read(start) if start else np.zeros(len(stops))
    stops, events = _from_entry(table, time, stops, events)
    typed = options.event_type and table.claim(options.event_type, "event type")
    kind, types = _types(table, typed, events) if typed else (0 * table.subject, [flag or "event"])
    order = table.sort(stops, np.nan_to_num(starts))
    if not options.cumulative and (counted or flag):
        doubt_running_numbers(table, counted or flag or "", events[order])
    by_row = starts, stops, events, costs * (events > 0), kind
    rows = Intervals(table.subject, *(column[order] for column in by_row))
    # A closing row may be repeated, as where everyone has a row for each possible event.
    repeated = (rows.events == 0) & (rows.stop == before(rows.stop, table.opens))
    warn_if_ids_restart(table, roles, np.where((rows.stop > 0) & ~repeated, rows.stop, np.nan))
    if start:
        starts = interval_starts(table, start, rows.start, rows.stop, table.opens, clock.day)
    elif flag and options.opens is not None:
        starts, still_open = window_starts(table, flag, rows.stop, rows.events, changes[order])
    else:
        starts = before(rows.stop, table.opens)
        if event:
            doubt_windows(table, event, rows.stop, rows.events)
        if "(wanted)" not in table.columns:
            doubt_gaps(table, time, rows.stop, rows.events)
    if start and (starts == rows.stop).all() and rows.stop.any():
        table.ledger.stop(
            "Every row starts where it stops, so it has no length. If the rows only mark events "
            "and the end of watching, leave out start=."
        )
    rows, resumes = rows._replace(start=starts), np.zeros(len(starts))
    doubt_covariates(table, clock, rows.stop, rows.events)
    ends = (
        read_followup(table, followup, clock.times[followup][order], rows.stop)
        if followup
        else None
    )
    if ends is not None and options.opens is not None:  # it extends no window that has closed
        ends = np.where(still_open, ends, rows.stop[table.closes])
    died = read_deaths(table, options.died, rows.stop)[0] if options.died else None
    if not options.followup:
        _check_closed(table, time, rows, died)
    off_risk = no_spells()
    if end or options.refractory:
        lasting = clock.times[end] if end else onsets
        resumes = back_at_risk(table, end, onsets[order], lasting[order])
        rows, off_risk = outside_episodes(table, rows, resumes, ends, died)

    rows, origin, counts, costs = _at_risk(table, time, rows, ends, resumes, len(types))
    ends = np.zeros(len(table.ids))
    ends[rows.subject] = rows.stop
    np.maximum.at(ends, off_risk.subject, off_risk.stop)
    if (unseen := ends == 0).any():
        table.ledger.warn(
            f"{unseen.sum():,} subjects, such as {table.ids[unseen.argmax()]!r}, were never at "
            "risk. They add nothing to any estimate, nor do their deaths."
        )
    death = options.died and table.find(column_of(options.died))
    used = [time, start, flag, end, counted, priced, typed, death]
    died = None if died is None else died * ~unseen
    used.append(options.stands_for and table.find(options.stands_for))
    roster = Roster.of(table, read_weights(table) * units, ends, died, used)
    return EventRecords(roster, rows, origin, types, counts, costs if priced else None, off_risk)


def _types(table: Table, name: str, events: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the types. What a row with no event holds is no type."""
    codes, labels = table.text(name)
    table.refuse(name, (codes < 0) & (events > 0), "An event needs its type. Fill it in.")
    present = np.unique(codes[(codes >= 0) & (events > 0)])
    check_limit("event types", len(present), "Check event_type=.")
    kind = np.where(events > 0, np.searchsorted(present, codes), 0)
    return kind, [labels[code] for code in present] or ["event"]


def _multiplicity(options: Options) -> str | None:
    """`read_events` has no count by default, and so gives an empty one."""
    return options.count if isinstance(options.count, str) and options.count else None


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
    if _multiplicity(options) and (
        event in (None, options.count) or event == "event" and not table.has("event")
    ):
        return None
    has_end = options.followup is not None or options.ends_at_last_row
    if event == "event" and (is_wide or has_end and not table.has("event")):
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
    if event is None and not has_end:
        raise DataError(
            "Every row is an event, so nothing says how long the subjects were followed. Name "
            "that column with followup=, or mark closing rows with event=. If watching ended at "
            "each one's last event, give followup='last'."
        )
    return event


def _check_cells(
    table: Table, time: str, flag: str | None, stops: np.ndarray, events: np.ndarray, has_ends: bool
) -> None:
    untimed = np.isnan(stops)
    undated = untimed & (events > 0)
    if not flag and table.options.wide is None:
        # An empty row can stand for no events only on its own, and if no subject table does that.
        crowded = np.bincount(table.subject)[table.subject] > 1
        undated = untimed & (table.remark == 0) & (crowded | (table.remark > 0).any())
    remedy = "An event needs its time. Fill it in."
    if not flag:
        remedy += " An empty time stands for no events only in a subject's one row, so check id=."
    table.refuse(time, undated, remedy)
    table.refuse(
        time,
        untimed & (not has_ends) & (table.remark == 0),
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
    at_entry, rule = (stops == 0) & (events > 0), table.options.at_zero
    begins_watch = rule == "error" and table.options.starts_at_first_row
    if rule == "drop" or begins_watch:
        cause = "as it begins the watch" if begins_watch else "by at_zero='drop'"
        table.set_aside(at_entry, f"an event at time 0, {cause}")
        events = np.where(at_entry, 0, events)
    elif rule == "keep" and at_entry.any():
        moved = stops[stops > 0].min(initial=2 * _HALF_A_UNIT) / 2
        table.ledger.note(f"{at_entry.sum():,} rows with an event at time 0 were put at {moved:g}.")
        stops = np.where(at_entry, moved, stops)
    kept = stops >= 0
    return np.where(kept, stops, 0), np.where(kept, np.nan_to_num(events), 0)


def _check_closed(table: Table, time: str, rows: Intervals, died: np.ndarray | None) -> None:
    """Follow-up that ends at the last event hides the quiet time after it."""
    timed = table.any_by_subject(table.columns[time].codes >= 0)
    remedy = "name the column with the end of follow-up with followup=."
    table.refuse(time, ~timed[rows.subject], f"The subject has no time, so {remedy}")
    if table.options.ends_at_last_row:
        return
    closing = (rows.events == 0) & (rows.stop == rows.stop[table.closes][rows.subject])
    unclosed = ~table.any_by_subject(closing) & (True if died is None else died == 0)
    if "(wanted)" not in table.columns and unclosed.mean() > _MOSTLY_UNCLOSED:
        whose = (
            "Every subject's"
            if unclosed.all()
            else f"For {unclosed.sum():,} of {len(unclosed):,} subjects the"
        )
        table.ledger.doubt(
            f"{whose} last row is an event, so follow-up is taken to end there, and the "
            f"rates come out too high if it went on. Add a closing row for each, or {remedy} "
            "If it did end there, give followup='last'."
        )


def _at_risk(
    table: Table,
    time: str,
    rows: Intervals,
    ends: np.ndarray | None,
    resumes: np.ndarray,
    types: int,
) -> tuple[Intervals, np.ndarray, np.ndarray, np.ndarray]:
    """The intervals that have a length, up to the end of follow-up, and the row behind each.

    Then come their events and their costs, by type.
    """
    origin = np.arange(len(rows.stop))
    if ends is not None:
        last = origin[table.closes]
        stop = np.fmax(ends, rows.stop[last])
        start = np.clip(resumes[last], rows.stop[last], stop)
        closing = Intervals(rows.subject[last], start, stop, *np.zeros((3, len(last)), int))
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
    lost = (rows.events > 0) & ~joins
    table.refuse(
        time,
        np.bincount(origin, lost & (rows.stop == 0)) > 0,
        "That event comes when the subject is not yet at risk. Give it a later time; or for "
        "events at time 0, give at_zero='keep' to count them or at_zero='drop' to leave them out.",
    )
    table.refuse(
        time,
        np.bincount(origin, lost & (rows.stop > 0)) > 0,
        "That event comes when the subject is not yet at risk, as its row has no length. Give the "
        "row an earlier start.",
    )
    counts, costs = (
        np.bincount(owner * types + rows.kind, x, len(lasts) * types).reshape(-1, types)[lasts]
        for x in (rows.events, rows.cost)
    )
    rows = Intervals(*(column[lasts] for column in rows))
    return rows._replace(events=counts.sum(1), cost=costs.sum(1)), origin[lasts], counts, costs
