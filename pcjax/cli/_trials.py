"""Commands for the analyses that a trial hands in."""

import functools
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._options import (
    ADJUST,
    ALTERNATIVE,
    BY,
    CLUSTER,
    MARGIN,
    NAMES,
    PLOT_OUTPUT,
    REFERENCE,
    SEED,
    TIMES,
    emit,
    gather,
    given,
    number_or_name,
    only_for,
    option,
)
from pcjax.cli._reading import PANEL, read_data

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_SE = option("--se", help="model (the default), observed or robust.")


@click.command()
@click.argument("file")
@option("--by", help="Column of groups to compare.")
@option("--by-type", is_flag=True, help="Give a table for each type of event.")
@REFERENCE
@ADJUST
@option("--per", type=float, help="The time to give rates for, in the data's unit, if not 365.25.")
@option("--model", help="negative_binomial (the default) or poisson.")
@option("--average", help="Adjusted rates over subjects (the default), at means, or balanced.")
@_SE
@MARGIN
@ALTERNATIVE
@option("--multiplicity", help="Adjust the p-values: dunnett, holm or sequence.")
@CLUSTER
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def rates(file: str, by_type: bool, output: dict, reading: dict, **options: "PyTree") -> None:
    """Give each group's rate of events, with rate ratios and differences."""
    data = read_data(file, reading, output)

    def table(part: "PyTree") -> "PyTree":
        return pcjax.event_rates(part, **given(**options))

    found = data.by_type(table) if by_type else table(data)
    emit(found, output, plot=lambda ax: found.estimates().plot(ax))


@click.command()
@click.argument("file")
@BY
@option("--factors", required=True, type=NAMES, help="Columns, or cuts such as 'age >= 65'.")
@REFERENCE
@ADJUST
@option("--method", help="event_rates (the default), mean_ratio, proportional_rates or joint.")
@_SE
@CLUSTER
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def subgroups(file: str, output: dict, reading: dict, **options: "PyTree") -> None:
    """Estimate the effect within subgroups, and test that it is the same in all."""
    emit(pcjax.subgroups(read_data(file, reading, output), **given(**options)), output)


@click.command()
@click.argument("file")
@BY
@option("--planned", required=True, type=number_or_name, help="Follow-up: a time or a column.")
@option(
    "--assumption",
    multiple=True,
    default=["missing_at_random"],
    help="Or jump_to_reference or copy_reference. With --reason, LABEL=ASSUMPTION for each.",
)
@option("--reason", help="Column that says why each subject left.")
@REFERENCE
@ADJUST
@option("--imputations", default=1000, help="How many times to complete the data.")
@option("--tipping-point", is_flag=True, help="Vary the rates after leaving, over a grid.")
@option("--group", help="The group to vary, if there are several beside the reference.")
@MARGIN
@ALTERNATIVE
@SEED
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def dropouts(
    file: str,
    assumption: tuple,
    tipping_point: bool,
    group: str | None,
    output: dict,
    reading: dict,
    **options: "PyTree",
) -> None:
    """Estimate the rate ratio with the events after withdrawal imputed."""
    only_for(tipping_point, "--tipping-point", group=group)
    if not options["reason"] and len(assumption) > 1:
        raise click.UsageError("Give one --assumption, or a column for --reason.")
    chosen = (
        dict(text.rpartition("=")[::2] for text in assumption)
        if options["reason"]
        else assumption[0]
    )
    found = pcjax.impute_dropouts(
        read_data(file, reading, output), assumption=chosen, **given(**options)
    )
    emit(found.tipping_point(group=group) if tipping_point else found, output)


@click.command()
@click.argument("file")
@BY
@option("--baseline-count", required=True, help="Column of the counts before the trial.")
@option("--period", required=True, type=number_or_name, help="The time that they cover.")
@option("--reduction", default=0.5, help="The share by which a responder's rate falls.")
@REFERENCE
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def responders(
    file: str, baseline_count: str, output: dict, reading: dict, **options: "PyTree"
) -> None:
    """Give the median change from baseline, and the share whose rate halves."""
    data = read_data(file, reading, output)
    emit(pcjax.responders(data, baseline=baseline_count, **given(**options)), output)


@click.command()
@click.argument("file")
@click.argument("formula")
@option("--clock", default="total", help="total or gap.")
@option("--pool-from", type=int, help="The event's number from which on all share a baseline.")
@option("--first", is_flag=True, help="Fit Cox's model to the first events alone.")
@option("--se", help="robust (the default) or model.")
@CLUSTER
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def order(file: str, first: bool, output: dict, reading: dict, **options: "PyTree") -> None:
    """Model the hazard of the next event, given the number so far. It needs --event."""
    if not reading["event"]:
        raise click.UsageError("This needs exact event times. Name their column with --event.")
    data = read_data(file, reading, output)
    emit(pcjax.fit_event_order(data.first_event() if first else data, **given(**options)), output)


@click.command()
@click.argument("file")
@click.argument("formula", required=False)
@option("--death-formula", help="The covariates of death, if not the same.")
@option("--shape", help="Of the baselines: spline (the default) or power.")
@option("--alpha", type=float, help="Hold the frailty's power in the hazard of death at this.")
@option("--se", help="robust (the default) or model.")
@CLUSTER
@option("--by", help="Column of groups whose means and survival to add.")
@TIMES
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def joint(
    file: str, by: str | None, times: list | None, output: dict, reading: dict, **options: "PyTree"
) -> None:
    """Fit events and death together, with a frailty that joins them."""
    fit = pcjax.fit_joint(read_data(file, reading, output), **given(**options))
    means = {"means": fit.by_group(by, times)} if fit.converged and (by or times) else {}
    emit(fit, output, plot=functools.partial(fit.plot, by=by), **means)


COMMANDS = (rates, subgroups, dropouts, responders, order, joint)
