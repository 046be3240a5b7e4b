"""Reading a file in one way, and saying in plain words what comes of it."""

from collections.abc import Callable

import numpy as np

from pcjax._core.account import AS_GIVEN, Reading
from pcjax._core.errors import DataError
from pcjax._core.names import as_label, options_not_for, so_many
from pcjax._core.terminal import command_line
from pcjax._parsing.formats._ledger import Ledger
from pcjax._parsing.formats._options import Options, Source
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._event_records import EventRecords, read_event_records
from pcjax._parsing.layouts._gap_records import GapRecords, read_gap_records
from pcjax._parsing.layouts._times import unit_in
from pcjax._parsing.layouts._visit_records import VisitRecords, read_visits
from pcjax.reading.checking._result import FileCheck, flags_of
from pcjax.reading.checking._rule import doubts_of_totals

Records = VisitRecords | EventRecords | GapRecords
_CLOCKS = ("time", "gap", "length of the period")
_MOST_ROWS, _EXAMPLES = 8, 3
# Each reader, with the defaults in which it differs from `Options`.
_READERS: dict[str, tuple[Callable, dict]] = {
    "panel": (read_visits, {"time": "time"}),
    "totals": (read_visits, {}),
    "events": (read_event_records, {"time": "time", "count": ""}),
    "gaps": (read_gap_records, {}),
}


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


def _in_words(records: Records, reading: Reading) -> tuple[str, str]:
    """Its totals, and one subject's history."""
    (subject, start, stop, events), roster = _intervals(records), records.roster
    exact, totals = not isinstance(records, VisitRecords), reading.totals
    timed = (unit_in(name) for name, use in reading.columns.items() if use in _CLOCKS)
    unit = next(timed, None) or "units of time" if reading.unit == AS_GIVEN else reading.unit
    copies = roster.weights if roster.weight_kind == "frequency" else 1.0 * (roster.weights > 0)
    at_risk = copies[subject] @ np.maximum(stop - start, 0)
    figures = [
        so_many(totals["subjects"], "subjects"),
        so_many(totals["events"], "events"),
        f"{at_risk:,.7g} {unit} at risk",
    ]
    figures += [so_many(totals["deaths"], "deaths")] if totals.get("deaths") else []

    # The first subject with a few events shows most.
    shown = int(np.minimum(np.bincount(subject, events), 3).argmax())
    rows = np.flatnonzero(subject == shown)
    steps = [
        f"at risk from {start[i]:g} to {stop[i]:g}"
        + f", then {so_many(events[i], 'events')}" * bool(events[i])
        if exact
        else f"{events[i]:g} from {start[i]:g} to {stop[i]:g}"
        for i in rows[:_MOST_ROWS]
    ]
    steps += ["..."] * (len(rows) > _MOST_ROWS)
    died = roster.died is not None and roster.died[shown]
    end = f"{'died' if died else 'followed'} {'at' if died else 'to'} {roster.followup[shown]:g}"
    return ", ".join(figures), f"Subject {roster.ids[shown]!r}: {'; '.join([*steps, end])}."


def example_rows(table: Table, reading: Reading) -> list[str]:
    """The file's first rows in the columns that have roles, each under its role and its name."""
    roles = {
        n: use
        for n, use in reading.columns.items()
        if not use.startswith("covariate") and n in table.columns
    }
    columns = []
    for name, role in list(roles.items())[:_MOST_ROWS]:
        cells = table.columns[name].take(np.arange(min(_EXAMPLES, len(table)))).values()
        columns.append([f"({role})", name, *("" if x is None else as_label(x)[:30] for x in cells)])
    widths = [max(map(len, column)) for column in columns]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns)]


def _layout(reader: str, options: dict, records: Records | None) -> str:
    if reader != "panel":
        wide = ", wide" * ("wide" in options)
        names = {"events": f"event times{wide}", "gaps": f"gaps between events{wide}"}
        return names.get(reader, "a total and a time at risk for each subject")
    if "left" in options or "tested" in options:
        form = "intervals" if "left" in options else "numbers tested and positive"
        return f"current status, as {form}"
    if "wide" in options:
        return "wide: a column per visit"
    if "length" in options:
        return "counts in periods of given lengths"
    if isinstance(records, VisitRecords) and records.opens.all() and records.new.max() <= 1:
        return "current status"
    return f"{'running totals' if options.get('cumulative') else 'counts'} at visits"


def read_as(
    reader: str, source: Callable[[], Source], file: str, options: dict
) -> tuple[FileCheck, dict[str, dict]]:
    """Also the reader's doubts, each with the options that deny it. A fault leaves no totals."""
    problems, records, totals, history = list[str](), None, "", ""
    ledger, (read, defaults) = Ledger(problems), _READERS[reader]
    for name in options_not_for(reader, options):
        ledger.refuse(f"{name}= is not for {_layout(reader, options, None)}. Leave it out.")
    try:
        records = read(Options(source(), **defaults | options), ledger)
    except DataError as error:
        ledger.refuse(str(error))
    except (ValueError, IndexError, TypeError) as error:
        # After a problem it follows from that, as reading went on regardless.
        if not problems and type(error) is not ValueError:
            raise
        problems += [] if problems else [str(error)]  # options that do not go together
    reading, doubts = ledger.reading, {} if problems else ledger.doubts
    reading.notes = [note for note in reading.notes if note not in ledger.doubts]
    if problems or records is None:
        records, reading.totals = None, {}
    else:
        totals, history = _in_words(records, reading)
        subject, _, _, events = _intervals(records)
        problems = doubts_of_totals(np.bincount(subject, events, len(records.roster.ids)))
    kind, file = _layout(reader, options, records), "./" * file.startswith("-") + file
    words = ["pcjax", "gaps" if reader == "gaps" else "fit", "-" if file == "./-" else file]
    words += flags_of(options) + ["--model", "current_status"] * kind.startswith("current")
    fields = (
        kind,
        f"read_{reader}",
        options,
        command_line(words),
        problems,
        reading,
        totals,
        history,
    )
    return FileCheck(*fields, _source=source), doubts
