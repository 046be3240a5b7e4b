"""The command that fits mean functions."""

from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._curve_options import BASIS, LOSSES, TAIL, basis_of
from pcjax.cli._options import (
    CLUSTER,
    PLOT_OUTPUT,
    TIMES,
    emit,
    gather,
    given,
    only_for,
    option,
)
from pcjax.cli._reading import PANEL, read_data

if TYPE_CHECKING:
    pass


@click.command()
@click.argument("file")
@option("--by", help="Column of groups, to fit each.")
@option(
    "--model",
    type=click.Choice(["mean", "reverse", "rate_average", "current_status"]),
    default="mean",
)
@option("--loss", help=f"{LOSSES}.")
@gather("basis", BASIS)
@TAIL
@CLUSTER
@TIMES
@option("--horizon", type=float, help="Event times: add the area and the while-alive rate to here.")
@option("--clock", help="Event times: watched (the default), or at_risk for the cumulative rate.")
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def fit(
    file: str,
    by: str,
    model: str,
    loss: str,
    basis: dict,
    tail: str,
    cluster: str,
    times: list,
    horizon: float | None,
    clock: str | None,
    output: dict,
    reading: dict,
) -> None:
    """Estimate the mean number of events over time."""
    only_for(model == "mean", "--model mean", loss=loss, clock=clock)
    only_for(model == "reverse", "--model reverse", tail=tail)
    only_for(bool(reading["event"]), "event times, with --event", horizon=horizon is not None)
    only_for(model in ("mean", "reverse"), "--model mean or reverse", **basis)
    function = getattr(pcjax, "fit_reverse_mean" if model == "reverse" else f"fit_{model}")
    result = function(
        read_data(file, reading, output),
        by=by,
        **given(
            loss=loss,
            basis=basis_of(**basis),
            tail=tail,
            clock=clock,
            cluster=cluster,
            cost=bool(reading["cost"]) or None,
        ),
    )
    measures = {} if horizon is None else {"measures": result.measures(horizon)}
    emit(result, output, result.summary(times) if times else None, **measures)


COMMANDS = (fit,)
