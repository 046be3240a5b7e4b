"""Reading and checking a table of visits."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from pcjax._core.arrays import TIE, lagged
from pcjax._core.errors import DataError, DataWarning, check_choice, warn
from pcjax._core.limits import check_limit
from pcjax.data import PanelData, Visits
from pcjax.reading._covariates import one_per_subject, read_covariates
from pcjax.reading._files import Source, load_table
from pcjax.reading._panel_rows import visit_spans, warn_if_event_times
from pcjax.reading._table import Table
from pcjax.reading._times import Clock, interval_starts, read_followup
from pcjax.reading._wide import lengthen

_MISSING_RULES = {
    "error": "",
    "skip": "were taken as visits that did not happen",
    "truncate": "ended their subjects' records",
    "zero": "were taken as no new events",
}


def read_panel(
    source: Source,
    id: str = "id",
    time: str = "time",
    count: str | Sequence[str] = "count",
    cumulative: bool = False,
    followup: str | None = None,
    died: str | None = None,
    *,
    event_type: str | None = None,
    start: str | None = None,
    wide: str | Mapping[str, float] | None = None,
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    missing: str = "error",
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> PanelData:
    """Read one row per visit, in any order. All other columns become covariates.

    Args:
        source: A path (CSV, TSV, Excel, Parquet, SAS, Stata, SPSS) or a pandas or polars frame.
        id: The column of subject ids.
        time: The column of visit times, or of dates if `baseline` is given.
        count: The column of counts, or one column per event type.
        cumulative: Whether counts are running totals rather than new events.
        followup: The column with the end of follow-up. A subject who had no visit takes one row
            with an empty time and count.
        died: The column that says whether follow-up ended in death.
        event_type: The column that names each row's event type, if types have their own visits.
        start: The column with the start of each interval, for (start, stop) rows. Observation may
            start late and have holes. Rows that end because an event came are for `read_events`.
        wide: For one column per visit: the prefix before the time, or {column: time}.
        baseline: The column with each subject's time 0, or one date for all.
        time_unit: The unit for dates: "hours", "days", "weeks", "months" or "years".
        dayfirst: Whether 03/04/2020 is in April. Needed only if the dates do not show it.
        missing: What an empty count means. "error"; "skip", the visit did not happen and the
            next count covers both intervals, though the row's covariates are kept; "truncate",
            the record ends; "zero", no new events.
        labels: For labels that differ only in letter case: "check", "merge" or "exact".
        decimal: The decimal mark, "." or ",". Needed only if the numbers do not show it.
        encoding: The code page of a text file that is not Unicode.
        sheet: The Excel sheet, if several hold such data.

    Raises:
        DataError: For anything that cannot be read safely, with the column, row and remedy.

    >>> import pandas as pd
    >>> read_panel(pd.DataFrame({"id": ["a", "a", "b"], "time": [1, 3, 2], "count": [0, 2, 1]}))
    PanelData(subjects=2, visits=3, events=3, columns=[])
    """
    check_choice("missing", missing, _MISSING_RULES)
    counts = [count] if isinstance(count, str) else list(count)
    table = Table(load_table(source, [id, time, *counts], encoding, sheet), decimal, labels)
    id = table.find(id)
    ids = table.identify(id)
    if wide is not None:
        time, *counts = lengthen(table, wide)
    time, counts = table.find(time), [table.find(name) for name in counts]
    followup, died, event_type, start = (
        None if name is None else table.find(name) for name in (followup, died, event_type, start)
    )
    roles = [id, time, *counts, event_type, start]
    named = [name for name in roles if name is not None]
    if not counts or len(set(named)) < len(named) or (event_type and len(counts) > 1):
        raise DataError(
            f"The columns {named} do not fit their roles. Give id=, time= and count= different "
            "columns, and only one count column with event_type=."
        )

    timed = [name for name in (time, followup, start) if name]
    clock = Clock(table, timed, baseline, time_unit, dayfirst)
    kind, types = _event_types(table, event_type, counts)
    times = clock.read(time)
    order = np.lexsort((times, kind, table.columns[id].codes))
    table.take(order)
    subject, kind, times = table.columns[id].codes, kind[order], times[order]
    # A record is one subject's rows for one event type.
    opens = np.diff(subject * len(types) + kind, prepend=-1) != 0

    values = np.column_stack([table.numbers(name) for name in counts])
    _check_times(table, time, times, opens, np.isnan(values).all(1), followup is not None)
    starts = interval_starts(table, start, clock.read(start), times, opens) if start else None
    if start and starts is not None:
        table.refuse(
            start, (starts == times) & (times > 0), "The interval has no length. Delete the row."
        )
        table.refuse(
            start,
            (starts > np.where(opens, 0, lagged(times))) & cumulative,
            "Observation starts late or has a hole here, and a running total does not say which "
            "events fell in it. Give new events instead.",
        )
    new, visited = _new_counts(table, counts, values, times, opens, cumulative, missing)
    if not visited.any():
        raise DataError(f"Column {time!r} has no visit after time 0. Check that time= is right.")

    spans = visit_spans(times, starts, opens, visited)

    def build(rows: np.ndarray, counted: np.ndarray) -> Visits:
        began = spans.starts[rows] if start else None
        return Visits.from_rows(subject[rows], times[rows], counted[rows], len(ids), began)

    if event_type:
        streams = [build(visited & (kind == k), new[:, 0]) for k in range(len(types))]
    else:
        streams = [build(visited, column) for column in new.T]
    for name, visits in zip(types, streams):
        if len(visits.time):
            warn_if_event_times(counts[0] if event_type else name, visits, bool(start))
    ends = np.max([visits.last for visits in streams], axis=0)
    if followup:
        ends = np.maximum(
            ends, read_followup(table, followup, clock, subject, np.where(visited, times, 0))
        )
    data = PanelData.from_visits(
        dict(zip(types, streams)),
        int(np.bincount(subject[visited]).max()),
        np.ones(len(ids)),
        ends,
        one_per_subject(table, died, table.flags(died), subject) if died else None,
        ids=ids,
        summed=build(visited, new.sum(1)) if len(counts) > 1 else None,
    )
    if event_type:
        return data.with_covariates(read_covariates(table, roles, subject, None))
    between = None if spans.changes is None else spans.between
    columns = read_covariates(table, roles, subject, visited, between)
    return data._replace(changes=spans.changes).with_covariates(columns)


def _event_types(table: Table, column: str | None, counts: list[str]) -> tuple[np.ndarray, list]:
    kind, types = np.zeros(len(table.rows), int), counts
    if column:
        kind, types = table.text(column)
        table.refuse(column, kind < 0, "Every row needs its event type. Fill it in.")
    check_limit("event types", len(types), "Check count= and event_type=.")
    return kind, types


def _check_times(
    table: Table,
    name: str,
    times: np.ndarray,
    opens: np.ndarray,
    uncounted: np.ndarray,
    has_followup: bool,
) -> None:
    only_row = opens & np.append(opens[1:], True)
    table.refuse(
        name,
        np.isnan(times) & ~(only_row & uncounted & has_followup),
        "Every visit needs a finite time. Fill it in. (A subject with no visit may have one row "
        "with an empty time and count, if followup= is given.)",
    )
    repeated = ~opens & (times - lagged(times) <= TIE * times)
    if repeated.any():
        table.refuse(
            name,
            repeated,
            f"That repeats the visit in {table.raw.row_word} {table.rows[repeated.argmax() - 1]}. "
            "Merge the two rows or delete one; for several event types, use event_type=.",
        )


def _new_counts(
    table: Table,
    names: list[str],
    values: np.ndarray,
    times: np.ndarray,
    opens: np.ndarray,
    cumulative: bool,
    rule: str,
) -> tuple[np.ndarray, np.ndarray]:
    """New events per row and type, and which rows are visits."""
    absent = np.isnan(values) & (times > 0)[:, None]
    for name, column, blank in zip(names, values.T, absent.T):
        table.refuse(name, column < 0, "Counts cannot be negative. Correct the cell.")
        whole = np.isnan(column) | ((column == np.round(column)) & (column < 2.0**53))
        table.refuse(name, ~whole, "Counts must be finite whole numbers. Correct the cell.")
        table.refuse(
            name,
            (times == 0) & (column > 0),
            "Events are counted from time 0, so the count at time 0 must be 0. "
            "Move a baseline count to a column of its own.",
        )
        if rule == "error":
            table.refuse(
                name,
                blank,
                "Fill in the count, or say what an empty one means with missing='skip' "
                "(no visit), missing='truncate' (the record ends) or missing='zero'.",
            )
    record = np.cumsum(opens) - 1
    gaps = absent.any(1)
    visited = times > 0
    if rule == "skip":
        for name, blank in zip(names, absent.T):
            remedy = "Other event types were counted at this visit. Use event_type= rows instead."
            table.refuse(name, blank & ~absent.all(1), remedy)
        visited &= ~gaps
    elif rule == "truncate":
        visited &= np.cumsum(gaps) == (np.cumsum(gaps) - gaps)[opens][record]
    if gaps.any():
        warn(
            f"{gaps.sum():,} rows with a missing count {_MISSING_RULES[rule]}, leaving "
            f"{visited.sum():,} of {(times > 0).sum():,} visits.",
            DataWarning,
        )

    new = np.zeros_like(values)
    for name, column, result in zip(names, values.T, new.T):
        rows = np.flatnonzero(visited & ~np.isnan(column))
        follows = np.diff(record[rows], prepend=-1) == 0
        change = column[rows] - np.where(follows, lagged(column[rows]), 0)
        result[rows] = change if cumulative else column[rows]
        table.refuse(
            name,
            result < 0,
            "The cumulative count falls below that of the previous visit. Correct it, or leave "
            "cumulative= off if the column holds new events.",
        )
        # New counts that follow a positive one fall about half the time.
        chances = np.sum(follows & (column[rows] > change))
        if not cumulative and chances >= 5 and change.min() >= 0:
            warn(
                f"Column {name!r} never falls within any subject, so it probably holds cumulative "
                "counts. It was read as new events; if that is wrong, pass cumulative=True.",
                DataWarning,
            )
    return new, visited
