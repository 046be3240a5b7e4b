"""Commands that simulate."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._options import (
    ALTERNATIVE,
    MARGIN,
    NUMBERS,
    PLOT_OUTPUT,
    SEED,
    TABLE_OUTPUT,
    Listed,
    Writable,
    emit,
    gather,
    given,
    option,
)
from pcjax.cli._reading import PANEL, read_data
from pcjax.cli._shell import say

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_RUN = {
    "replicates": option("--replicates", type=int, help="Replicates for each setting."),
    "seed": SEED,
    "client": option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster."),
}
_CHECKPOINTS = option(
    "--output",
    "folder",
    type=click.Path(file_okay=False),
    help="A folder for checkpoints, to resume from.",
)


@click.command()
@option("--rate-ratio", type=float, help="The treated arm's mean over the control arm's.")
@option("--visits", type=NUMBERS, help="The scheduled visit times.")
@option("--rate", type=float, help="The control arm's events per unit of time.")
@option("--dropout", default=0.0, help="The share who leave before the last visit.")
@option("--exit-visit", is_flag=True, help="Count those who drop out up to the day they leave.")
@option("--accrual", default=0.0, help="The time of entry, if all stop when the first completes.")
@option("--attendance", default=1.0, help="The chance of keeping each visit.")
@option("--overdispersion", type=float, help="The variance of the subjects' relative rates.")
@option("--pilot", metavar="FILE", help="Take the visits, rate and overdispersion from this file.")
@option("--by", help="The pilot's column of two arms, control first, to take the rate ratio too.")
@option("--power", default=0.8, help="The power to reach.")
@option("--alpha", default=0.05, help="The level of the test.")
@option(
    "--method",
    default="unequal_visits",
    help="mean_ratio, event_rates, or a test of pcjax compare.",
)
@option("--weight", default="constant", help="Its weight.")
@MARGIN
@ALTERNATIVE
@option("--allocation", default=1.0, help="Treated subjects for each control.")
@option("--cluster-size", default=1, help="Subjects in each randomised cluster.")
@option("--cluster-variance", default=0.0, help="The variance of the clusters' relative rates.")
@gather("run", _RUN)
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def power(pilot: str | None, run: dict, output: dict, reading: dict, **options: "PyTree") -> None:
    """Find the subjects needed for a two-arm trial."""
    data = read_data(pilot, reading, output) if pilot else None
    emit(pcjax.sample_size(pilot=data, **given(**options), **given(**run)), output)


@click.command()
@click.argument("names", nargs=-1)
@option("--all", "everything", is_flag=True, help="Run every scenario whose data are at hand.")
@option("--list", "listing", is_flag=True, help="List the scenarios, as without NAMES.")
@option("--quick", is_flag=True, help="Run only a null and an alternative row.")
@option(
    "--data", type=click.Path(exists=True, file_okay=False), help="The folder of real data sets."
)
@_CHECKPOINTS
@gather("run", _RUN)
@option("--plot", type=Writable(), help="Draw a paper's figure to this .png, .svg or .pdf file.")
@gather("output", TABLE_OUTPUT)
def reproduce(
    names: tuple,
    everything: bool,
    listing: bool,
    quick: bool,
    data: str,
    folder: str,
    run: dict,
    plot: str | None,
    output: dict,
) -> None:
    """Rerun the papers' tables beside their printed figures. Without NAMES, list them."""
    import pandas as pd

    known = pcjax.simulate.scenarios().drop(columns="note")
    if plot and (listing or len(names) != 1):
        raise click.UsageError("--plot draws one scenario. Name one, such as hu-figure-1.")
    if listing or not (names or everything):
        return emit(known, output, known)
    tables = []

    def rerun(name: str, **drawing: "PyTree") -> None:
        options: dict = given(**run) | drawing | {"output": folder and Path(folder, name)}
        tables.append(pcjax.simulate.reproduce(name, quick=quick, data=data, **options))
        say(f"{name}: {tables[-1].agrees.sum()} of {len(tables[-1])} figures agree", err=True)

    for name in names or known.index:
        if not names and known.file[name] and not (data and Path(data, known.file[name]).exists()):
            say(f"{name}: skipped, as it needs {known.file[name]} in --data", err=True)
        elif plot:
            pcjax.present.write_plot(lambda ax: rerun(names[0], ax=ax), plot)
        else:
            rerun(name)
    table = pd.concat(tables, ignore_index=True)
    emit(table, output, table)


@click.command()
@click.argument("parts", nargs=-1)
@option("--sizes", type=Listed(int, "size"), default="30,100,300", help="Subjects a group.")
@_CHECKPOINTS
@gather("run", _RUN)
@gather("output", TABLE_OUTPUT)
def calibrate(parts: tuple, sizes: list, folder: str, run: dict, output: dict) -> None:
    """Simulate the size of the default tests and the coverage of the default intervals."""
    table = pcjax.simulate.calibrate(parts, sizes=sizes, output=folder, **given(**run))
    emit(table, output, table)


@click.command()
@click.argument("work", nargs=-1)
@option("--replicates", default=512, help="Replicates for each study.")
@gather("output", TABLE_OUTPUT)
def accelerator(work: tuple, replicates: int, output: dict) -> None:
    """Check that a GPU gives the CPU's answers, and time both."""
    table = pcjax.simulate.check_accelerator(work, replicates=replicates)
    emit(table, output, table)
    if (table.device == "cpu").all():
        say("JAX found no accelerator, so the parallel forms ran on the CPU.", err=True)
    if not table.agrees.all():
        raise click.ClickException("The answers differ. Set JAX_PLATFORMS=cpu to use the CPU.")


COMMANDS = (power, reproduce, calibrate, accelerator)
