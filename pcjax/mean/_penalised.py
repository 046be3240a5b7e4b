"""Splines with a penalty on the bending of the rate (Eilers and Marx 1996)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array, PyTree, Scalar
from pcjax.basis import ISpline, SplineCurve, place_knots
from pcjax.data import PanelData
from pcjax.inference import estimate, inverse_information
from pcjax.mean._means import Mean
from pcjax.mean._model import MeanModel, MeanSolution, loss_by_subject
from pcjax.mean._power_law import as_solution, own_starts

_KNOTS = 10
_CHOICES = 10.0 ** np.arange(-8.0, 1.0)


def generous(basis: ISpline, data: PanelData) -> ISpline:
    """The penalty does the smoothing, so by default there are more knots than otherwise."""
    if basis.degree < 2:
        raise ValueError("A penalty needs a spline of degree 2 or more.")
    if basis.knots is None and basis.n_knots is None:
        basis = basis._replace(n_knots=min(_KNOTS, max(len(data.visits.distinct_times) - 3, 1)))
    return place_knots(basis, data)


def _bends(start: SplineCurve) -> Array:
    """D, so that |D coef|^2 is near the integral of r''(s)^2, for the relative rate r on (0, 1)."""
    s = np.linspace(0, 1, 41)
    relative = start.basis.derivative(s * start.upper * (1 - 1e-12)) / start.rate(start.upper / 2)
    return jnp.diff(relative, 2, axis=0) / s[1] ** 1.5


@kernel("cluster")
def fit_penalised(
    model: MeanModel,
    data: PanelData,
    start: SplineCurve,
    penalty: Scalar | None,
    cluster: str | None,
) -> tuple[MeanSolution, Array, PyTree]:
    """The fit, its coefficients' covariance, and the penalty, which None leaves to the data."""
    bends, size = _bends(start), start.basis.size

    def loss(p: PyTree, data: PanelData) -> Array:
        return loss_by_subject(model, Mean(data.visits, lambda t, _: p["curve"](t)), p["own"])

    def total(coef: Array, own: PyTree) -> Array:
        each = loss(
            {"curve": start._replace(coef=coef + 1e-10 * start.coef), "own": own}, data.active()
        )
        return data.weights @ jnp.where(data.weights > 0, each, 0)

    def attempt(weight: Array) -> tuple[Array, tuple[MeanSolution, Array, Array]]:
        fit = estimate(
            data,
            {"curve": start, "own": own_starts(model)},
            loss=loss,
            penalty=lambda p: weight * jnp.sum((bends @ p["curve"].coef) ** 2),
            solver=model.solver,
            cluster=cluster,
        )
        coef, own, cov = fit.params["curve"].coef, fit.params["own"], fit.cov[:size, :size]
        value, bare, rough = (
            total(coef, own),
            jax.hessian(total)(coef, own),
            2 * weight * bends.T @ bends,
        )
        bread = inverse_information(bare + rough, coef > 0)
        # Leaving each subject out in turn would raise the loss by about this (Stone 1977).
        optimism = jnp.trace(cov @ (bare + rough))
        # Read as a prior, the penalty says how large the bias of smoothing is (Nychka 1988).
        cov += optimism / jnp.trace(bread @ bare) * bread @ rough @ bread
        found = as_solution(fit._replace(value=value), jnp.zeros(0))
        return jnp.where(fit.converged, value + optimism, jnp.inf), (found, cov, weight)

    curvature = jax.grad(jax.grad(lambda level: total(level * start.coef, model.params)))(1.0)
    curvature = lax.stop_gradient(jnp.abs(curvature))
    if penalty is not None:
        # By this weight the rate is straight, and a greater one would drown the loss in rounding.
        return *attempt(jnp.minimum(penalty, 100 * curvature))[1][:2], penalty
    scores, fits = lax.map(attempt, curvature * _CHOICES)
    return jax.tree.map(lambda x: x[jnp.argmin(scores)], fits)
