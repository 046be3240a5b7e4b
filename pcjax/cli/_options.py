"""Options that several commands share, and what they do."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax._core.files import check_text_name, is_stream
from pcjax.cli._shell import say

if TYPE_CHECKING:
    import pandas as pd

    from pcjax._core.types import PyTree

option = click.option
_DEFAULT = click.core.ParameterSource.DEFAULT


class Listed(click.ParamType):
    """Values separated by commas."""

    def __init__(self, kind: Callable, name: str) -> None:
        self.kind, self.name = kind, f"{name},..."

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[object]:
        try:
            return [self.kind(item.strip()) for item in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a list such as 1,2,3.", param, ctx)


class Writable(click.Path):
    """A file to write, checked before the work starts. `text` lists its endings if it is text."""

    def __init__(self, text: str | None = None) -> None:
        super().__init__(dir_okay=False, writable=True, readable=False)
        self.text = text

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> str | bytes | os.PathLike[str]:
        assert param is not None and ctx is not None
        if is_stream(value):
            return value
        target = Path(value).resolve()
        if not target.parent.is_dir():
            self.fail(f"The folder of {value} does not exist.", param, ctx)
        if self.text and target.suffix.lower() not in self.text.replace(",", "").split():
            try:
                check_text_name(value, self.text)
            except ValueError as error:
                self.fail(str(error), param, ctx)
        taken = ctx.meta.setdefault("outputs", {})
        other = taken.setdefault(os.path.normcase(target).casefold(), param.opts[0])
        if other != param.opts[0]:
            self.fail(f"{other} writes {value} too. Give each a file of its own.", param, ctx)
        return super().convert(value, param, ctx)


NUMBERS, NAMES = Listed(float, "number"), Listed(str, "name")
SEED = option("--seed", type=int, default=0, help="Seed for anything random.")
ORDER = option("--order", type=NAMES, help="The groups in order, if not sorted.")
TIMES = option("--times", type=NUMBERS, help="Times at which to print the curves.")

_FILE = {
    "id": option("--id", default="id", help="Column of subject ids."),
    "start": option("--start", help="Column of interval starts, for (start, stop) rows."),
    "followup": option("--followup", help="Column with the end of follow-up."),
    "baseline": option("--baseline", help="Column with each subject's first date, or one date."),
    "time_unit": option(
        "--time-unit", default="days", help="For dates: hours, days, weeks, months or years."
    ),
    "dayfirst": option("--dayfirst/--monthfirst", default=None, help="How to read 03/04/2020."),
    "labels": option(
        "--labels", default="check", help="Labels that differ in case: check, merge or exact."
    ),
    "decimal": option("--decimal", help="The decimal mark, if the numbers do not show it."),
    "encoding": option("--encoding", help="The code page of a file that is not Unicode."),
    "sheet": option("--sheet", help="The Excel sheet."),
}
PANEL = {
    "time": option("--time", default="time", help="Column of visit times or dates."),
    "count": option(
        "--count",
        multiple=True,
        default=["count"],
        help="Column of counts; repeat for event types.",
    ),
    "event": option(
        "--event",
        help="For exact event times: the column that marks them, COLUMN=VALUE,... or 'none'.",
    ),
    "subjects": option("--subjects", help="A second file, with a row per subject."),
    "cumulative": option("--cumulative", is_flag=True, help="The counts are running totals."),
    "died": option("--died", help="Column that says whether follow-up ended in death."),
    "event_type": option("--event-type", help="Column of event types that have their own visits."),
    "wide": option("--wide", help="One column per visit, named by this prefix and the time."),
    "missing": option(
        "--missing", default="error", help="An empty count: error, skip, truncate or zero."
    ),
} | _FILE
GAPS = {
    "gap": option("--gap", default="gap", help="Column of gap lengths."),
    "time": option("--time", help="Column of calendar times or dates, in place of gaps."),
    "event": option("--event", default="event", help="Column that is 0 if censored, or 'none'."),
} | _FILE


def gather(name: str, options: dict[str, Callable]) -> Callable:
    """Add these options to a command, which receives them as one dict called `name`."""

    def decorate(command: Callable) -> Callable:
        @functools.wraps(command)
        def gathered(**arguments: object) -> object:
            values = {key: arguments.pop(key) for key in options}
            return command(**arguments, **{name: values})

        for add in reversed(options.values()):
            gathered = add(gathered)
        return gathered

    return decorate


def given(**options: object) -> dict:
    """The options that were set, so that the library's defaults and checks apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


def only_for(condition: bool, purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value not in (None, False, ()) and not condition:
            raise click.UsageError(f"--{name.replace('_', '-')} applies only to {purpose}.")


def check_not_input(file: str, *outputs: object) -> None:
    for path in outputs:
        if (
            isinstance(path, str)
            and os.path.exists(path)
            and os.path.isfile(file)
            and os.path.samefile(path, file)
        ):
            raise click.UsageError(f"{path} is the data file. Write the result somewhere else.")


def role(text: str | None) -> "PyTree":
    """COLUMN, or COLUMN=VALUE,VALUE with the values that mean yes."""
    if text is None or "=" not in text:
        return None if text == "none" else text
    column, values = text.rsplit("=", 1)
    return column, values.split(",")


def read_data(file: str, reading: dict, output: dict) -> "PyTree":
    """Visits, or with --event, exact event times."""
    check_not_input(file, *output.values())
    options = dict(reading)
    event, subjects = options.pop("event"), options.pop("subjects")
    if event is None:
        only_for(False, "event times, with --event", subjects=subjects)
        return pcjax.read_panel(file, **options)
    source = click.get_current_context().get_parameter_source
    for name in ("count", "cumulative", "event_type", "missing"):
        only_for(False, "visits, without --event", **{name: source(name) != _DEFAULT})
        del options[name]
    check_not_input(subjects or file, *output.values())
    options |= {"event": role(event), "died": role(options["died"])}
    return pcjax.read_events(file, subjects=subjects, **options)


TABLE_OUTPUT = {
    "json": option(
        "--json", is_flag=True, help="Print JSON, keyed by the result's attribute names."
    ),
    "csv": option(
        "--csv",
        type=Writable(".csv, .tsv or .xlsx"),
        help="Write the table to this .csv, .tsv or .xlsx file.",
    ),
}
OUTPUT = TABLE_OUTPUT | {
    "save": option("--save", type=Writable(".json"), help="Save the result for pcjax.load.")
}
PLOT_OUTPUT = OUTPUT | {
    "plot": option("--plot", type=Writable(), help="Draw it to this .png, .svg or .pdf file.")
}


def emit(
    result: "PyTree",
    output: dict,
    table: "pd.DataFrame | None" = None,
    plot: Callable | None = None,
    **extra: object,
) -> None:
    """Write the files that were asked for, then print the result, `table` in place of its own."""
    from pcjax.present import to_json, write_plot, write_table

    if output.get("save"):
        result.save(output["save"])
    if output.get("csv"):
        write_table(result.summary() if table is None else table, output["csv"])
    if output.get("plot"):
        write_plot(plot or result.plot, output["plot"])
    if output.get("json"):
        if table is not None and table is not result:
            extra["summary"] = table
        say(to_json(result, **extra))
        return
    text = (
        repr(result)
        if table is None
        else table.to_string(float_format="{:.6g}".format, index=any(table.index.names))
    )
    say("\n\n".join([text, *map(repr, extra.values())]))
