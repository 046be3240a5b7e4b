"""The command that fits a regression."""

from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._curve_options import BASIS, LOSSES, basis_of
from pcjax.cli._options import CLUSTER, PLOT_OUTPUT, SEED, emit, gather, given, only_for, option
from pcjax.cli._reading import PANEL, read_data

if TYPE_CHECKING:
    from pcjax._core.types import PyTree


def _history(text: str | None) -> dict:
    if text in (None, "total", "none"):
        return {} if text is None else {"history": None if text == "none" else text}
    try:
        return {"history": float(str(text))}
    except ValueError:
        raise click.UsageError("--history is total, none, or the width of a window.") from None


@click.command()
@click.argument("file")
@click.argument("terms", required=False, metavar="[FORMULA]")
@option("--formula", help="The covariates, as in 'age + treatment', if not given after the file.")
@option(
    "--model",
    type=click.Choice(["proportional", "rates", "transformation", "additive", "reverse"]),
    default="proportional",
    help="Event times take rates. reverse is in time before death.",
)
@gather(
    "proportional",
    {
        "loss": option("--loss", help=f"{LOSSES}."),
        "se": option("--se", help="sandwich (the default) or bootstrap."),
        "strata": option("--strata", help="Column within whose groups to bootstrap."),
        "estimator": option(
            "--estimator",
            help="sun_wei, hu_sun_wei, hu_sun_wei_conditional, huang_wang_zhang or ghosh_lin.",
        ),
    },
)
@gather("basis", BASIS)
@option("--link", help="Transformation: identity, power, log or box_cox.")
@option("--exponent", type=float, help="For the power and box_cox links.")
@option("--history", help="Past visits as a covariate: total, none, or a window's width.")
@option("--coefficients", help="Additive: common or by_type.")
@option("--goodness-of-fit", is_flag=True, help="Add the cumulative-residual test, and plot it.")
@option("--draws", type=int, help="Bootstrap samples, or simulated residual processes.")
@CLUSTER
@SEED
@gather("output", PLOT_OUTPUT)
@gather("reading", PANEL)
def regress(
    file: str,
    terms: str,
    formula: str,
    model: str,
    proportional: dict,
    basis: dict,
    history: str,
    goodness_of_fit: bool,
    draws: int,
    seed: int,
    output: dict,
    reading: dict,
    **options: "PyTree",
) -> None:
    """Estimate the effect of covariates on the mean number of events."""
    if bool(terms) == bool(formula):
        raise click.UsageError("Give one formula, as in: pcjax regress FILE 'age + treatment'")
    model = "rates" if reading["event"] and model == "proportional" else model
    log_linear = model in ("proportional", "rates")
    only_for(log_linear, "--model proportional or rates", **proportional)
    only_for(log_linear or model == "reverse", "--model proportional, rates or reverse", **basis)
    only_for(model != "reverse", "the other models", draws=draws)
    only_for(model == "proportional", "--model proportional", loss=proportional["loss"])
    only_for(
        model in ("transformation", "additive"),
        "--model transformation or additive",
        history=history,
        goodness_of_fit=goodness_of_fit,
    )
    only_for(
        model == "transformation",
        "--model transformation",
        link=options["link"],
        exponent=options["exponent"],
    )
    only_for(model == "additive", "--model additive", coefficients=options["coefficients"])
    data, resampling = read_data(file, reading, output), given(draws=draws, seed=seed)
    if model == "reverse":
        chosen = given(basis=basis_of(**basis), cluster=options["cluster"])
        return emit(pcjax.fit_reverse_means(data, terms or formula, **chosen), output)
    if log_linear:
        function = getattr(pcjax, f"fit_proportional_{'rates' if model == 'rates' else 'means'}")
        chosen = given(**proportional, basis=basis_of(**basis), cluster=options["cluster"])
        return emit(function(data, terms or formula, **chosen, **resampling), output)
    result = getattr(pcjax, f"fit_{model}")(
        data, terms or formula, **given(**options), **_history(history)
    )
    if not goodness_of_fit:
        return emit(result, output)
    test = result.goodness_of_fit(**resampling)
    emit(result, output, plot=test.plot, goodness_of_fit=test)


COMMANDS = (regress,)
