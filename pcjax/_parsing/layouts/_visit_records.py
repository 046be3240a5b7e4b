"""The checked rows of a table of visits."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import TIE, check_limit
from pcjax._core.names import fold, listed
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Role
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._covariates import Roster
from pcjax._parsing.layouts._doubts import doubt_counts, doubt_covariates, doubt_diary, doubt_totals
from pcjax._parsing.layouts._ends import clock_with_deaths
from pcjax._parsing.layouts._opening import opened, read_weights
from pcjax._parsing.layouts._roles import (
    column_of,
    read_counts,
    read_deaths,
    read_role,
    says_yes_or_no,
)
from pcjax._parsing.layouts._status_layouts import from_groups, from_interval
from pcjax._parsing.layouts._subjects import dividing_column, warn_if_ids_restart
from pcjax._parsing.layouts._times import LOGGED, interval_starts, read_followup
from pcjax._parsing.layouts._wide import lengthen_visits
from pcjax._parsing.values._cells import cells_of

_MISSING_RULES = {
    "error": "",
    "skip": "were taken as visits that did not happen",
    "truncate": "ended their subjects' records",
    "zero": "were taken as no new events",
}
_LARGEST_LOG = 25.0  # of an exposure: over 2,000 years in seconds


class VisitRecords(NamedTuple):
    """Sorted by subject, event type and time."""

    roster: Roster
    types: list[str]
    kind: np.ndarray | None  # each row's event type, if they have their own visits
    subject: np.ndarray
    times: np.ndarray
    starts: np.ndarray | None
    new: np.ndarray  # by row and column of counts
    opens: np.ndarray
    visited: np.ndarray
    is_diary: bool  # a count then covers its own row alone


def _count_roles(options: Options, table: Table | None = None) -> list[Role]:
    """A pair is a column and its values for yes, unless the second names a column too."""
    count = options.count
    pair = isinstance(count, tuple) and len(count) == 2
    if pair and (not isinstance(count[1], str) or table is not None and not table.has(count[1])):
        return [cast(Role, count)]
    return [count] if isinstance(count, str) else list(cast(Sequence[str], count))


def _exposure(table: Table, name: str) -> str:
    """The column of times at risk. From their logarithms it makes the column (time)."""
    if table.options.log_exposure:
        logs = table.numbers(table.claim(name, "logarithm of the time at risk"))
        remedy = "That is too large for a logarithm. Give exposure= if it is the time itself."
        table.refuse(name, logs > _LARGEST_LOG, remedy)
        table.refuse(name, np.isnan(logs), "Every subject needs its time at risk. Fill it in.")
        table.columns["(time)"] = cells_of(np.exp(np.minimum(logs, _LARGEST_LOG)))
        return "(time)"
    if LOGGED.match(fold(name)):
        table.ledger.doubt(
            f"By its name, column {name!r} holds logarithms, but it was read as the times at risk "
            f"themselves. If it does, give log_exposure={name!r}."
        )
    return name


def _ends_of_periods(table: Table, name: str) -> str:
    """Makes the column (time)."""
    options, lengths = table.options, table.numbers(table.claim(name, "length of the period"))
    others = ("start", "wide", "left", "exposure", "diary", "baseline", "starts_at_first_row")
    if any(getattr(options, option) for option in others):
        raise ValueError("length= gives the times, so leave out any other option that sets them.")
    if options.time not in (None, "time", name):
        table.ledger.no_effect("time=", "length= gives the times")
    unusable = ~((lengths > 0) & (lengths < np.inf)) & (table.remark == 0)
    table.refuse(name, unusable, "A period needs a length above 0. Correct it, or delete the row.")
    lengths = np.where(unusable, 1, lengths)  # `check` goes on, and would fault the time as well
    kinds = (
        table.columns[table.find(options.event_type)].codes if options.event_type else 0 * lengths
    )
    ends = pd.Series(lengths).groupby([table.subject, kinds], dropna=False).cumsum()
    table.columns["(time)"] = cells_of(ends.to_numpy())
    return "(time)"


def _reshape(table: Table, options: Options) -> tuple[str, list[Role], np.ndarray | None]:
    """The column of times, those of counts, and any weights that the layout gives."""
    counts, time = _count_roles(options, table), options.exposure or options.time or "time"
    if options.length:
        time = _ends_of_periods(table, table.find(options.length))
    elif options.exposure:
        again = pd.Series(table.subject).duplicated().to_numpy()
        remedy = (
            "That is the subject's second row, and totals have one each. Check id=; or if each row "
            f"is one of its periods, use read_panel, with length={table.find(time)!r}."
        )
        table.refuse(table.find(time), again, remedy)
        time = _exposure(table, table.find(time))
    layouts = [n for n in ("wide", "left", "tested") if getattr(options, n) is not None]
    if len(layouts) > 1 or bool(options.left) != bool(options.right):
        raise ValueError("Give one layout: wide=, or left= with right=, or tested=.")
    if layouts and layouts != ["tested"] and counts != ["count"]:
        table.ledger.no_effect("count=", f"{layouts[0]}= gives the counts")
    if options.wide is not None:
        lengthen_visits(table, options.wide, time)
    elif options.left and options.right:
        from_interval(table, options.left, options.right)
    elif options.tested:
        return time, ["(count)"], from_groups(table, options.tested, column_of(counts[0]))
    elif not all(table.has(column_of(role)) for role in counts) and table.has("event"):
        raise DataError(
            f"There is no column {column_of(counts[0])!r}. Name the new events at each visit with "
            "count=. If rows end at events, use read_events, with event='event'."
        )
    return ("(time)", ["(count)"], None) if layouts else (time, counts, None)


def _counts(table: Table, role: Role) -> np.ndarray:
    name = table.find(column_of(role))
    if isinstance(role, str) and not says_yes_or_no(table, name):
        return read_counts(table, name)
    return read_role(table, "count", role)


def read_visits(options: Options, ledger: Ledger) -> VisitRecords:
    check_choice("missing", options.missing, _MISSING_RULES)
    if options.log_exposure:
        if options.exposure not in (None, "exposure"):
            raise ValueError("Give exposure= or log_exposure=, and not both.")
        options = dataclasses.replace(options, exposure=options.log_exposure)
    own = [
        options.length or options.exposure or options.time,
        *map(column_of, _count_roles(options)),
        options.start,
        options.event_type,
    ]
    with opened(options, [*own, options.left, options.right, options.tested], ledger) as table:
        records = _read(table, table.options)
    counted = records.visited & (records.times > 0)
    ledger.reading.totals = records.roster.totals(
        records.subject, visits=counted, events=records.new.sum(1)
    )
    return records


def _read(table: Table, options: Options) -> VisitRecords:
    time, count_roles, frequencies = _reshape(table, options)
    time, counts = (
        table.claim(time, "time"),
        [table.claim(column_of(c), "count") for c in count_roles],
    )
    event_type, start = (
        name and table.claim(name, role)
        for name, role in (
            (options.event_type, "event type"),
            (options.start, "start"),
        )
    )
    roles = [time, *counts, event_type, start]
    named = [*map(table.find, listed(table.options.id)), *filter(None, roles)]
    if not counts or len(set(named)) < len(named) or (event_type and len(counts) > 1):
        raise DataError(
            f"The columns {named} do not fit their roles. Give id=, time= and count= different "
            "columns, and only one count column with event_type=."
        )
    clock, followup = clock_with_deaths(table, time, start)
    options = table.options
    kind, types = _event_types(table, event_type, counts)
    read = {name: clock.read(name) for name in clock.timed}
    order = table.sort(kind, read[time])
    read, kind = {name: values[order] for name, values in read.items()}, kind[order]
    # A record is one subject's rows for one event type.
    times, opens = read[time], table.opens | (np.diff(kind, prepend=0) != 0)

    values = np.column_stack([_counts(table, role) for role in count_roles])
    _check_times(table, time, named, times, opens, np.isnan(values).all(1))
    starts = _starts(table, start, read[start], times, opens, clock.day) if start else None
    if options.diary:
        starts = _diary_starts(table, time, times, opens)
    new, visited = _new_counts(table, counts, values, times, opens)
    if not visited.any():
        table.ledger.stop(f"Column {time!r} has no visit after time 0. Check that time= is right.")
    doubt_counts(table, counts, kind, times, new, visited)
    if not (event_type or options.wide or frequencies is not None):
        doubt_covariates(table, clock, times)
    if starts is None and not options.cumulative:
        doubt_diary(table, (times - before(times, opens))[visited], new.sum(1)[visited])

    ends, died = np.zeros(len(table.ids)), None
    np.maximum.at(ends, table.subject[visited], times[visited])
    if options.died:
        died, at_last_row = read_deaths(table, options.died, times)
        if not followup and options.missing == "skip":  # a row for the death may have no count
            np.fmax.at(ends, table.subject, times * at_last_row[table.subject])
    if followup:
        ends = np.maximum(
            ends, read_followup(table, followup, read[followup], np.where(visited, times, 0))
        )
    weights = read_weights(table) * (1 if frequencies is None else frequencies)
    behind_times = map(table.find, filter(None, (options.log_exposure, options.length)))
    roster = Roster.of(table, weights, ends, died, [*roles, *behind_times])
    own = kind if event_type else None
    return VisitRecords(
        roster, types, own, table.subject, times, starts, new, opens, visited, bool(options.diary)
    )


def _event_types(table: Table, column: str | None, counts: list[str]) -> tuple[np.ndarray, list]:
    kind, types = np.zeros(len(table), int), counts
    if column:
        kind, types = table.text(column)
        listed_only = table.place >= len(table.fate)
        table.refuse(
            column, (kind < 0) & ~listed_only, "Every row needs its event type. Fill it in."
        )
    check_limit("event types", len(types), "Check count= and event_type=.")
    return np.maximum(kind, 0), types


def _check_times(
    table: Table,
    name: str,
    roles: list[str],
    times: np.ndarray,
    opens: np.ndarray,
    uncounted: np.ndarray,
) -> None:
    untimed = np.isnan(times)
    table.refuse(name, untimed & ~uncounted, "Every visit needs a finite time. Fill it in.")
    table.set_aside(untimed, "no time and no count, so no visit")
    expected = table.opens & table.closes & (table.options.followup is not None)
    if (
        missed := (table.columns[name].codes < 0) & uncounted & ~expected & (table.remark == 0)
    ).any():
        if table.options.missing == "truncate":
            table.refuse(
                name, missed, "missing='truncate' needs the time of a lost count. Fill it in."
            )
        table.ledger.warn(
            f"{missed.sum():,} rows have no time and no count, the first in "
            f"{table.where(int(missed.argmax()))}. They were taken as visits that did not happen."
        )
    repeated = ~opens & (times - before(times, opens) <= TIE * times)
    if repeated.any():
        remedy = (
            "Merge the two rows or delete one; for several event types, use event_type= or where=."
        )
        if other := dividing_column(table, roles, times):
            remedy += (
                f" If ids start again in each {other!r}, give "
                f"id={[other, *listed(table.options.id)]}."
            )
        elif name in table.positions and not (table.options.start or table.options.baseline):
            remedy += f" If the column holds each period's length, give length={name!r}."
        earlier = table.row_name(int(repeated.argmax()) - 1)
        table.refuse(name, repeated, f"That repeats the visit in {earlier}. {remedy}")
    elif not table.options.event_type:
        warn_if_ids_restart(table, roles, times)


def _starts(
    table: Table, name: str, given: np.ndarray, times: np.ndarray, opens: np.ndarray, day: float
) -> np.ndarray:
    starts = interval_starts(table, name, given, times, opens, day)
    table.refuse(
        name,
        (starts == times) & (times > 0),
        "The interval has no length. Delete the row; or if no row has one, leave out start=.",
    )
    table.refuse(
        name,
        (starts > before(times, opens)) & table.options.cumulative,
        "Observation starts late or has a hole here, and a running total does not say which "
        "events fell in it. Give new events instead.",
    )
    return starts


def _diary_starts(table: Table, time: str, times: np.ndarray, opens: np.ndarray) -> np.ndarray:
    """Each row covers one period, which ends at its time. Periods with no row were not observed."""
    options, previous = table.options, before(times, opens)
    if options.start or options.cumulative or not options.diary > 0:
        raise ValueError("diary= is the length of an entry, and takes no start= or cumulative=.")
    starts = np.maximum(times - options.diary, 0)
    starts = np.where(np.isclose(starts, previous, rtol=1e-9, atol=0), previous, starts)
    remedy = f"That is less than {options.diary:g} after the entry before. Check diary=."
    table.refuse(time, starts < previous, remedy)
    return starts


def _visited(
    table: Table, names: list[str], absent: np.ndarray, times: np.ndarray, opens: np.ndarray
) -> np.ndarray:
    rule, gaps, visited = table.options.missing, absent.any(1), times > 0
    table.set_aside(times == 0, "at time 0, so only its covariates count")
    if not gaps.any():
        return visited
    for name, blank in zip(names, absent.T):
        if rule == "error":
            table.refuse(
                name,
                blank,
                "Fill in the count, or say what an empty one means with missing='skip' "
                "(no visit), missing='truncate' (the record ends) or missing='zero'.",
            )
        elif rule == "skip":
            remedy = "Other event types were counted at this visit. Use event_type= rows instead."
            table.refuse(name, blank & ~absent.all(1), remedy)
    if rule == "skip":
        visited = visited & ~gaps
    elif rule == "truncate":
        visited = visited & (
            np.cumsum(gaps) == (np.cumsum(gaps) - gaps)[opens][np.cumsum(opens) - 1]
        )
    if rule != "error":
        table.set_aside((times > 0) & ~visited, f"no visit, by missing={rule!r}")
        fate = _MISSING_RULES[rule]
        if rule == "skip" and table.options.diary:
            fate = "were taken as time that was not observed"
        table.ledger.warn(
            f"{gaps.sum():,} rows with a missing count {fate}, leaving "
            f"{visited.sum():,} of {(times > 0).sum():,} visits."
        )
    return visited


def _since_first_row(
    table: Table, values: np.ndarray, times: np.ndarray, opens: np.ndarray
) -> np.ndarray:
    """What the first row counts came before the watch began."""
    early = np.where((times == 0)[:, None], np.nan_to_num(values), 0)
    if early.any():
        table.ledger.note(f"{early.sum():,.0f} events in the subjects' first rows do not count.")
    return values - (early[opens][np.cumsum(opens) - 1] if table.options.cumulative else early)


def _new_counts(
    table: Table, names: list[str], values: np.ndarray, times: np.ndarray, opens: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New events per row and type, and which rows are visits."""
    visited = _visited(table, names, np.isnan(values) & (times > 0)[:, None], times, opens)
    new, record, cumulative = np.zeros_like(values), np.cumsum(opens), table.options.cumulative
    if table.options.starts_at_first_row:
        values = _since_first_row(table, values, times, opens)
    for name, column, result in zip(names, values.T, new.T):
        table.refuse(
            name,
            (times == 0) & (column > 0),
            "Events are counted from time 0, so the count at time 0 must be 0. Move a baseline "
            "count to a column of its own, or leave these rows out with where=. If time 0 is the "
            "first day, give inclusive=True.",
        )
        rows = np.flatnonzero(visited & ~np.isnan(column))
        given = column[rows]
        earlier = before(given, np.diff(record[rows], prepend=-1) != 0)
        result[rows] = given - earlier if cumulative else given
        table.refuse(
            name,
            (result < 0) & cumulative,
            "The cumulative count falls below that of the previous visit. Correct it, or leave "
            "cumulative= off if the column holds new events.",
        )
        if not cumulative and len(rows):
            doubt_totals(table, name, record[rows], given, rows)
    return new, visited
