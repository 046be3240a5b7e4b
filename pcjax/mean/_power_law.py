"""Linear and power-law means, scale t^shape exp(b'z): the Crow-AMSAA model (Crow 1974)."""

import jax.numpy as jnp

from pcjax._core.types import Array, PyTree
from pcjax.data import PanelData, Visits
from pcjax.inference import Estimate, estimate
from pcjax.losses import NonNegative
from pcjax.mean._means import Mean, call_axes
from pcjax.mean._model import MeanModel, MeanSolution, loss_by_subject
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
        return loss_by_subject(model, mean, p["own"])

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
