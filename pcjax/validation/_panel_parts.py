"""The calibration study's parts for panel counts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, PyTree
from pcjax.comparison import compare, compare_visits
from pcjax.data import Column, PanelData
from pcjax.designs import ContinuousVisits, GridVisits, PanelDesign, ReverseDesign, TerminalDesign
from pcjax.mean import CurveFit, fit_mean
from pcjax.regression import (
    fit_accelerated_means,
    fit_proportional_means,
    fit_proportional_rates,
    fit_transformation,
)
from pcjax.reverse import fit_reverse_mean
from pcjax.validation._scoring import (
    Part,
    checked,
    coefficients_of,
    difference,
    estimated,
    interval,
    whole,
)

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
        "spline mean": checked(fit, interval(fit.band(_TIMES), _curve(_TIMES))),
        "spline band": checked(
            fit, whole(fit.band(dense, simultaneous=True, seed=key), _curve(dense))
        ),
    }


def _step(data: PanelData, key: Array) -> dict:
    fit = fit_mean(data)
    return {
        "step mean": checked(fit, interval(fit.band(_TIMES, draws=100, seed=key), _curve(_TIMES)))
    }


def _coefficients(data: PanelData) -> dict:
    fits = {
        basis: fit_proportional_means(data, "x + z", basis=basis) for basis in ("step", "spline")
    }
    truth = np.array(list(_COEF.values()))
    return {
        f"beta, {basis}": checked(fit, interval(fit.interval(), truth))
        for basis, fit in fits.items()
    }


def _curve_at_times(fit: CurveFit, truth: Array) -> dict[str, Array]:
    return estimated(fit(_TIMES), fit.stderr(_TIMES), fit.band(_TIMES), truth)


def _power_laws(data: PanelData) -> dict[str, object]:
    """The covariates are independent of time, so the pooled mean is a power law too."""
    truth = np.array(list(_COEF.values()))
    level = np.exp(truth[0] ** 2 / 2) * (1 + np.exp(truth[1])) / 2
    model = fit_proportional_means(data, "x + z", basis="power")
    return {
        "power mean": _curve_at_times(fit_mean(data, basis="power"), level * _curve(_TIMES)),
        "beta, power": coefficients_of(model, truth),
    }


def _linear(data: PanelData) -> dict[str, object]:
    model = fit_proportional_means(data, "group", basis="linear")
    return {
        "linear mean": _curve_at_times(fit_mean(data, basis="linear"), _TIMES),
        "beta, linear": coefficients_of(model, np.zeros(1)),
        "trend_test": fit_mean(data, basis="power").trend_test(),
    }


def _accelerating(n: int, frailty: Array) -> PanelDesign:
    means = [lambda t, a=a: 0.5 * a * t + 0.05 * (a * t) ** 2 for a in (1, np.exp(-0.5))]
    return PanelDesign((n, n), means, GridVisits(range(1, 11), 0.5), frailty)


def _accelerated(data: PanelData) -> dict[str, object]:
    return {
        f"accelerated, {name}": coefficients_of(
            fit_accelerated_means(data, "group", estimator=name), np.array([-0.5])
        )
        for name in ("conditional", "likelihood")
    }


def _reverse(data: PanelData) -> dict:
    fit = fit_reverse_mean(data)
    return {
        "reverse": compare(data, "group", "reverse"),
        "reverse mean": checked(fit, interval(fit.band(_TIMES[:2]), _TIMES[:2])),
    }


def _transformation(data: PanelData) -> dict:
    fit = fit_transformation(data, "z")
    ends = interval(fit.interval(), np.array([0.5, 0.1]))
    return {
        f"transformation, {name}": checked(fit, jax.tree.map(lambda x, i=i: x[i], ends))
        for i, name in enumerate(fit.names)
    }


def _switching(n: int, frailty: Array) -> PanelDesign:
    """The second group's rate rises by exp(0.5) at time 5."""
    means = [_curve, lambda t: _curve(t) + np.expm1(0.5) * jnp.maximum(_curve(t) - 5**0.8, 0)]
    return PanelDesign((n, n), means, GridVisits(range(1, 11), 1.0, 0.3), frailty)


def _changing(data: PanelData) -> dict[str, object]:
    late = jnp.asarray(data.indicator("group", 1))[data.visits.subject] * (data.visits.time > 5)
    data = data.with_covariates({"late": Column(values=0 * data.weights, per_visit=1.0 * late)})
    return {
        f"rates, {basis}": coefficients_of(
            fit_proportional_rates(data, "group + late", basis), np.array([0, 0.5])
        )
        for basis in ("step", "spline")
    }


def _holes(data: PanelData, key: Array) -> dict[str, object]:
    kept = data.visits.mask & jax.random.bernoulli(key, 0.7, data.visits.mask.shape)
    data = data.with_visits(data.visits.masked(kept)._replace(whole=False))
    return {
        "holes, likelihood_score": compare(data, "group", "likelihood_score"),
        "holes, rate": compare(data, "group", "rate"),
        "holes, spline mean": _curve_at_times(fit_mean(data, basis="spline"), _curve(_TIMES)),
    }


_PANEL = {"visits": ["grid", "continuous"], "unequal": [0.0, 1.0], "frailty": [0.0, 0.5]}
_OVERDISPERSED = {"visits": ["continuous"], "unequal": [1.0], "frailty": [0.0, 0.5]}
PANEL_PARTS = {
    "difference": Part(
        lambda n, frailty: dataclasses.replace(
            _panel(n, "continuous", np.ones(()), frailty), means=(_curve, lambda t: _curve(t) / 2)
        ),
        lambda data: {
            "difference, spline": difference(
                fit_mean(data, basis="spline", by="group"), _TIMES, -_curve(_TIMES) / 2
            )
        },
        {"frailty": [0.0, 0.5]},
        (1000, 1000, 500),
    ),
    "step_difference": Part(
        lambda n, frailty: PanelDesign(
            (n, n), (_curve, lambda t: _curve(t) / 2), GridVisits(_TIMES), frailty
        ),
        lambda data, key: {
            "difference, step": difference(
                fit_mean(data, by="group"), _TIMES, -_curve(_TIMES) / 2, draws=100, seed=key
            )
        },
        {"frailty": [0.5]},
        (500, 500, 200),
    ),
    "tests": Part(_panel, _tests, _PANEL, (2000, 2000, 1000)),
    "likelihood_tests": Part(_panel, _likelihood_tests, _PANEL, (1000, 2000, 2000)),
    "spline": Part(_panel, _spline, _PANEL, (2000, 2000, 1000)),
    "step": Part(_panel, _step, _PANEL | {"unequal": [1.0]}, (200, 200, 50)),
    "regression": Part(_regression, _coefficients, _PANEL, (1000, 2000, 500)),
    "power_law": Part(_regression, _power_laws, _OVERDISPERSED, (1000, 1000, 1000)),
    "linear": Part(
        lambda **setting: dataclasses.replace(_panel(**setting), means=lambda t: t),
        _linear,
        _OVERDISPERSED,
        (1000, 1000, 1000),
    ),
    "penalised": Part(
        _panel,
        lambda data: {
            "penalised mean": _curve_at_times(
                fit_mean(data, basis="spline", penalty="auto"), _curve(_TIMES)
            )
        },
        _OVERDISPERSED,
        (500, 500, 200),
    ),
    "accelerated": Part(_accelerating, _accelerated, {"frailty": [0.0, 0.5]}, (500, 500, 200)),
    "reverse": Part(
        lambda n, unequal, frailty: ReverseDesign(
            (n, n), lambda s: s, (1.0, 1 + unequal), (4.125, 4.125 + 13.2 * unequal), frailty
        ),
        _reverse,
        {"unequal": [0.0, 1.0], "frailty": [0.0, 0.5]},
        (2000, 1000, 1000),
    ),
    "transformation": Part(
        lambda n, dependence: TerminalDesign(2 * n, 0.5, 0.1, dependence=dependence),
        _transformation,
        {"dependence": [1.0, 0.7]},
        (1000, 1000, 300),
    ),
    "residual_test": Part(
        lambda n, dependence: TerminalDesign(2 * n, 0.5, 0.1, dependence=dependence),
        lambda data, key: {
            "goodness_of_fit": fit_transformation(data, "z").goodness_of_fit(
                draws=39, seed=key, points=8
            )
        },
        {"dependence": [0.7]},
        (400, 300, 100),
    ),
    "rates": Part(_switching, _changing, {"frailty": [0.0, 0.5]}, (1000, 1000, 500)),
    "holes": Part(_panel, _holes, _OVERDISPERSED | {"visits": ["grid"], "unequal": [0.0]}),
}
