"""Options that several commands share, and what they do."""

import functools
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, cast

import click

from pcjax._core.files import check_text_name, is_stream
from pcjax.cli._shell import as_flags, say

if TYPE_CHECKING:
    import pandas as pd

    from pcjax._core.types import PyTree

option = click.option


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
IN_SERVICE = option("--in-service", help="Which units still run, as in 'retired == 0'.")
CLUSTER = option("--cluster", help="Column of clusters, within which subjects are not independent.")
BY = option("--by", required=True, help="Column of groups.")
REFERENCE = option("--reference", help="The group to compare with, if not the first.")
ADJUST = option("--adjust", help="Covariates, as in 'age + log(baseline)'.")
MARGIN = option("--margin", type=float, help="The ratio under the null, if not 1.")
ALTERNATIVE = option("--alternative", help="two-sided (the default), less or greater.")
TIMES = option("--times", type=NUMBERS, help="Times at which to print the curves.")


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


def number_or_name(text: str) -> float | str:
    """For an option that takes one value for all, or a column."""
    try:
        return float(text)
    except ValueError:
        return text


def only_for(condition: bool, purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value not in (None, False, ()) and not condition:
            raise click.UsageError(f"--{name.replace('_', '-')} applies only to {purpose}.")


TABLE_OUTPUT = {
    "json": option(
        "--json", is_flag=True, help="Print JSON, keyed by the result's attribute names."
    ),
    "csv": option(
        "--csv",
        type=Writable(".csv, .tsv, .xlsx or .docx"),
        help="Write the table to this .csv, .tsv, .xlsx or .docx file.",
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
    printed: Callable | None = None,
    **extra: object,
) -> None:
    """Write the files that were asked for, then print the result, `table` in place of its own.

    `printed` turns that table into what is shown of it.
    """
    from pcjax.present import to_json, write_plot, write_table

    if output.get("save"):
        result.save(output["save"])
    if output.get("csv"):
        write_table(result.summary() if table is None else table, output["csv"])
    if output.get("plot"):
        write_plot(plot or result.plot, output["plot"])
    command = click.get_current_context().command
    if notes := tuple(as_flags(note, command) for note in getattr(result, "_notes", ())):
        result = result._replace(_notes=notes)
    if output.get("json"):
        if table is not None and table is not result:
            extra["summary"] = table
        if hasattr(result, "estimates") and not (callable(result) or hasattr(result, "members")):
            extra["estimates"] = result.estimates().summary()
        say(to_json(result, **extra, **({"notes": notes} if notes else {})))
        return
    text = repr(result)
    if table is not None:
        shown = printed(table) if printed else table
        text = shown.to_string(float_format="{:.6g}".format, index=any(table.index.names))
        text += "\n" * bool(notes) + "".join(f"\nNote: {note}" for note in notes)
    # A data frame's repr would leave out columns.
    more = (
        part.to_string(float_format="{:.6g}".format, na_rep="")
        if hasattr(part, "iloc")
        else repr(part)
        for part in cast("Iterable[PyTree]", extra.values())
    )
    say("\n\n".join([text, *more]))
