"""The checked rows of a table of gap times."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax._core.limits import TIE
from pcjax._core.names import listed
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Role, Wide
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._covariates import Roster
from pcjax._parsing.layouts._opening import opened, read_weights
from pcjax._parsing.layouts._roles import blank_is_no, column_of, read_role, says_no_event
from pcjax._parsing.layouts._subjects import warn_if_ids_restart
from pcjax._parsing.layouts._times import Clock, read_followup
from pcjax._parsing.layouts._wide import lengthen_events


class GapRecords(NamedTuple):
    roster: Roster
    gaps: dict[str, np.ndarray]
    origin: np.ndarray  # the table's row behind each
    in_order: bool


def read_gap_records(options: Options, ledger: Ledger) -> GapRecords:
    if options.time is None and (options.start is not None or options.baseline is not None):
        raise ValueError("start= and baseline= need time=, the column of calendar times.")
    if options.wide is not None and options.time is not None:
        raise ValueError("wide= has a column for each gap, so it takes no time=.")
    if options.time and options.gap != "gap":
        ledger.no_effect("gap=", "time= gives the gaps")
    own = [options.time or options.gap, options.start, options.event and column_of(options.event)]
    with opened(options, own, ledger) as table:
        records = _read(table, table.options)
    gaps = records.gaps
    ledger.reading.totals = records.roster.totals(
        gaps["subject"], gaps=gaps["mask"], events=gaps["event"]
    )
    return records


def _ended(table: Table, name: str, role: Role | None, untimed: np.ndarray) -> np.ndarray:
    """Which rows end in an event."""
    eventless = (
        untimed & (np.bincount(table.subject)[table.subject] == 1) & bool(table.options.followup)
    )
    table.refuse(name, untimed & ~eventless, "Every row needs its time. Fill it in.")
    if role is None:
        return ~untimed
    flags = blank_is_no(read_role(table, "event", role))
    table.refuse(
        table.find(column_of(role)), np.isnan(flags) & ~untimed, "Say whether this row is an event."
    )
    table.refuse(name, eventless & (flags > 0), "An event needs its time. Fill it in.")
    return flags > 0


def _lengthened(table: Table, wide: Wide) -> Options:
    """A row for each gap. A subject with none keeps one empty row."""
    event = lengthen_events(table, wide, table.options.event)
    empty = table.columns["(time)"].codes < 0
    kept = ~empty
    if event and table.has(column_of(event)):
        kept |= empty & ~says_no_event(table, event)
    first = ~pd.Series(table.subject).duplicated().to_numpy()
    table.take(np.flatnonzero(kept | first & ~table.any_by_subject(kept)[table.subject]))
    return dataclasses.replace(table.options, gap="(time)", event=event)


def _read(table: Table, options: Options) -> GapRecords:
    if options.wide is not None:
        options = _lengthened(table, options.wide)
    timed = bool(options.time)
    name = table.claim(options.time or options.gap, "time" if timed else "gap")
    event = options.event and table.claim(column_of(options.event), "event")
    start = options.start and table.claim(options.start, "start")
    followup = options.followup_column and table.claim(options.followup_column, "end of follow-up")
    roles = [*map(table.find, listed(table.options.id)), *filter(None, (name, event, start))]
    if len(set(roles)) < len(roles):
        raise DataError("Give id=, gap= or time=, event= and start= different columns.")
    clock = Clock(table, [name, followup, start])
    read = {column: clock.read(column) for column in clock.timed}
    ended = _ended(table, name, options.event, np.isnan(read[name]))
    times = np.nan_to_num(read[name])
    order = table.sort(times, ~ended) if timed else table.sort(~ended)
    times, ended, opens, closes = times[order], ended[order], table.opens, table.closes
    place = table.place * len(table.remarks) + table.remark  # in a wide row, the column counts too
    in_order = timed or not (~opens & (place < np.roll(place, 1))).any()
    stops = times if timed else pd.Series(times).groupby(table.subject).cumsum().to_numpy()
    warn_if_ids_restart(table, roles, stops)

    if start:
        table.refuse(
            start,
            ~np.isclose(read[start][order], before(times, opens), rtol=1e-9, atol=0) & (times > 0),
            "Each interval must start where the subject's previous one stopped, and the first at "
            "0. Correct any overlap. For late entry or time off risk, use read_events.",
        )
    elif event:
        reason = "Only a subject's last gap can be censored. Correct the row, or check the ids."
        table.refuse(event, ~ended & ~closes, reason)
    table.refuse(
        name,
        ended & (times - before(times, opens) <= TIE * times if timed else times == 0),
        "That gives an event after a gap of 0. Give finer times, or use read_events, whose methods "
        "take several events at one time.",
    )
    ends = stops[closes]
    if followup:
        window = read_followup(table, followup, read[followup][order], stops * (1 - 1e-9))
        early = closes & ~ended & (stops > 0) & (stops < window[table.subject] * (1 - 1e-9))
        table.refuse(followup, early, "The censored gap ends before that. Correct one of the two.")
        ends = np.where(window > ends * (1 + 1e-9), window, ends)
    roster = Roster.of(table, read_weights(table), ends, None, [name, event, start])
    return GapRecords(roster, *_gaps(table, stops, None if timed else times, ended, ends), in_order)


def _gaps(
    table: Table, stops: np.ndarray, typed: np.ndarray | None, ended: np.ndarray, ends: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Every subject's complete gaps, and then whatever time is left."""
    owner, reached, last = table.subject[ended], stops[ended], np.flatnonzero(table.closes)
    began, latest = before(reached, np.diff(owner, prepend=-1) != 0), np.zeros(len(ends))
    np.maximum.at(latest, owner, reached)
    lengths, left = reached - began, ends - latest
    if typed is not None:  # keep a gap as typed, so that it ties with equal ones exactly
        lengths, left = typed[ended], np.where(~ended[last] & (typed[last] > 0), typed[last], left)
    censored = np.flatnonzero(left > 0)
    rows = np.argsort(np.concatenate([owner, censored]), kind="stable")
    gaps = {
        "gap": np.concatenate([lengths, left[censored]])[rows],
        "event": 1.0 * (rows < len(owner)),
        "start": np.concatenate([began, latest[censored]])[rows],
        "subject": np.concatenate([owner, censored])[rows].astype(np.int32),
        "mask": np.ones(len(rows), bool),
    }
    return gaps, np.concatenate([np.flatnonzero(ended), last[censored]])[rows]
