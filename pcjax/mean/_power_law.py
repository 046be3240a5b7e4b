"""Linear and power-law means, scale t^shape exp(b'z): the Crow-AMSAA model (Crow 1974)."""

import jax.numpy as jnp

from pcjax._core.failure import require
from pcjax._core.tree import to_host
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.distributions import hotelling_sf
from pcjax.basis import Curve, PowerCurve
from pcjax.data import PanelData, Visits
from pcjax.inference import Estimate, HypothesisTest, estimate
from pcjax.losses import NonNegative
from pcjax.mean._means import Mean, call_axes
from pcjax.mean._model import MeanModel, MeanSolution
from pcjax.results.base import nan_if_failed
from pcjax.solvers import Solution


def own_starts(model: MeanModel) -> dict[str, PyTree]:
    return {n: NonNegative(x) if n in model.nonnegative else x for n, x in model.params.items()}


def fit_power_law(
    model: MeanModel, visits: Visits, weights: Array, covariates: Array, offset: Array | None
) -> MeanSolution:
    has_covariates = covariates.shape[1] > 0
    axes = (
        call_axes(model.loss, visits, model.params)
        if has_covariates and not model.is_builtin
        else []
    )

    def loss(p: PyTree, data: PanelData) -> Array:
        ratio = (
            jnp.exp(covariates @ p["coef"] + (0 if offset is None else offset))
            if has_covariates
            else None
        )
        mean = Mean(data.visits, lambda t, _: p["curve"](t), ratio, axes=axes)
        return model.loss(mean, data.visits, **p["own"])

    data = PanelData.from_visits({"count": visits}, len(visits.time), weights, visits.last)
    start = {"curve": model.basis, "coef": jnp.zeros(covariates.shape[1]), "own": own_starts(model)}
    fit = estimate(data, start, loss=loss, solver=model.solver, errors=False)
    return as_solution(fit, fit.params["coef"])


def as_solution(fit: Estimate, coef: Array) -> MeanSolution:
    outcome = {
        name: getattr(fit, name)
        for name in ("value", "residual", "iterations", "converged", "status")
    }
    solution = Solution(params=None, **outcome)
    return MeanSolution(
        curve=fit.params["curve"], coef=coef, params=fit.params["own"], solution=solution
    )


def trend_test(
    curve: Curve, cov: Array | None, converged: Flag, df: Array | None = None
) -> HypothesisTest:
    """Wald's test that a power law's shape is 1, on the log scale. `cov` ends with its variance.

    >>> import numpy as np
    >>> trend_test(PowerCurve(coef=np.array([0.0, 2.0]), upper=1.0), np.eye(2), True).statistic
    4.0
    """
    if not isinstance(curve, PowerCurve) or len(curve.coef) < 2 or cov is None:
        raise ValueError("The test for trend needs a fit with basis='power'.")
    valid = require(
        cov[-1, -1] > 1e-18,
        "The shape has no variance, which is estimated from how subjects differ. Give several.",
    )
    statistic = curve.coef[1] ** 2 / cov[-1, -1]
    test = HypothesisTest(
        method="trend",
        statistic=statistic,
        df=1,
        pvalue=hotelling_sf(statistic, 1, df),
        converged=converged,
    )
    return nan_if_failed(to_host(test), valid)
