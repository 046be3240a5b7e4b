"""Reading and checking a table of gap times."""

import datetime

import numpy as np
import pandas as pd

from pcjax._core.arrays import TIE, lagged
from pcjax._core.errors import DataError
from pcjax.data import GapData
from pcjax.reading._covariates import read_covariates
from pcjax.reading._files import Source, load_table
from pcjax.reading._table import Table
from pcjax.reading._times import Clock, check_intervals, read_followup


def read_gaps(
    source: Source,
    id: str = "id",
    gap: str = "gap",
    event: str | None = "event",
    *,
    time: str | None = None,
    start: str | None = None,
    followup: str | None = None,
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> GapData:
    """Read one row per gap or event. All other columns become covariates.

    Args:
        source: A path or a data frame, as in `read_panel`.
        id: The column of subject ids.
        gap: The column of gap lengths.
        event: The column that is 0 for a censored gap, or None if every row is an event.
        time: In place of `gap`, the column of calendar times or dates.
        start: With `time`, the start of each (start, stop) row. A row without an event then
            continues into the next.
        followup: The column with the end of the monitoring window. The time left after the last
            event is a censored gap. A subject with no event takes one row with an empty time.

    The other options are those of `read_panel`.

    >>> read_gaps(pd.DataFrame({"id": [1, 1], "time": [2, 5], "end": 9}),
    ...           time="time", event=None, followup="end").gap.tolist()
    [2.0, 3.0, 4.0]
    """
    if time is None and (start is not None or baseline is not None):
        raise ValueError("start= and baseline= need time=, the column of calendar times.")
    table = Table(
        load_table(source, [id, time or gap, event or id], encoding, sheet), decimal, labels
    )
    id, name = table.find(id), table.find(time or gap)
    ids = table.identify(id)
    event, start, followup = (
        None if n is None else table.find(n) for n in (event, start, followup)
    )
    if len({id, name, event, start} - {None}) < 2 + bool(event) + bool(start):
        raise DataError("Give id=, gap= or time=, event= and start= different columns.")
    clock = Clock(table, [n for n in (name, followup, start) if n], baseline, time_unit, dayfirst)

    times, subject = clock.read(name), table.columns[id].codes
    alone = np.bincount(subject)[subject] == 1
    eventless = np.isnan(times) & alone & (followup is not None)
    table.refuse(name, np.isnan(times) & ~eventless, "Every row needs its time. Fill it in.")
    ended = table.flags(event) > 0 if event else ~eventless
    table.refuse(name, eventless & ended, "An event needs its time. Fill it in.")
    times = np.nan_to_num(times)
    order = np.lexsort((~ended, times, subject) if time else (~ended, subject))
    in_order = bool(time) or bool((order == np.argsort(subject, kind="stable")).all())
    table.take(order)
    subject, times, ended = subject[order], times[order], ended[order]
    opens = np.diff(subject, prepend=-1) != 0
    closes = np.append(opens[1:], True)

    if start:
        check_intervals(table, start, clock.read(start), times, opens)
    elif event:
        reason = "Only a subject's last gap can be censored. Correct the row, or check the ids."
        table.refuse(event, ~ended & ~closes, reason)
    stops = times if time else pd.Series(times).groupby(subject).cumsum().to_numpy()
    lengths = stops - np.where(opens, 0, lagged(stops)) if time else times
    table.refuse(
        name,
        ended & (lengths <= (TIE * stops if time else 0)),
        "That gives an event after a gap of 0. Merge simultaneous events, or give finer times.",
    )
    ends = stops[closes]
    if followup:
        window = read_followup(table, followup, clock, subject, stops * (1 - 1e-9))
        early = closes & ~ended & (stops > 0) & (stops < window[subject] * (1 - 1e-9))
        table.refuse(followup, early, "The censored gap ends before that. Correct one of the two.")
        ends = np.where(window > ends * (1 + 1e-9), window, ends)
    columns = read_covariates(table, [id, name, event, start], subject, None)

    # Every subject's complete gaps, and then whatever time is left.
    owner, reached = subject[ended], stops[ended]
    began = np.where(np.diff(owner, prepend=-1) != 0, 0, lagged(reached))
    latest = np.zeros(len(ids))
    np.maximum.at(latest, owner, reached)
    left = ends - latest
    if not time:  # keep a censored gap as typed, so that it ties with equal ones exactly
        left = np.where(~ended[closes] & (times[closes] > 0), times[closes], left)
    censored = np.flatnonzero(left > 0)
    rows = np.argsort(np.concatenate([owner, censored]), kind="stable")
    gaps = {
        "gap": np.concatenate([reached - began if time else times[ended], left[censored]])[rows],
        "event": 1.0 * (rows < len(owner)),
        "start": np.concatenate([began, latest[censored]])[rows],
        "subject": np.concatenate([owner, censored])[rows].astype(np.int32),
        "mask": np.ones(len(rows), bool),
    }
    data = GapData.from_rows(gaps, np.ones(len(ids)), ends, ids=ids, in_order=in_order)
    return data.with_covariates(columns)
