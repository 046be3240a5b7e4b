"""The command for gap time files."""

import click

import pcjax
from pcjax.cli._options import (
    NUMBERS,
    PLOT_OUTPUT,
    SEED,
    TIMES,
    emit,
    gather,
    given,
    only_for,
    option,
)
from pcjax.cli._reading import GAPS, read_data


def _fixed(pairs: tuple[str, ...]) -> dict | None:
    try:
        return {name: float(value) for name, value in (pair.split("=") for pair in pairs)} or None
    except ValueError:
        raise click.UsageError("--fixed takes NAME=VALUE, as in shape=1.") from None


@click.command()
@click.argument("file")
@option("--by", help="Column of groups, to estimate each one's distribution.")
@option("--cutoff", type=float, help="Use only what had been seen by this calendar time.")
@TIMES
@option("--family", help="Fit and test exponential, weibull, gamma, lognormal or loglogistic.")
@option("--loss", help="With --family: hellinger, identity, pearson or generalised_inverse.")
@option("--variance", help="With --family: empirical or model.")
@option("--fixed", multiple=True, help="With --family: a parameter to hold, as NAME=VALUE.")
@option("--koziol-green", is_flag=True, help="Fit and test the Koziol-Green model of follow-up.")
@option("--method", help="With --koziol-green: score, thesis, projected or influence.")
@option("--form", help="With --koziol-green: chi_square or supremum.")
@option("--cells", type=int, help="The number of cells for either test.")
@option("--cuts", type=NUMBERS, help="Their ends instead.")
@SEED
@gather("output", PLOT_OUTPUT)
@gather("reading", GAPS)
def gaps(
    file: str,
    by: str,
    cutoff: float,
    times: list,
    family: str,
    koziol_green: bool,
    method: str,
    form: str,
    cells: int,
    cuts: list,
    seed: int,
    fixed: tuple,
    output: dict,
    reading: dict,
    **fitting: object,
) -> None:
    """Estimate the distribution of the times between events, or test a model for it."""
    tested = bool(family or koziol_green)
    only_for(not koziol_green, "a run without --koziol-green", family=family)
    only_for(bool(family), "--family", fixed=fixed, **fitting)
    only_for(koziol_green, "--koziol-green", method=method, form=form)
    only_for(tested, "--family or --koziol-green", cells=cells, cuts=cuts)
    only_for(not tested, "the estimate of the distribution", by=by, times=times)
    data = read_data(file, reading, output, gaps=True)
    data = data if cutoff is None else data.until(cutoff)
    if family:
        emit(
            pcjax.gap_fit_test(
                data, family, **given(cells=cells, cuts=cuts, fixed=_fixed(fixed), **fitting)
            ),
            output,
        )
    elif koziol_green:
        test = pcjax.koziol_green_test(
            data, seed=seed, **given(method=method, form=form, cells=cells, cuts=cuts)
        )
        emit(test, output, fit=test.fit)
    else:
        result = pcjax.fit_gap_distribution(data, by=by)
        emit(result, output, result.summary(times) if times else None)


COMMANDS = (gaps,)
