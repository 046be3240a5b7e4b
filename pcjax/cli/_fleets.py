"""Commands for parametric processes, trends and forecasts."""

import functools
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._options import (
    CLUSTER,
    IN_SERVICE,
    OUTPUT,
    PLOT_OUTPUT,
    SEED,
    emit,
    gather,
    given,
    number_or_name,
    option,
)
from pcjax.cli._reading import PANEL_OR_GAPS, read_data

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_MODEL = {
    "formula": option("--formula", help="Covariates, as in 'site + load'."),
    "shape": option("--shape", help="power (the default), constant, loglinear or spline."),
    "frailty": option("--frailty", is_flag=True, help="Let the units' rates differ."),
    "se": option("--se", help="model (the default) or robust."),
    "cluster": CLUSTER,
}


@click.command()
@click.argument("file")
@gather("model", _MODEL)
@option("--goodness-of-fit", is_flag=True, help="Add a test of the shape.")
@option("--target-mtbf", type=float, help="Add the age at which this MTBF is reached.")
@option("--duane", is_flag=True, help="Make --plot the Duane plot.")
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL_OR_GAPS)
def process(
    file: str,
    model: dict,
    goodness_of_fit: bool,
    target_mtbf: float | None,
    duane: bool,
    output: dict,
    reading: dict,
) -> None:
    """Fit a power law, or another shape, to the rate of events."""
    fit = pcjax.fit_process(read_data(file, reading, output), **given(**model))
    tests: dict[str, PyTree] = {"goodness_of_fit": fit.goodness_of_fit()} if goodness_of_fit else {}
    if target_mtbf is not None:
        table = fit.time_to_mtbf(target_mtbf).summary()[["estimate", "lower", "upper"]]
        tests["time_to_mtbf"] = table.set_axis([target_mtbf]).rename_axis("age at an MTBF of")
    if output["json"]:
        tests["current"] = fit.current()
    emit(fit, output, plot=functools.partial(fit.plot, duane=duane), **tests)


@click.command()
@click.argument("file")
@option("--method", help="robust, laplace, lewis_robinson or mil_hdbk_189.")
@option("--alternative", help="two-sided (the default), less for growth, or greater for wear.")
@CLUSTER
@gather("output", OUTPUT)
@gather("reading", PANEL_OR_GAPS)
def trend(file: str, output: dict, reading: dict, **options: "PyTree") -> None:
    """Test whether events come faster, or slower, with age."""
    emit(pcjax.trend_test(read_data(file, reading, output), **given(**options)), output)


@click.command()
@click.argument("file")
@option("--horizon", required=True, type=number_or_name, help="How far ahead: a time or a column.")
@gather("model", _MODEL)
@IN_SERVICE
@option("--top", default=10, help="How many of the units most at risk to list.")
@option("--until", type=int, help="Add the time by which this many more events will have come.")
@option("--backtest", is_flag=True, help="Add how the last such stretch would have been forecast.")
@SEED
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL_OR_GAPS)
def forecast(
    file: str,
    horizon: float | str,
    model: dict,
    in_service: str | None,
    top: int,
    until: int | None,
    backtest: bool,
    seed: int,
    output: dict,
    reading: dict,
) -> None:
    """Forecast the events, and their cost, for each unit and for all."""
    fit = pcjax.fit_process(read_data(file, reading, output), **given(**model))
    found = fit.forecast(horizon, **given(in_service=in_service, seed=seed))
    more: dict[str, PyTree] = {"most_at_risk": found.most_at_risk(top)}
    if until is not None:
        more["time_to"] = fit.time_to(until, **given(in_service=in_service, seed=seed))
    if backtest:
        more["backtest"] = fit.backtest(last=horizon, **given(seed=seed))
    emit(found, output, **more)


COMMANDS = (process, trend, forecast)
