"""The readers."""

import datetime
from collections.abc import Mapping, Sequence

from pcjax._core.names import Label
from pcjax._core.types import PyTree
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Role, Source, Where
from pcjax._parsing.layouts._event_records import read_event_records
from pcjax._parsing.layouts._gap_records import read_gap_records
from pcjax._parsing.layouts._visit_records import read_visits
from pcjax.data import EventData, GapData, PanelData
from pcjax.reading._assembling import event_data, gap_data, panel_data


def read_panel(
    source: Source,
    id: str | Sequence[str] | None = "id",
    time: str = "time",
    count: Role | Sequence[str] = "count",
    cumulative: bool = False,
    followup: str | float | None = None,
    died: Role | None = None,
    *,
    event_type: str | None = None,
    start: str | None = None,
    wide: str | Mapping[str, float] | None = None,
    left: str | None = None,
    right: str | None = None,
    tested: str | None = None,
    missing: str = "error",
    subjects: Source | None = None,
    where: Where | None = None,
    weights: str | None = None,
    weight_kind: str | None = None,
    drop_missing: str | Sequence[str] = (),
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    dates: str | None = None,
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    subject_sheet: str | None = None,
    header: int | None = None,
    ragged: bool = False,
    subject_id: str | Sequence[str] | None = None,
    death_time: str | None = None,
    inclusive: bool = False,
    diary: float = 0,
    one_system: bool = False,
    covariates: str | Sequence[str] = (),
    length: str | None = None,
) -> PanelData:
    """Read one row per visit, in any order. All other columns become covariates.

    A role is a column of yes and no, or (column, the value or values that mean yes).
    `data.reading` says what became of each row and column.

    Args:
        source: A path (text, Excel, Parquet, SAS, Stata, SPSS or R; perhaps compressed), "-" for
            standard input, or a pandas or polars frame.
        id: The column of subject ids; several that together give one; or None if each row is one.
        time: The column of visit times, or of dates if `baseline` is given.
        count: The column of counts, one column per event type, or a role.
        cumulative: Whether counts are running totals rather than new events.
        followup: The column with the end of follow-up, or one end for all. A subject who had no
            visit takes one row with an empty time and count.
        died: The role that marks a death: on the subject's first row, its last, or all of them.
        event_type: The column that names each row's event type, if types have their own visits.
        start: The column with the start of each interval, for (start, stop) rows. Observation may
            start late and have holes. Rows that end because an event came are for `read_events`.
        wide: For a column per visit: the stem before the time, a pattern such as "m{}_falls", or
            {column: time}. If the times have numbered columns too, `time` is their stem.
        left: For current status as an interval, (0, t] or (t, infinity): the column of left ends.
        right: That of right ends.
        tested: The column of the numbers examined, of whom `count` were positive.
        missing: What an empty count means. "error"; "skip", the visit did not happen and the next
            count covers both intervals, though the row's covariates are kept; "truncate", the
            record ends; "zero", no new events.
        subjects: A table with a row per subject, joined by `id`.
        where: The rows to keep, as in "site != 3 and ABLFL != 'Y'", or {column: values}.
        weights: The column of weights.
        weight_kind: "frequency", the default, or "sampling" for survey and propensity weights.
        drop_missing: Covariates without which a subject is left out.
        baseline: The column with each subject's time 0, or one date for all. "first" says that
            watching began at each subject's first row, whose events then do not count.
        time_unit: The unit for dates: "hours", "days", "weeks", "months" or "years".
        dayfirst: Whether 03/04/2020 is in April. Needed only if the dates do not show it.
        dates: For dates stored as numbers: "excel", "sas", "stata", "spss", "r", "unix", or the
            order of their digits, such as "ddmmyyyy". "none" says that numbers which look like
            dates are not.
        labels: For labels that differ only in letter case: "check", "merge" or "exact".
        decimal: The decimal mark, "." or ",". Needed only if the numbers do not show it.
        encoding: The code page of a text file that is not Unicode.
        sheet: The Excel sheet or R data frame, if several hold such data.
        subject_sheet: The same for `subjects`.
        header: The header's line, if what is above it looks like data.
        ragged: Whether lines may leave off their last cells.
        subject_id: The subject table's column of ids, if it has another name there.
        death_time: In place of `died`, the column of times or dates of death, empty for the living.
        inclusive: Whether times are days that each count whole: both ends of a range belong to
            it, and the day of the baseline is day 1.
        diary: The length of a diary's entry, such as 1. Time with no entry was then not observed,
            and with missing="skip" nor was that of a blank one.
        one_system: Whether all rows are those of one subject, and so need no id.
        covariates: Columns that are only covariates, though they behave as if they had a role,
            such as a flag that is set on last rows only. No warning is then given of them.
        length: In place of `time`, the column with the length of each row's period. A subject's
            periods follow one another from time 0, in the order of its rows.

    Returns:
        `PanelData`.

    Raises:
        DataError: For anything that cannot be read safely, with the column, row and remedy.

    >>> read_panel({"id": ["a", "a", "b"], "time": [1, 3, 2], "count": [0, 2, 1]})
    PanelData(subjects=2, visits=3, events=3, columns=[])
    """
    options, ledger = Options(**locals()), Ledger()
    return panel_data(read_visits(options, ledger), ledger.reading)


def read_events(
    source: Source,
    id: str | Sequence[str] | None = "id",
    time: str = "time",
    start: str | None = None,
    event: Role | None = "event",
    died: Role | None = None,
    followup: str | float | None = None,
    subjects: Source | None = None,
    *,
    wide: str | Sequence[str] | None = None,
    where: Where | None = None,
    weights: str | None = None,
    weight_kind: str | None = None,
    drop_missing: str | Sequence[str] = (),
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    dates: str | None = None,
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    subject_sheet: str | None = None,
    header: int | None = None,
    ragged: bool = False,
    subject_id: str | Sequence[str] | None = None,
    death_time: str | None = None,
    inclusive: bool = False,
    count: str = "",
    end: str | None = None,
    refractory: float = 0,
    at_zero: str = "error",
    cost: str | None = None,
    event_type: str | None = None,
    one_system: bool = False,
    opens: Label | Sequence[Label] | None = None,
    cumulative: bool = False,
    stands_for: str | None = None,
    covariates: str | Sequence[str] = (),
) -> EventData:
    """Read exact event times, in rows of any order. All other columns become covariates.

    A role is a column of yes and no, or (column, the value or values that mean yes).

    Args:
        source: A path or a data frame, as in `read_panel`.
        id: The column of subject ids.
        time: The column of times or dates at which the rows end.
        start: For (start, stop) rows, the column of starts. A subject is at risk only within its
            rows, and a covariate may change from one to the next.
        event: The role that marks the rows which end in an event. A column whose name has "count"
            may hold several. None, or no column "event", makes every row with a time an event.
        died: The role that marks a death: on the subject's last row, or on all of them.
        followup: Unless closing rows give it, the end of follow-up: a column, or one for all.
            "last" says that watching ended at each subject's last row.
        subjects: As in `read_panel`.
        wide: For a column per event: the stem before their numbers, or a list of them. If each
            has its own flag, `event` is the stem of those.
        where: As in `read_panel`.
        weights: As in `read_panel`.
        weight_kind: As in `read_panel`.
        drop_missing: As in `read_panel`.
        baseline: As in `read_panel`.
        time_unit: As in `read_panel`.
        dayfirst: As in `read_panel`.
        dates: As in `read_panel`.
        labels: As in `read_panel`.
        decimal: As in `read_panel`.
        encoding: As in `read_panel`.
        sheet: As in `read_panel`.
        subject_sheet: As in `read_panel`.
        header: As in `read_panel`.
        ragged: As in `read_panel`.
        subject_id: As in `read_panel`.
        death_time: As in `read_panel`.
        inclusive: As in `read_panel`.
        count: The column with the number of events in each row, if there may be several.
        end: The column of the episodes' ends. During one a subject is watched, but not at risk.
        refractory: For how long after an episode it is not at risk either. An event within that
            time, or within the episode, is merged with it, unless it is at the subject's death.
        at_zero: For events at time 0: "error"; "keep", at half of the earliest other time or of
            one unit; or "drop".
        cost: The column with the cost of each row's events, which may bear one currency's sign.
            A credit is a negative cost.
        event_type: The column that names each event's type. Methods add the types up, unless you
            pick one with `select_type` or on the left of a formula.
        one_system: As in `read_panel`.
        opens: The value of the events' column that opens a window of observation. Any other row
            that is no event closes it, and subjects are at risk only within their windows.
        cumulative: Whether `count` is a running number, such as 1, 2, 3 for a unit's failures.
        stands_for: The column that says how many units a closing row stands for, as in warranty
            data. It may hold the events' costs too. A row with 0 or nothing there is one unit.
        covariates: As in `read_panel`.

    Returns:
        `EventData`.

    >>> rows = {"id": [1, 1, 2], "time": [4, 9, 6], "status": ["relapse", "death", "left"]}
    >>> read_events(rows, event=("status", "relapse"), died=("status", "death"))
    EventData(subjects=2, events=1, deaths=1, columns=[])
    """
    options, ledger = Options(**locals()), Ledger()
    return event_data(read_event_records(options, ledger), start is not None, ledger.reading)


def read_gaps(
    source: Source,
    id: str | Sequence[str] | None = "id",
    gap: str = "gap",
    event: Role | None = "event",
    *,
    time: str | None = None,
    start: str | None = None,
    followup: str | float | None = None,
    subjects: Source | None = None,
    where: Where | None = None,
    weights: str | None = None,
    weight_kind: str | None = None,
    drop_missing: str | Sequence[str] = (),
    baseline: str | datetime.date | None = None,
    time_unit: str = "days",
    dayfirst: bool | None = None,
    dates: str | None = None,
    labels: str = "check",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    subject_sheet: str | None = None,
    header: int | None = None,
    ragged: bool = False,
    subject_id: str | Sequence[str] | None = None,
    wide: str | Sequence[str] | None = None,
    one_system: bool = False,
    covariates: str | Sequence[str] = (),
) -> GapData:
    """Read one row per gap or event. All other columns become covariates.

    Args:
        source: A path or a data frame, as in `read_panel`.
        id: The column of subject ids.
        gap: The column of gap lengths.
        event: The role that marks a complete gap, or None if every row is an event.
        time: In place of `gap`, the column of calendar times or dates.
        start: With `time`, the start of each (start, stop) row. A row without an event then
            continues into the next.
        followup: The column with the end of the monitoring window. The time left after the last
            event is a censored gap. A subject with no event takes one row with an empty time.
        subjects: As in `read_panel`.
        where: As in `read_panel`.
        weights: As in `read_panel`.
        weight_kind: As in `read_panel`.
        drop_missing: As in `read_panel`.
        baseline: As in `read_panel`.
        time_unit: As in `read_panel`.
        dayfirst: As in `read_panel`.
        dates: As in `read_panel`.
        labels: As in `read_panel`.
        decimal: As in `read_panel`.
        encoding: As in `read_panel`.
        sheet: As in `read_panel`.
        subject_sheet: As in `read_panel`.
        header: As in `read_panel`.
        ragged: As in `read_panel`.
        subject_id: As in `read_panel`.
        wide: In place of `gap`, for a column per gap: as in `read_events`.
        one_system: As in `read_panel`. The gaps are then in the order of the rows.
        covariates: As in `read_panel`.

    Returns:
        `GapData`.

    >>> read_gaps({"id": [1, 1], "time": [2, 5], "end": 9},
    ...           time="time", event=None, followup="end").gap.tolist()
    [2.0, 3.0, 4.0]
    """
    options, ledger = Options(**locals()), Ledger()
    return gap_data(read_gap_records(options, ledger), ledger.reading)


def read_totals(
    source: Source,
    count: str = "count",
    exposure: str = "exposure",
    *,
    log_exposure: str | None = None,
    **options: PyTree,
) -> PanelData:
    """Read one row per subject, with its total events and its time at risk.

    The table says nothing of when the events came, so use `event_rates` or `mean_ratio`. A curve
    fitted to it takes each exposure as the time from 0.

    Args:
        source: A path or a data frame, as in `read_panel`.
        count: The column of totals.
        exposure: The column of times at risk.
        log_exposure: In place of that, the column of their natural logarithms, as in an offset.
        **options: Those of `read_panel`. Without a column "id", each row is a subject.

    Returns:
        `PanelData`, with one visit a subject.

    >>> read_totals({"events": [0, 3], "years": [1.5, 2.0]}, count="events", exposure="years")
    PanelData(subjects=2, visits=2, events=3, columns=[])
    """
    chosen = Options(source, count=count, exposure=exposure, log_exposure=log_exposure, **options)
    ledger = Ledger()
    return panel_data(read_visits(chosen, ledger), ledger.reading)._replace(totals_only=True)
