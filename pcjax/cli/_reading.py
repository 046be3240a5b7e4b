"""The flags that say how to read a file."""

import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax._core.names import options_not_for, reader_for
from pcjax._core.progress import working
from pcjax.cli._options import number_or_name, only_for, option

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_FILE = {
    "id": option(
        "--id",
        multiple=True,
        default=["id"],
        help="Column of subject ids, or 'none'; may be repeated.",
    ),
    "one_system": option("--one-system", is_flag=True, help="All rows are one system's."),
    "covariates": option(
        "--covariates", multiple=True, help="A column that has no other role; may be repeated."
    ),
    "subjects": option("--subjects", metavar="FILE", help="A second file, with a row per subject."),
    "subject_id": option("--subject-id", help="Its column of ids, if that has another name."),
    "where": option("--where", help="The rows to keep, as in \"site != 3 and arm in ['a', 'b']\"."),
    "weights": option("--weights", help="Column of weights."),
    "weight_kind": option(
        "--weight-kind", help="frequency (the default), or sampling for propensity weights too."
    ),
    "drop_missing": option(
        "--drop-missing", multiple=True, help="Leave out subjects who lack this covariate."
    ),
    "start": option("--start", help="Column of interval starts, for (start, stop) rows."),
    "followup": option(
        "--followup", help="The end of follow-up: a column, one for all, or 'last'."
    ),
    "baseline": option("--baseline", help="Each subject's time 0: a column, one date, or 'first'."),
    "time_unit": option(
        "--time-unit", default="days", help="For dates: hours, days, weeks, months or years."
    ),
    "dayfirst": option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    "dates": option(
        "--dates",
        help="Dates stored as numbers: excel, yyyymmdd, sas, stata, spss, r, unix or none.",
    ),
    "labels": option(
        "--labels", default="check", help="Labels that differ in case: check, merge or exact."
    ),
    "decimal": option("--decimal", help="The decimal mark, if the numbers do not show it."),
    "encoding": option("--encoding", help="The code page of a file that is not Unicode."),
    "sheet": option("--sheet", help="The Excel sheet, or R data frame."),
    "subject_sheet": option("--subject-sheet", help="The same for --subjects."),
    "header": option("--header", type=int, help="The header's line, if titles look like data."),
    "ragged": option("--ragged", is_flag=True, help="Lines may leave off their last cells."),
}
LAYOUT = {
    "time": option("--time", default="time", help="Column of visit times or dates."),
    "count": option(
        "--count",
        multiple=True,
        default=["count"],
        help="Column of counts, or COLUMN=VALUE,... for yes; repeat for event types.",
    ),
    "event": option(
        "--event",
        help="For exact event times: the column that marks them, COLUMN=VALUE,... or 'none'.",
    ),
    "cumulative": option("--cumulative/--no-cumulative", help="The counts are running totals."),
    "died": option("--died", help="Column that marks a death, COLUMN=VALUE,... or 'none'."),
    "event_type": option("--event-type", help="Column that names each row's type of event."),
    "wide": option("--wide", help="A column per visit or event: their stem, or COLUMN=TIME,..."),
    "left": option("--left", help="Current status as an interval: the column of left ends."),
    "right": option("--right", help="And that of right ends."),
    "tested": option("--tested", help="Column of numbers tested, of whom --count were positive."),
    "exposure": option("--exposure", help="For a row per subject: the column of times at risk."),
    "log_exposure": option("--log-exposure", help="Or the column of their logarithms."),
    "length": option("--length", help="In place of --time: the column of the periods' lengths."),
    "death_time": option("--death-time", help="Column of times or dates of death."),
    "inclusive": option("--inclusive/--no-inclusive", help="Both ends count; baseline is day 1."),
    "diary": option("--diary", type=float, help="An entry's length. Other time was not observed."),
    "end": option("--end", help="With --event: the column of the episodes' ends."),
    "refractory": option("--refractory", type=float, help="Time off risk after each episode."),
    "cost": option("--cost", help="With --event: the column of the events' costs."),
    "opens": option("--opens", multiple=True, help="With --event: the value that opens a window."),
    "stands_for": option("--stands-for", help="With --event: how many units a closing row is."),
    "at_zero": option("--at-zero", help="Events at time 0: error (the default), keep or drop."),
    "missing": option(
        "--missing", default="error", help="An empty count: error, skip, truncate or zero."
    ),
} | _FILE
# These act on the data once they are read, and are no arguments of the readers.
_AFTERWARDS = {
    "between": option(
        "--between",
        metavar="START,END",
        help="Keep the events and time at risk in this window. Each end is a time or a column.",
    ),
    "select_type": option("--select-type", help="Keep the events of this type."),
    "deaths_as_events": option(
        "--deaths-as-events",
        metavar="all|CONDITION",
        help="Count deaths as events too: all, or those that meet a condition on the subjects.",
    ),
}
PANEL = LAYOUT | _AFTERWARDS
PANEL_OR_GAPS = {"gap": option("--gap", help="For gap times: the column of lengths.")} | PANEL
GAPS = (
    {
        "gap": option("--gap", default="gap", help="Column of gap lengths."),
        "time": option("--time", help="Column of calendar times or dates, in place of gaps."),
        "event": option(
            "--event", default="event", help="Column that marks events, COLUMN=VALUE,... or 'none'."
        ),
        "wide": option("--wide", help="A column per gap: their stem, or COLUMN,COLUMN,..."),
    }
    | _FILE
    | {"between": _AFTERWARDS["between"]}
)


def check_not_input(file: str, *outputs: object) -> None:
    for path in outputs:
        if (
            isinstance(path, str)
            and os.path.exists(path)
            and os.path.isfile(file)
            and os.path.samefile(path, file)
        ):
            raise click.UsageError(f"{path} is the data file. Write the result somewhere else.")


def _role(text: str) -> "PyTree":
    """COLUMN, or COLUMN=VALUE,VALUE with the values that mean yes."""
    if "=" not in text or re.search(r"[(\[].*=.*[)\]]", text):  # as in "died (1=yes)"
        return text
    column, values = text.rsplit("=", 1)
    return column, values.split(",")


def _wide(text: str) -> "PyTree":
    parts = text.split(",")
    if "=" not in text:
        return text if len(parts) == 1 else parts
    try:
        return {name: float(time) for name, time in (part.rsplit("=", 1) for part in parts)}
    except ValueError:
        raise click.UsageError("--wide lists columns as COLUMN=TIME,COLUMN=TIME.") from None


def stated(reading: Mapping[str, "PyTree"]) -> dict[str, "PyTree"]:
    """The flags that were given, as the readers' arguments."""
    source, default = (
        click.get_current_context().get_parameter_source,
        click.core.ParameterSource.DEFAULT,
    )
    options = {
        name: value
        for name, value in reading.items()
        if source(name) != default and name not in _AFTERWARDS
    }
    for name in options.keys() & {"id", "count", "opens"}:
        options[name] = options[name][0] if len(options[name]) == 1 else list(options[name])
    for name, value in options.items():
        if name in ("id", "event", "died", "opens") and value == "none":
            options[name] = None
        elif name in ("event", "died", "count", "wide") and isinstance(value, str):
            options[name] = _wide(value) if name == "wide" else _role(value)
    return options


@working("Reading")
def read_data(file: str, reading: dict, output: dict, gaps: bool = False) -> "PyTree":
    """Visits; or with --event, exact event times; or with --gap, gaps."""
    options = stated(reading)
    for path in (file, options.get("subjects", file)):
        check_not_input(path, *output.values())
    reader = "gaps" if gaps else reader_for(options)
    for name in options_not_for(reader, options):
        kind = "visits, without --event" if reader == "events" else "event times, with --event"
        only_for(False, "files without --gap" if reader == "gaps" else kind, **{name: True})
    only_for(
        reader == "events",
        "event times, with --event",
        deaths_as_events=reading.get("deaths_as_events"),
    )
    only_for(reader != "gaps", "files without --gap", select_type=reading.get("select_type"))
    data = getattr(pcjax, f"read_{reader}")(file, **options)
    for name, arguments in steps_after_reading(reading).items():
        data = getattr(data, name)(*arguments)
    return data


def steps_after_reading(reading: Mapping[str, "PyTree"]) -> dict[str, tuple]:
    """The data's methods that the flags ask for, with their arguments."""
    steps: dict[str, tuple] = (
        {"select_type": (reading["select_type"],)} if reading.get("select_type") else {}
    )
    if whose := reading.get("deaths_as_events"):
        steps["with_deaths_as_events"] = () if whose == "all" else (whose,)
    if window := reading.get("between"):
        if len(ends := window.split(",")) != 2 or not all(ends):
            raise click.UsageError("--between takes a start and an end, as in 0,168.")
        steps["between"] = tuple(number_or_name(end.strip()) for end in ends)
    return steps
