"""Events that last: a subject is watched but off risk in an episode, and for a while after it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.limits import INSTANT, TIE
from pcjax._parsing.formats._table import Table, before


class Intervals(NamedTuple):
    """Sorted by subject and time. `kind` is the type of the events at the `stop`."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    events: np.ndarray
    cost: np.ndarray
    kind: np.ndarray


class Spells(NamedTuple):
    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    origin: np.ndarray  # the table's row that each lies in, or follows


def no_spells() -> Spells:
    return Spells(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, int))


def back_at_risk(table: Table, end: str | None, onsets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """By sorted row: when the episodes up to it let risk resume. Other rows have no onset."""
    refractory, began = table.options.refractory, ~np.isnan(onsets)
    if not 0 <= refractory < np.inf:
        raise ValueError(f"refractory must be a length of time, not {refractory!r}.")
    if end:
        remedy = "The episode ends before it begins. Correct one of the two."
        table.refuse(end, ends < onsets, remedy)
        later = pd.Series(began[::-1]).groupby(table.subject[::-1]).cumsum().to_numpy()[::-1] > 1
        open_ended = began & np.isnan(ends)
        table.refuse(end, open_ended & later, "A later episode follows, so give this one's end.")
        if fault := table.fault(end, open_ended, "It was taken to last past the end of follow-up."):
            table.ledger.warn(fault)
    until = np.where(began, np.nan_to_num(ends, nan=np.inf) + refractory, -np.inf)
    return pd.Series(until).groupby(table.subject).cummax().to_numpy()


def _deaths_as_events(
    table: Table, rows: Intervals, ends: np.ndarray, died: np.ndarray | None
) -> np.ndarray:
    """Each subject's last event, if that is at its death, as in a composite."""
    if died is None:
        return np.zeros(len(rows.stop), bool)
    at_death = (rows.events > 0) & ((died > 0) & (ends > 0))[rows.subject]
    at_death &= rows.stop >= ends[rows.subject] * (1 - TIE)
    last = np.zeros(len(ends), int)
    np.maximum.at(last, rows.subject[at_death], np.flatnonzero(at_death))
    return at_death & (np.arange(len(at_death)) == last[rows.subject])


def _watched_off_risk(table: Table, rows: Intervals, resumes: np.ndarray) -> Spells:
    """Before each row, within it, and after each subject's last. Some have no length.

    A hole in observation stays one. But (start, stop) rows may leave out the episode that a row
    ends in, so that gap is watched: all of it if the episode explains it, and else up to the
    episode's recorded end.
    """
    previous, index = before(rows.stop, table.opens), np.arange(len(resumes))
    earlier = np.where(table.opens, -np.inf, np.roll(resumes, 1))
    left_out = (before(rows.events, table.opens) > 0) & (table.options.opens is None)
    explained = rows.start <= earlier * (1 + TIE)
    known_until = np.where(explained, rows.start, earlier - table.options.refractory)
    last = index[table.closes]
    parts = (
        (index, previous, np.where(left_out, known_until, previous)),
        (index, rows.start, np.minimum(earlier, rows.stop)),
        (last, rows.stop[last], resumes[last]),
    )
    origin, start, stop = map(np.concatenate, zip(*parts))
    return Spells(rows.subject[origin], start, stop, origin)


def outside_episodes(
    table: Table,
    rows: Intervals,
    resumes: np.ndarray,
    ends: np.ndarray | None,
    died: np.ndarray | None,
) -> tuple[Intervals, Spells]:
    """The rows less their time off risk, and the spells of that time.

    An event that comes before risk has resumed belongs to the episode before, as does its cost.
    """
    ends = np.fmax(rows.stop[table.closes], np.nan if ends is None else ends)
    earlier = np.where(table.opens, -np.inf, np.roll(resumes, 1))
    inside = (rows.events > 0) & (rows.stop <= earlier)
    fatal = _deaths_as_events(table, rows, ends, died)
    if (fatal & inside).any():
        table.ledger.warn(
            f"{(fatal & inside).sum():,} events, such as that in "
            f"{table.where(int((fatal & inside).argmax()))}, come at a death during an episode. "
            "Each was counted as an event of its own."
        )
    merged = inside & ~fatal
    table.set_aside(merged, "merged with the episode before")
    events = np.minimum(rows.events, 1 + (fatal & ~inside)) * ~merged
    episode = np.maximum.accumulate(np.where(events > 0, np.arange(len(events)), 0))
    start = np.minimum(np.maximum(rows.start, earlier), rows.stop)

    # Every method takes an event to end some time at risk, so such a death is given an instant.
    at_risk_to_end = table.any_by_subject((start < rows.stop) & (rows.stop >= ends[rows.subject]))
    revived = fatal & ~at_risk_to_end[rows.subject]
    start = np.where(revived, rows.stop * (1 - INSTANT), start)
    off_until = np.where(table.any_by_subject(revived), ends * (1 - INSTANT), ends)

    spells = _watched_off_risk(table, rows, resumes)
    spells = spells._replace(stop=np.minimum(spells.stop, off_until[spells.subject]))
    lasts = spells.stop > spells.start * (1 + TIE)
    return (
        rows._replace(
            start=start, events=events, cost=np.bincount(episode, rows.cost, len(events))
        ),
        Spells(*(column[lasts] for column in spells)),
    )
