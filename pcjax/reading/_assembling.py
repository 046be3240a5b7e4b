"""From checked rows to the data types. This, and not what comes before, needs JAX."""

import numpy as np

from pcjax._core.account import Reading
from pcjax._core.limits import TIE
from pcjax.data import Changes, Column, EventData, GapData, PanelData, Visits
from pcjax.reading.formats._table import before
from pcjax.reading.layouts._covariates import Roster
from pcjax.reading.layouts._event_records import EventRecords
from pcjax.reading.layouts._gap_records import GapRecords
from pcjax.reading.layouts._visit_records import VisitRecords


def _columns(
    roster: Roster, rows: np.ndarray, holds: bool, changes: np.ndarray | None = None
) -> dict[str, Column]:
    """If a changing value `holds` over its row's interval, models may use it."""
    columns = {}
    for name, given in roster.covariates.items():
        column = Column(values=given.values, levels=given.labels, text=True)
        if given.labels is None:
            column = Column.of_numbers(given.values if given.by_row is None else given.by_row)
        column = column._replace(
            values=given.values,
            unusable=given.unusable,
            varies=given.varies,
            doubtful=given.doubtful,
        )
        if given.by_row is not None and holds and not given.unusable:
            between = None if changes is None else given.by_row[changes]
            column = column._replace(per_visit=given.by_row[rows], per_change=between)
        elif given.by_row is not None:
            column = column._replace(listed=given.by_row[rows])
        columns[name] = column
    return columns


def _spans(records: VisitRecords) -> tuple[np.ndarray, np.ndarray | None, Changes | None]:
    """A count covers its own row, and the rows without one that run up to it.

    Returns where each row's count began, those rows between visits, and them as changes.
    """
    times, opens, visited = records.times, records.opens, records.visited
    previous, index = before(times, opens), np.arange(len(times))
    starts = previous if records.starts is None else records.starts
    if visited.all():
        return starts, None, None
    fresh = opens | np.roll(visited, 1) | (starts != previous) | (previous == 0)
    span = np.cumsum(fresh) - 1
    closing = index[np.append(fresh[1:], True)][span]
    between = ~visited & visited[closing] & (times > 0)
    if not between.any() or records.kind is not None:
        return starts[fresh][span], None, None
    covering = (np.cumsum(visited, dtype=np.int32) - 1)[closing[between]]
    changes = Changes(start=starts[between], time=times[between], visit=covering)
    return starts[fresh][span], between, changes


def panel_data(records: VisitRecords, reading: Reading) -> PanelData:
    roster, (starts, between, changes) = records.roster, _spans(records)

    def build(rows: np.ndarray, counts: np.ndarray) -> Visits:
        began = None if records.starts is None else starts[rows]
        return Visits.from_rows(
            records.subject[rows], records.times[rows], counts[rows], len(roster.ids), began
        )

    rows = np.flatnonzero(records.visited)
    if records.kind is None:
        streams = [build(rows, column) for column in records.new.T]
    else:
        parts = [rows[records.kind[rows] == k] for k in range(len(records.types))]
        streams, rows = [build(part, records.new[:, 0]) for part in parts], np.concatenate(parts)
    last = np.max([visits.last for visits in streams], axis=0)
    data = PanelData.from_visits(
        dict(zip(records.types, streams)),
        int(np.bincount(records.subject[rows]).max()),
        roster.weights,
        np.where(roster.followup > last * (1 + TIE), roster.followup, last),
        roster.died,
        ids=roster.ids,
        summed=build(rows, records.new.sum(1)) if records.new.shape[1] > 1 else None,
    )
    columns = _columns(roster, rows, records.kind is None, between)
    return data._replace(changes=changes, reading=reading).with_covariates(columns)


def event_data(records: EventRecords, has_starts: bool, reading: Reading) -> EventData:
    roster, rows = records.roster, records.rows
    intervals = Visits.from_rows(rows.subject, rows.stop, rows.events, len(roster.ids), rows.start)
    data = EventData.from_rows(intervals, roster.weights, roster.died, ids=roster.ids)
    columns = _columns(roster, records.origin, has_starts)
    data = data._replace(cost=rows.cost if records.has_costs else None)
    return data._replace(event_types=(records.name,), reading=reading).with_covariates(columns)


def gap_data(records: GapRecords, reading: Reading) -> GapData:
    roster = records.roster
    data = GapData.from_rows(
        records.gaps, roster.weights, roster.followup, ids=roster.ids, in_order=records.in_order
    )
    return data._replace(reading=reading).with_covariates(_columns(roster, records.origin, False))
