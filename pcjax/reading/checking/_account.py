"""A reading in plain words: its totals, and one subject's history."""

from typing import NamedTuple

import numpy as np

from pcjax._core.account import AS_GIVEN, Reading
from pcjax.reading.formats._table import before
from pcjax.reading.layouts._event_records import EventRecords
from pcjax.reading.layouts._gap_records import GapRecords
from pcjax.reading.layouts._times import unit_in
from pcjax.reading.layouts._visit_records import VisitRecords

Records = VisitRecords | EventRecords | GapRecords
_MOST_ROWS = 8


class Understood(NamedTuple):
    """`exact` says whether the events have their own times."""

    totals: str
    exact: bool
    history: str


def _intervals(records: Records) -> tuple[np.ndarray, ...]:
    """Each one's subject, start, stop and events."""
    if isinstance(records, EventRecords):
        return records.rows[:4]  # without the costs and types
    if isinstance(records, GapRecords):
        gaps = records.gaps
        return gaps["subject"], gaps["start"], gaps["start"] + gaps["gap"], gaps["event"]
    kept = records.visited
    subject, stop = records.subject[kept], records.times[kept]
    start = (
        before(stop, np.diff(subject, prepend=-1) != 0)
        if records.starts is None
        else records.starts[kept]
    )
    return subject, start, stop, records.new.sum(1)[kept]


def understood(records: Records, reading: Reading) -> Understood:
    (subject, start, stop, events), roster = _intervals(records), records.roster
    exact, totals = not isinstance(records, VisitRecords), reading.totals
    timed = (unit_in(name) for name, use in reading.columns.items() if use in ("time", "gap"))
    unit = next(timed, None) or "units of time" if reading.unit == AS_GIVEN else reading.unit
    at_risk = roster.weights[subject] @ np.maximum(stop - start, 0)
    figures = [
        f"{totals['subjects']:,} subjects",
        f"{totals['events']:,} events",
        f"{at_risk:,.7g} {unit} at risk",
    ]
    figures += [f"{totals['deaths']:,} deaths"] if totals.get("deaths") else []

    # The first subject with a few events shows most.
    shown = int(np.minimum(np.bincount(subject, events), 3).argmax())
    rows = np.flatnonzero(subject == shown)
    steps = [
        f"at risk from {start[i]:g} to {stop[i]:g}"
        + f", then {events[i]:g} event{'s' * int(events[i] > 1)}" * bool(events[i])
        if exact
        else f"{events[i]:g} from {start[i]:g} to {stop[i]:g}"
        for i in rows[:_MOST_ROWS]
    ]
    steps += ["..."] * (len(rows) > _MOST_ROWS)
    died = roster.died is not None and roster.died[shown]
    end = f"{'died' if died else 'followed'} {'at' if died else 'to'} {roster.followup[shown]:g}"
    return Understood(
        ", ".join(figures), exact, f"Subject {roster.ids[shown]!r}: {'; '.join([*steps, end])}."
    )
