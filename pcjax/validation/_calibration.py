"""The size of every default test, and the coverage of every default interval, by simulation."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import ConvergenceWarning, check_choice
from pcjax._core.types import Array, FilePath, PyTree, Scalar
from pcjax.comparison import compare, compare_visits
from pcjax.current_status import behrens_fisher_test
from pcjax.data import GapData, PanelData
from pcjax.designs import (
    ContinuousVisits,
    CurrentStatusDesign,
    GapDesign,
    GridVisits,
    PanelDesign,
    ReverseDesign,
    TerminalDesign,
)
from pcjax.gaps import (
    GapFitTest,
    KoziolGreenFit,
    fit_gap_distribution,
    fit_koziol_green,
    gap_fit_test,
    koziol_green_test,
)
from pcjax.inference import Coefficients
from pcjax.mean import CurveFit, fit_mean
from pcjax.regression import fit_accelerated_means, fit_proportional_means, fit_transformation
from pcjax.reverse import fit_reverse_mean
from pcjax.studies import Cluster, monte_carlo

_TIMES = np.array([3.0, 5.0, 8.0])
_COEF = {"x": 0.3, "z": -0.5}


def _curve(t: Array) -> Array:
    return t**0.8


def _panel(n: int, visits: str, unequal: Array, frailty: Array, **more: PyTree) -> PanelDesign:
    """Unequal grids differ in how often subjects come, and unequal continuous times in when."""
    schemes: list = [ContinuousVisits(), ContinuousVisits(power=unequal)]
    if visits == "grid":
        schemes = [GridVisits(range(1, 11), 0.5 + shift * unequal, 0.3) for shift in (-0.2, 0.2)]
    return PanelDesign((n, n), _curve, schemes, frailty, **more)


def _regression(**setting: PyTree) -> PanelDesign:
    covariates = {
        "x": lambda key, n: jax.random.normal(key, (n,)),
        "z": lambda key, n: jax.random.bernoulli(key, 0.5, (n,)),
    }
    return _panel(**setting, covariates=covariates, coef=_COEF)


def _interval(band: tuple[Array, Array], truth: Scalar) -> dict:
    """Ends as differences from the truth, which is then 0 in every setting."""
    return {"lower": band[0] - truth, "upper": band[1] - truth}


def _whole(band: tuple[Array, Array], truth: Scalar) -> dict:
    return {"lower": (band[0] - truth).max(), "upper": (band[1] - truth).min()}


def _checked(fit: CurveFit | Coefficients | GapFitTest | KoziolGreenFit, interval: dict) -> dict:
    return interval | {"converged": fit.converged}


def _tests(data: PanelData, key: Array) -> dict:
    default = compare(data, "group", weight=["constant", "adaptive"])
    return {
        "unequal_visits": default["constant"],
        "unequal_visits, adaptive": default["adaptive"],
        "compare_visits": compare_visits(data, "group", permutations=19, seed=key),
    } | {
        method: compare(data, "group", method)
        for method in ("integrated", "score", "visit_adjusted")
    }


def _likelihood_tests(data: PanelData) -> dict:
    return {
        m: compare(data, "group", m, ["constant", "early", "late"])
        for m in ("likelihood_score", "rate")
    }


def _spline(data: PanelData, key: Array) -> dict:
    fit, dense = fit_mean(data, basis="spline"), np.linspace(2, 9, 15)
    return {
        "spline mean": _checked(fit, _interval(fit.band(_TIMES), _curve(_TIMES))),
        "spline band": _checked(
            fit, _whole(fit.band(dense, simultaneous=True, seed=key), _curve(dense))
        ),
    }


def _step(data: PanelData, key: Array) -> dict:
    fit = fit_mean(data)
    return {
        "step mean": _checked(fit, _interval(fit.band(_TIMES, draws=100, seed=key), _curve(_TIMES)))
    }


def _coefficients(data: PanelData) -> dict:
    fits = {
        basis: fit_proportional_means(data, "x + z", basis=basis) for basis in ("step", "spline")
    }
    truth = np.array(list(_COEF.values()))
    return {
        f"beta, {basis}": _checked(fit, _interval(fit.interval(), truth))
        for basis, fit in fits.items()
    }


def _estimated(
    value: Array, stderr: Array, band: tuple[Array, Array], truth: Array
) -> dict[str, Array]:
    return _interval(band, truth) | {"estimate": value - truth, "stderr": stderr}


def _curve_at_times(fit: CurveFit, truth: Array) -> dict[str, Array]:
    return _estimated(fit(_TIMES), fit.stderr(_TIMES), fit.band(_TIMES), truth)


def _coefficients_of(fit: Coefficients, truth: Array) -> dict[str, Array]:
    return _estimated(fit.coef, fit.stderr, fit.interval(), truth)


def _power_laws(data: PanelData) -> dict[str, object]:
    """The covariates are independent of time, so the pooled mean is a power law too."""
    truth = np.array(list(_COEF.values()))
    level = np.exp(truth[0] ** 2 / 2) * (1 + np.exp(truth[1])) / 2
    model = fit_proportional_means(data, "x + z", basis="power")
    return {
        "power mean": _curve_at_times(fit_mean(data, basis="power"), level * _curve(_TIMES)),
        "beta, power": _coefficients_of(model, truth),
    }


def _linear(data: PanelData) -> dict[str, object]:
    model = fit_proportional_means(data, "group", basis="linear")
    return {
        "linear mean": _curve_at_times(fit_mean(data, basis="linear"), _TIMES),
        "beta, linear": _coefficients_of(model, np.zeros(1)),
        "trend_test": fit_mean(data, basis="power").trend_test(),
    }


def _accelerating(n: int, frailty: Array) -> PanelDesign:
    means = [lambda t, a=a: 0.5 * a * t + 0.05 * (a * t) ** 2 for a in (1, np.exp(-0.5))]
    return PanelDesign((n, n), means, GridVisits(range(1, 11), 0.5), frailty)


def _accelerated(data: PanelData) -> dict[str, object]:
    return {
        f"accelerated, {name}": _coefficients_of(
            fit_accelerated_means(data, "group", estimator=name), np.array([-0.5])
        )
        for name in ("conditional", "likelihood")
    }


def _reverse(data: PanelData) -> dict:
    fit = fit_reverse_mean(data)
    return {
        "reverse": compare(data, "group", "reverse"),
        "reverse mean": _checked(fit, _interval(fit.band(_TIMES[:2]), _TIMES[:2])),
    }


def _transformation(data: PanelData) -> dict:
    fit = fit_transformation(data, "z")
    ends = _interval(fit.interval(), np.array([0.5, 0.1]))
    return {
        f"transformation, {name}": _checked(fit, jax.tree.map(lambda x, i=i: x[i], ends))
        for i, name in enumerate(fit.names)
    }


def _gaps(data: GapData, shape: Array) -> dict:
    times, fit, test = np.array([0.5, 1.0]), fit_koziol_green(data), gap_fit_test(data)
    wald = test.coef - 1.959964 * test.stderr, test.coef + 1.959964 * test.stderr
    return {
        "koziol_green_test": koziol_green_test(data),
        "gap_fit_test": {"pvalue": test.pvalue, "converged": test.converged},
        "gap family parameters": _checked(test, _interval(wald, jnp.array([shape, 1.0]))),
        "Koziol-Green beta": _checked(fit, _interval(fit.interval(), 0.5)),
        "gap survival": _interval(fit_gap_distribution(data).band(times), jnp.exp(-(times**shape))),
    }


class _Part(NamedTuple):
    design: Callable
    analysis: Callable
    sweep: dict
    replicates: tuple[int, int, int] = (2000, 2000, 2000)  # up to 50, up to 150, and more a group


_PANEL = {"visits": ["grid", "continuous"], "unequal": [0.0, 1.0], "frailty": [0.0, 0.5]}
_OVERDISPERSED = {"visits": ["continuous"], "unequal": [1.0], "frailty": [0.0, 0.5]}
PARTS = {
    "tests": _Part(_panel, _tests, _PANEL, (2000, 2000, 1000)),
    "likelihood_tests": _Part(_panel, _likelihood_tests, _PANEL, (1000, 2000, 2000)),
    "spline": _Part(_panel, _spline, _PANEL, (2000, 2000, 1000)),
    "step": _Part(_panel, _step, _PANEL | {"unequal": [1.0]}, (200, 200, 50)),
    "regression": _Part(_regression, _coefficients, _PANEL, (1000, 2000, 500)),
    "power_law": _Part(_regression, _power_laws, _OVERDISPERSED, (1000, 1000, 1000)),
    "linear": _Part(
        lambda **setting: dataclasses.replace(_panel(**setting), means=lambda t: t),
        _linear,
        _OVERDISPERSED,
        (1000, 1000, 1000),
    ),
    "penalised": _Part(
        _panel,
        lambda data: {
            "penalised mean": _curve_at_times(
                fit_mean(data, basis="spline", penalty="auto"), _curve(_TIMES)
            )
        },
        _OVERDISPERSED,
        (500, 500, 200),
    ),
    "accelerated": _Part(_accelerating, _accelerated, {"frailty": [0.0, 0.5]}, (500, 500, 200)),
    "reverse": _Part(
        lambda n, unequal, frailty: ReverseDesign(
            (n, n), lambda s: s, (1.0, 1 + unequal), (4.125, 4.125 + 13.2 * unequal), frailty
        ),
        _reverse,
        {"unequal": [0.0, 1.0], "frailty": [0.0, 0.5]},
        (2000, 1000, 1000),
    ),
    "transformation": _Part(
        lambda n, dependence: TerminalDesign(2 * n, 0.5, 0.1, dependence=dependence),
        _transformation,
        {"dependence": [1.0, 0.7]},
        (1000, 1000, 300),
    ),
    "residual_test": _Part(
        lambda n, dependence: TerminalDesign(2 * n, 0.5, 0.1, dependence=dependence),
        lambda data, key: {
            "goodness_of_fit": fit_transformation(data, "z").goodness_of_fit(
                draws=39, seed=key, points=8
            )
        },
        {"dependence": [0.7]},
        (400, 300, 100),
    ),
    "gaps": _Part(
        lambda n, shape: GapDesign.koziol_green(n, 0.5, shape, gaps_per_subject=4 + 30 / n**0.5),
        _gaps,
        {"shape": [1.0, 2.0]},
    ),
    "current_status": _Part(
        lambda n, unequal: CurrentStatusDesign((n, n), latest=(2 - 1.5 * unequal, 2 + unequal)),
        lambda data, key: {
            "behrens_fisher_test": behrens_fisher_test(data, "group", draws=200, seed=key)
        },
        {"unequal": [0.0, 1.0]},
        (2000, 2000, 500),
    ),
}


def calibrate(
    parts: Sequence[str] | None = None,
    *,
    sizes: Sequence[int] = (30, 100, 300),
    replicates: int | None = None,
    seed: int = 0,
    output: FilePath | None = None,
    client: Cluster | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate the size of 5% tests and the coverage of 95% intervals, as the defaults give them.

    Args:
        parts: Which parts to run; an unknown name lists them. All, by default.
        sizes: The numbers of subjects a group.
        replicates: By default 2000, and fewer for the slow parts.

    The other options are those of `monte_carlo`; `output` gets a subfolder per part and size.

    >>> calibrate(["current_status"], sizes=[30], replicates=20).metric.tolist()
    ['size', 'size']
    """
    tables = []
    for name in parts or ():
        check_choice("part", name, PARTS)
    for name, n in itertools.product(parts or PARTS, sizes):
        part = PARTS[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # counted in the table instead
            study = monte_carlo(
                part.design,
                part.analysis,
                replicates or part.replicates[(n > 50) + (n > 150)],
                seed,
                sweep={"n": [int(n)]} | part.sweep,
                output=None if output is None else Path(output, f"{name}-{n}"),
                client=client,
                progress=progress,
            )
        table = study.summary(0.0, null=True)
        design = table[list(part.sweep)].apply(
            lambda row: ", ".join(f"{k}={v}" for k, v in row.items()), axis=1
        )
        tables.append(table.drop(columns=list(part.sweep)).assign(part=name, design=design))
    columns = [
        "part",
        "result",
        "term",
        "metric",
        "n",
        "design",
        "value",
        "mc_error",
        "replicates",
        "failures",
    ]
    return pd.concat(tables, ignore_index=True)[columns]
