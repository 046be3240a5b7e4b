"""Commands for files of visits or of event times."""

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
    NUMBERS,
    ORDER,
    OUTPUT,
    PLOT_OUTPUT,
    REFERENCE,
    SEED,
    TIMES,
    Writable,
    emit,
    gather,
    given,
    only_for,
    option,
)
from pcjax.cli._reading import PANEL, read_data
from pcjax.cli._shell import say

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

_LOSSES = "likelihood, pseudo, least_squares, generalised_least_squares or gamma_frailty"
_METHODS = (
    "unequal_visits, integrated, score, likelihood_score, rate, visit_adjusted or reverse; "
    "robust or gaps, for event times"
)
_BASIS = {
    "basis": option("--basis", help="step (the default) or spline."),
    "knots": option("--knots", type=NUMBERS, help="A spline's interior knots."),
    "n_knots": option("--n-knots", help="How many knots to place, or cv."),
    "degree": option("--degree", type=int, help="A spline's degree."),
}
_TAIL = option("--tail", help="Reverse mean: drop or tau, for the mass after the last death.")


def _basis(
    basis: str | None, n_knots: str | None, **spline: "PyTree"
) -> "str | pcjax.ISpline | None":
    spline = given(n_knots=int(n_knots) if n_knots and n_knots.isdigit() else n_knots, **spline)
    only_for(basis in (None, "spline"), "a spline", **spline)
    return pcjax.ISpline(**spline) if spline else basis


@click.command()
@click.argument("file")
@option("--by", help="Column of groups, to fit each.")
@option(
    "--model",
    type=click.Choice(["mean", "reverse", "rate_average", "current_status"]),
    default="mean",
)
@option("--loss", help=f"{_LOSSES}.")
@gather("basis", _BASIS)
@_TAIL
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
            basis=_basis(**basis),
            tail=tail,
            clock=clock,
            cluster=cluster,
            cost=bool(reading["cost"]) or None,
        ),
    )
    measures = {} if horizon is None else {"measures": result.measures(horizon)}
    emit(result, output, result.summary(times) if times else None, **measures)


@click.command()
@click.argument("file")
@option("--by", required=True, help="Column of groups.")
@option(
    "--method",
    default="unequal_visits",
    help=f"{_METHODS}; visits, for equal schedules; behrens_fisher, for current status.",
)
@option(
    "--weight",
    multiple=True,
    help="constant (the default), early, late, product or adaptive; may be repeated.",
)
@option("--form", help="V or U; score or printed; separate or shared; symmetric or printed.")
@option("--variance", help="pooled or group; repaired or printed; jackknife or histogram.")
@option("--contrast", type=NUMBERS, help="One score per group, for a test of trend.")
@ORDER
@option("--loss", help="The loss for spline fits.")
@gather("basis", _BASIS)
@_TAIL
@option("--bins", type=int, help="Bins for the histogram variance.")
@option("--horizon", type=float, help="Behrens-Fisher: onsets after this time are tied.")
@option("--draws", type=int, help="Behrens-Fisher: bootstrap samples.")
@option("--permutations", type=int, help="Take the p-value from this many permutations.")
@option("--pairwise", is_flag=True, help="Test each pair of groups, with Holm's correction.")
@CLUSTER
@SEED
@gather("output", OUTPUT)
@gather("reading", PANEL)
def compare(
    file: str,
    by: str,
    method: str,
    weight: tuple,
    basis: dict,
    pairwise: bool,
    output: dict,
    reading: dict,
    **options: "PyTree",
) -> None:
    """Test that groups have the same mean number of events."""
    import inspect

    special = {"visits": "compare_visits", "behrens_fisher": "behrens_fisher_test"}
    test = getattr(pcjax, special.get(method, "compare"))
    weights = list(weight) if len(weight) > 1 else next(iter(weight), None)
    options = given(
        **options,
        basis=_basis(**basis),
        weight=weights,
        cost=bool(reading["cost"]) or None,
        method=None if method in special else method,
    )
    only_for(
        False,
        "other methods",
        **{n: True for n in options if n not in inspect.signature(test).parameters},
    )
    if pairwise:
        test = functools.partial(pcjax.compare_pairs, test=test)
    emit(test(read_data(file, reading, output), by, **options), output)


@click.command()
@click.argument("file")
@BY
@REFERENCE
@ADJUST
@MARGIN
@ALTERNATIVE
@option("--strata", type=NAMES, help="Columns within whose groups subjects were randomised.")
@CLUSTER
@option("--permutations", type=int, help="Shuffles; by default 999, or 9999 near p = 0.05.")
@option("--level", default=0.95, help="The level of the interval.")
@option("--checks", is_flag=True, help="Add checks of dropout, visits and a steady ratio.")
@SEED
@gather("output", OUTPUT)
@gather("reading", PANEL)
def ratio(
    file: str, by: str, level: float, checks: bool, output: dict, reading: dict, **options: "PyTree"
) -> None:
    """Estimate the ratio of the groups' mean numbers of events, with its interval and p-value."""
    data = read_data(file, reading, output)
    effect = pcjax.mean_ratio(data, by, **given(**options))
    lower, upper = effect.interval(level)
    extra: dict[str, PyTree] = {"lower": lower, "upper": upper} if output["json"] else {}
    if checks:
        extra["dropout"] = pcjax.dropout_test(data, by, cluster=options["cluster"])
        if isinstance(data, pcjax.PanelData):
            extra["visits"] = pcjax.visit_test(data, by, cluster=options["cluster"])
        extra["proportionality"] = pcjax.proportionality_test(data, by, cluster=options["cluster"])
    if not output["json"]:
        say(repr(effect).partition("\n")[0])
    rounded = functools.partial(pcjax.ratio.as_printed, effect, level=level)
    emit(effect, output, effect.summary(level), printed=rounded, **extra)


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
        "loss": option("--loss", help=f"{_LOSSES}."),
        "se": option("--se", help="sandwich (the default) or bootstrap."),
        "strata": option("--strata", help="Column within whose groups to bootstrap."),
        "estimator": option(
            "--estimator",
            help="sun_wei, hu_sun_wei, hu_sun_wei_conditional, huang_wang_zhang or ghosh_lin.",
        ),
    },
)
@gather("basis", _BASIS)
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
        chosen = given(basis=_basis(**basis), cluster=options["cluster"])
        return emit(pcjax.fit_reverse_means(data, terms or formula, **chosen), output)
    if log_linear:
        function = getattr(pcjax, f"fit_proportional_{'rates' if model == 'rates' else 'means'}")
        chosen = given(**proportional, basis=_basis(**basis), cluster=options["cluster"])
        return emit(function(data, terms or formula, **chosen, **resampling), output)
    result = getattr(pcjax, f"fit_{model}")(
        data, terms or formula, **given(**options), **_history(history)
    )
    if not goodness_of_fit:
        return emit(result, output)
    test = result.goodness_of_fit(**resampling)
    emit(result, output, plot=test.plot, goodness_of_fit=test)


@click.command()
@option("--plot", type=Writable(), default="bladder-means.png", help="Where to save the plot.")
def demo(plot: str) -> None:
    """Analyse the bundled bladder tumour trial."""
    data = pcjax.datasets.bladder()
    fits = pcjax.fit_mean(data, by="treatment")
    say("Bladder tumour trial (Byar 1980): mean number of tumours by month\n")
    emit(fits, {"plot": plot}, fits.summary([12, 24, 36, 48])["mean"].unstack())
    say(f"\n{pcjax.mean_ratio(data, by='treatment')!r}\n\nSaved the curves to {plot}")


COMMANDS = (fit, ratio, compare, regress, demo)
