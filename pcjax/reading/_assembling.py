"""From checked rows to the data types. This, and not what comes before, needs JAX."""

from typing import TypeVar, cast

import numpy as np

from pcjax._core.account import Reading
from pcjax._core.limits import TIE
from pcjax._parsing.formats._table import before
from pcjax._parsing.layouts._covariates import Roster
from pcjax._parsing.layouts._event_records import EventRecords
from pcjax._parsing.layouts._gap_records import GapRecords
from pcjax._parsing.layouts._visit_records import VisitRecords
from pcjax.data import (
    Changes,
    Column,
    EventData,
    GapData,
    PanelData,
    Spells,
    Subjects,
    Visits,
    with_details,
)

D = TypeVar("D", bound=Subjects)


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
            boolean=given.boolean,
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
    if visited.all() or records.is_diary:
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


def _completed(data: D, roster: Roster, reading: Reading, columns: dict[str, Column]) -> D:
    data = data._replace(ids=roster.ids, weight_kind=roster.weight_kind, reading=reading)
    return data.with_covariates(columns)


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
        summed=build(rows, records.new.sum(1)) if records.new.shape[1] > 1 else None,
    )
    columns = _columns(roster, rows, records.kind is None, between)
    return _completed(data._replace(changes=changes), roster, reading, columns)


def event_data(records: EventRecords, has_starts: bool, reading: Reading) -> EventData:
    roster, rows = records.roster, records.rows
    at_risk = Visits.from_rows(rows.subject, rows.stop, rows.events, len(roster.ids), rows.start)
    data = EventData.from_rows(at_risk, roster.weights, roster.died)
    data = _completed(data, roster, reading, _columns(roster, records.origin, has_starts))
    subject, start, stop, origin = records.off_risk
    by_row = {name: roster.covariates[name].by_row for name in data.changing_columns}
    spells = Spells(
        subject, start, stop, {n: cast(np.ndarray, x)[origin] for n, x in by_row.items()}
    )
    return with_details(data, records.types, records.counts, records.costs, spells)


def gap_data(records: GapRecords, reading: Reading) -> GapData:
    roster = records.roster
    data = GapData.from_rows(
        records.gaps, roster.weights, roster.followup, in_order=records.in_order
    )
    return _completed(data, roster, reading, _columns(roster, records.origin, False))
