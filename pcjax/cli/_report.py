"""The command that writes a whole analysis as one page."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax._core.names import reader_for
from pcjax.cli._options import (
    ALTERNATIVE,
    CLUSTER,
    IN_SERVICE,
    MARGIN,
    NAMES,
    SEED,
    Writable,
    gather,
    number_or_name,
    option,
)
from pcjax.cli._reading import PANEL_OR_GAPS, read_data, stated, steps_after_reading
from pcjax.cli._shell import say

if TYPE_CHECKING:
    from pcjax._core.types import PyTree


def _as_python(file: str, options: dict, steps: dict[str, tuple]) -> str:
    """The call that reads the file from its own folder, so that the page names no other."""
    reader = reader_for(options)
    arguments = [repr(Path(file).name), *(f"{name}={value!r}" for name, value in options.items())]
    calls = []
    for name, values in steps.items():
        spelled = ("numpy.inf" if value == math.inf else repr(value) for value in values)
        calls.append(f".{name}({', '.join(spelled)})")
    return f"pcjax.read_{reader}({', '.join(arguments)}){''.join(calls)}"


def _seen_from(folder: Path, file: str) -> str:
    try:
        return Path(os.path.relpath(Path(file).resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path(file).resolve().as_posix()


@click.command()
@click.argument("file")
@option("--by", help="Column of groups to compare.")
@option("--reference", help="The group to compare with, if not the first.")
@option("--order", type=NAMES, help="The groups in the order to show them, the reference first.")
@option("--primary", help="Lead with event_rates, proportional_rates or joint, not mean_ratio.")
@option("--adjust", help="Covariates for the main analysis, as in 'log(baseline)'.")
@option("--strata", type=NAMES, help="Columns within whose groups subjects were randomised.")
@CLUSTER
@option("--formula", help="Add a regression on these covariates, as in 'age + treatment'.")
@option("--method", help="Take the opening p-value from this test of pcjax compare.")
@option(
    "--weight", default="constant", help="Its weight: constant, early, late, product or adaptive."
)
@option("--per", type=float, help="The time to give rates for; a year, if the unit is known.")
@option("--subgroups", type=NAMES, help="Add the effect by these columns, or cuts.")
@MARGIN
@ALTERNATIVE
@option("--planned", type=number_or_name, help="Add a dropout analysis up to this follow-up.")
@option("--horizon", type=float, help="Without --by: how far ahead to forecast.")
@IN_SERVICE
@option("--fleet/--no-fleet", default=None, help="Speak of units and failures, or do not.")
@option("--tables", type=Writable(".csv or .docx"), help="Also a Word report, or a .csv of tables.")
@option("--unit", help="The unit of times that are numbers, for the labels.")
@option("--title", help="The page's heading.")
@option(
    "--output",
    "-o",
    type=Writable(".html"),
    help="The page to write.  [default: FILE's name with -report.html]",
)
@SEED
@gather("reading", PANEL_OR_GAPS)
@click.pass_context
def report(
    ctx: click.Context,
    file: str,
    output: str | None,
    title: str | None,
    reading: dict,
    **options: "PyTree",
) -> None:
    """Write a whole analysis as one HTML page."""
    output = output or f"{'input' if file == '-' else Path(file).stem}-report.html"
    given = stated(reading)
    data = read_data(file, reading, {"output": output, "tables": options["tables"]})
    say(f"Read {data.n_subjects:,} subjects. Analysing...", err=True)
    if "subjects" in given:
        given["subjects"] = _seen_from(Path(file).absolute().parent, given["subjects"])
    opening = pcjax.report(
        data,
        output,
        title=title or f"Recurrent events in {Path(file).name}",
        options={"file": Path(file).name} | given,
        notes=list(ctx.meta["warnings"]),
        source=_as_python(file, given, steps_after_reading(reading)),
        **{name: value for name, value in options.items() if value is not None},
    )
    say(f"{opening}\nWrote {output}")


COMMANDS = (report,)
