"""Warnings that a table may mean something other than what the call says."""

import re
from typing import cast

import numpy as np

from pcjax._core.account import rows_end_at_events
from pcjax._core.errors import DataError
from pcjax._core.names import as_label, fold
from pcjax._parsing.formats._options import Role
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._behaviour import DEATH_WORDS, LEAVING_WORDS, Histories
from pcjax._parsing.layouts._roles import column_of, spelled, yes_rows
from pcjax._parsing.layouts._times import Clock

_START_NAMES = ("start", "tstart", "t.start", "time0", "t0", "begin")
_FEWEST = 3  # rows or subjects that must show a pattern
_MOST_LABELS = 20
_SAMPLE = 50_000  # rows, past which the first subjects speak for all
_REGULAR = 0.7  # the share of a diary's rows that follow the one before at the usual step
_DIARY_ENTRIES = 7  # a subject, on average
_BEFORE_TRIAL, _FLAGGED = re.compile(r"baseline|screening|run.?in"), re.compile("y")


def _numbers(clock: Clock, name: str) -> np.ndarray | None:
    """The column on the scale of the times, if it could be one."""
    try:
        values = clock.as_times(name)
    except DataError:
        return None
    return None if values is None or np.isnan(values).all() else values


def _as_start(name: str, values: np.ndarray, rows: Histories) -> str | None:
    differs = (np.abs(values - np.nan_to_num(rows.previous)) > 1e-9 * rows.time).any()
    follows = max(rows.starts(values), rows.starts(values, 1) * (np.nanmax(values) > 20))
    if (
        differs
        and (values != rows.time).any()
        and (follows >= _FEWEST or fold(name) in _START_NAMES)
    ):
        return (
            "Everyone is taken to be at risk from time 0 without a break. If column "
            f"{name!r} says otherwise, give start={name!r}."
        )
    return None


def _as_end(name: str, values: np.ndarray, rows: Histories) -> str | None:
    bounds = rows.bounds(values)
    if bounds is not None and (bounds > rows.ends * (1 + 1e-9)).any() and rows.hugs(bounds):
        return (
            f"Column {name!r} is fixed for each subject and comes at or soon after its last row, "
            f"as an end of follow-up does. If it is one, give followup={name!r}."
        )
    return None


def _as_multiplicity(name: str, values: np.ndarray, events: np.ndarray) -> str | None:
    whole = ((values % 1 == 0) & (values >= 0)).all() and (values == 1).any()
    matches = whole and np.array_equal(values > 0, events > 0) and (events == 0).sum() >= _FEWEST
    if matches and events.max() == 1 < values.max():
        return (
            f"Column {name!r} is 0 exactly where there is no event. If it gives the number of "
            f"events in a row, {values.sum():,.0f} in place of {events.sum():,.0f}, give "
            f"count={name!r}."
        )
    return None


def _as_death(table: Table, name: str, rows: Histories) -> str | None:
    size, cells = len(rows.time), table.columns[name]
    marked, role = yes_rows(table, name, size), repr(name)
    if marked is None or LEAVING_WORDS.search(fold(name)) or not rows.is_terminal(marked):
        if not cells.is_text or len(cells.distinct) > _MOST_LABELS:
            return None
        words = [cell for cell in cells.distinct if DEATH_WORDS.fullmatch(spelled(cell))]
        marked, role = cells.holds(words.__contains__)[:size], repr((name, words))
        if rows.chance_of_only_last(marked) == 1:
            return None
    return (
        f"Column {name!r} marks {marked.sum():,} rows, each a subject's last, as a death does. It "
        f"was read as a covariate, and nobody as dead; if that is wrong, give died={role}."
    )


def doubt_covariates(
    table: Table, clock: Clock, times: np.ndarray, events: np.ndarray | None = None
) -> None:
    """Covariates that behave as if they had a role. The table is sorted; `events` are exact."""
    size = np.searchsorted(table.subject, table.subject[:_SAMPLE][-1], "right")
    rows, options = Histories(table.subject[:size], np.nan_to_num(times[:size])), table.options
    if rows.first.all() and not any(fold(name) in _START_NAMES for name in table.columns):
        return
    for name in [name for name in table.columns if table.uses.get(name) == "covariate"]:
        if table.is_covariate(name):
            continue
        found = [None if options.died else _as_death(table, name, rows)]
        if (values := _numbers(clock, name)) is not None:
            values = values[:size]
            found += [
                None if options.start or options.opens else _as_start(name, values, rows),
                None
                if options.followup or options.ends_at_last_row
                else _as_end(name, values, rows),
                None if events is None else _as_multiplicity(name, values, events[:size]),
            ]
        for message in filter(None, found):
            table.ledger.doubt(message, covariates=[name])


def doubt_gaps(table: Table, name: str, times: np.ndarray, events: np.ndarray) -> None:
    if not (later := times > 0).any():  # a row at time 0 closes nothing
        return
    rows, events = Histories(table.subject[later], times[later]), events[later]
    early, with_events = rows.closes_early(events), np.sum(rows.total(events) > 0)
    if early >= max(2, 0.2 * with_events):
        table.ledger.doubt(
            f"Each subject has one row with no event, but {early:,} have it before an event. So "
            f"column {name!r} may hold the gaps between events, and not the times since entry. "
            f"If so, use read_gaps, with gap={name!r}."
        )


def doubt_windows(table: Table, role: Role, times: np.ndarray, events: np.ndarray) -> None:
    """A label that is no event may open the windows of observation. The table is sorted."""
    name = table.find(column_of(role))
    cells = table.columns[name].compact()
    if isinstance(role, str) or len(cells.distinct) > _MOST_LABELS:
        return
    rows, labels = Histories(table.subject, times), [*map(as_label, cells.distinct)]
    for code in np.setdiff1d(cells.codes, np.append(cells.codes[events > 0], -1)):
        opening = cells.codes == code
        if rows.opens_windows(opening, labels[code]) and times[opening].any():
            table.ledger.doubt(
                f"In column {name!r}, {labels[code]!r} comes before a subject's other rows, as the "
                "start of observation does. Everyone was taken to be watched from time 0 without "
                f"a break. If such a row opens a window, give opens={labels[code]!r}.",
                opens=None,
            )


def doubt_running_numbers(table: Table, name: str, counts: np.ndarray) -> None:
    """Events that are numbered 1, 2, 3 would add up to far too many. The table is sorted."""
    counted = np.flatnonzero(counts > 0)
    if len(counted) and Histories(table.subject[counted], 0.0 * counted).run_on(counts[counted]):
        table.ledger.doubt(
            f"Column {name!r} goes 1, 2, 3 along each subject's rows, but was read as the number "
            f"of events in each. If it only numbers them, give event=None, count={name!r} and "
            "cumulative=True.",
            cumulative=False,
        )


def doubt_totals(
    table: Table, name: str, record: np.ndarray, counts: np.ndarray, rows: np.ndarray
) -> None:
    """For new counts in these `rows` of the table, which are sorted within each `record`."""
    histories = Histories(record, np.zeros(len(record)))
    if not histories.look_like_totals(counts):
        return
    fell, how, slip = histories.falls(counts)[0], "never falls within any subject", ""
    if fell.any():
        how = "almost never falls within a subject"
        slip = f" It falls in {table.where(int(rows[fell.argmax()]))}, which would need correcting."
    table.ledger.doubt(
        f"Column {name!r} {how}, so it probably holds cumulative counts. It was read as new "
        f"events; if that is wrong, pass cumulative=True.{slip}",
        cumulative=False,
    )


def doubt_diary(table: Table, lengths: np.ndarray, counts: np.ndarray) -> None:
    """After a stretch with no entries, a diary's count is that of one day, and a visit's is not."""
    if len(lengths) < _DIARY_ENTRIES * len(table.ids) or not np.median(lengths) > 0:
        return
    step = np.median(lengths)
    usual, long = np.isclose(lengths, step), lengths > 1.5 * step
    rate = counts[usual].mean() if usual.any() else 0
    if_visits, if_diary = rate * lengths[long].sum() / step, rate * long.sum()
    seen = counts[long].sum()
    likelier = seen * np.log(if_visits / if_diary) < if_visits - if_diary - 3 if if_diary else False
    if usual.mean() > _REGULAR and likelier:
        table.ledger.doubt(
            f"Most rows are {step:g} apart, as in a diary, and {long.sum():,} follow a longer "
            f"break. Their counts are too low to cover it, but were taken to. If a day with no "
            f"entry was not observed, give diary={step:g}.",
            diary=0,
        )


def doubt_counts(
    table: Table,
    counts: list[str],
    kind: np.ndarray,
    times: np.ndarray,
    new: np.ndarray,
    visited: np.ndarray,
) -> None:
    """Rows may be exact events and not visits, and a count may be from before the trial."""
    for code in range(kind.max() + 1):
        rows = visited & (kind == code)
        subject, time = table.subject[rows], times[rows]
        for name, column in zip(counts, new[rows].T):
            flagged = (
                table.options.start
                and fold(name) in ("event", "status")
                and column.max(initial=0) == 1
            )
            inner = time[np.diff(subject, append=-1) == 0] if flagged else time[:0]
            if rows_end_at_events(subject, time, column) or 2 * len(np.unique(inner)) > len(inner):
                remedy = (
                    "event=None"
                    if table.options.cumulative
                    else f"event={name!r} in place of count="
                )
                table.ledger.doubt(
                    f"The rows look like exact event times: column {name!r} marks one event at the "
                    "end of each. Read as visits, the events move earlier, and curves and tests "
                    f"are wrong. Use read_events, with {remedy}."
                )
    for name, cells in table.columns.items():
        if (
            cells.is_text
            and len(cells.distinct) < 200
            and not table.is_covariate(name)
            and re.search("visit|ablfl|period|epoch|phase", fold(name))
        ):
            words = _FLAGGED if fold(name) == "ablfl" else _BEFORE_TRIAL
            early = cells.spread([bool(words.fullmatch(fold(c))) for c in cells.distinct]) == 1
            if (rows := early & (new.sum(1) > 0)).any():
                column = name if name.isidentifier() else f"`{name}`"
                where = f"{column} != {table.shown(name, int(rows.argmax()))}"
                where = (
                    f"({given}) and {where}"
                    if isinstance(given := table.options.where, str)
                    else where
                )
                remedy = (
                    "Its count was read as events after time 0. If it is not, give "
                    f"where={where!r}."
                )
                message = cast(str, table.fault(name, rows, remedy))
                return table.ledger.doubt(message, covariates=[name])
