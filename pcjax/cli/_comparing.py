"""Commands that compare groups."""

import functools
from typing import TYPE_CHECKING

import click

import pcjax
from pcjax.cli._curve_options import BASIS, TAIL, basis_of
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
    REFERENCE,
    SEED,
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

_METHODS = (
    "unequal_visits, integrated, score, likelihood_score, rate, visit_adjusted or reverse; "
    "robust or gaps, for event times"
)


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
    help="constant (the default), early, late, product, adaptive or one by group; may repeat.",
)
@option("--form", help="V or U; score or printed; separate or shared; symmetric or printed.")
@option("--variance", help="pooled, group or printed; repaired or printed; jackknife or histogram.")
@option("--contrast", type=NUMBERS, help="One score per group, for a test of trend.")
@ORDER
@option("--loss", help="The loss for spline fits.")
@gather("basis", BASIS)
@TAIL
@option("--bins", type=int, help="Bins for the histogram variance.")
@option("--horizon", type=float, help="Behrens-Fisher: onsets after this time are tied.")
@option("--draws", type=int, help="Bootstrap samples, for behrens_fisher and visits.")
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
        basis=basis_of(**basis),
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


COMMANDS = (ratio, compare)
