"""The joint model's estimates: first with alpha held, and then with it free if the data allow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.linalg import inverse
from pcjax.data import PanelData
from pcjax.inference import covariance, estimate, unbounded
from pcjax.joint._model import JointModel, Parameters

LEAST_DISPERSION = 1e-4  # the quadrature needs a frailty, and this is as good as none
FEWEST_DEATHS = 10  # from which alpha is estimated
ALPHA_RANGE = -4.0, 8.0
_FAR = 100.0
_VAGUEST_ALPHA = 3.0  # with a larger standard error, its interval would be all of that range


class Found(NamedTuple):
    vector: Array
    cov: Array
    alpha_error: Array  # by the model; 0 if alpha is held
    loss: Array
    converged: Array
    status: Array


class Solved(NamedTuple):
    found: Found
    alpha_is_free: Array
    log_likelihood: Array
    infinite: tuple[Array, Array]  # by coefficient, of events and of death


def _start(model: JointModel, data: PanelData, alpha: Array) -> Parameters:
    """Constant rates, and the moment estimate of the frailty's variance."""
    weights, events, at_risk = data.weights, data.events_by_subject(), data.visits.time_at_risk()
    rate = weights @ events / (weights @ at_risk)
    excess = weights @ ((events - rate * at_risk) ** 2 - events) / (weights @ (rate * at_risk) ** 2)
    return Parameters(
        beta=jnp.zeros(data["z"].shape[1]),
        gamma=jnp.zeros(data["x"].shape[1]),
        dispersion=jnp.clip(excess, 0.05, 2),
        alpha=alpha,
        events=model.events.start(rate),
        deaths=model.deaths.start(weights @ data["died"] / (weights @ data.followup)),
    )


def _fitted(
    model: JointModel,
    data: PanelData,
    cluster: Array | None,
    robust: bool,
    start: Array,
    free: Array,
) -> Found:
    """A parameter that ends on a bound is taken as known."""
    first, weights = model.split(start, data["z"], data["x"]), data.weights
    least, most = (jnp.where(free, edge, first.alpha) for edge in ALPHA_RANGE)
    far = jax.tree.map(lambda x: np.full(x.shape, np.inf), first)
    upper = far._replace(alpha=most)
    lower = Parameters(
        -far.beta,
        -far.gamma,
        np.array(LEAST_DISPERSION),
        least,
        model.events.lowest(),
        model.deaths.lowest(),
    )
    fit = estimate(data, first, loss=model.loss, lower=lower, upper=upper, errors=False)
    vector, active = fit.coef, data.active()

    def losses(vector: Array) -> Array:
        each = model.loss(model.split(vector, data["z"], data["x"]), active)
        return jnp.where(weights > 0, each, 0)

    inside = (vector > ravel_pytree(lower)[0]) & (vector < ravel_pytree(upper)[0])
    information = jax.hessian(lambda vector: weights @ losses(vector))(vector)
    cov = inverse(jnp.where(inside & inside[:, None], information, np.eye(len(vector)))) * inside
    alpha_error = model.split(jnp.diagonal(cov), data["z"], data["x"]).alpha ** 0.5
    if robust:
        cov = covariance(jax.jacfwd(losses)(vector) @ cov, weights, cluster)
    return Found(
        vector, cov, alpha_error, fit.value, *map(jnp.asarray, (fit.converged, fit.status))
    )


@kernel("robust")
def solve_joint(
    model: JointModel,
    data: PanelData,
    cluster: Array | None,
    alpha: Array,
    wanted: Array,
    robust: bool,
) -> Solved:
    """`alpha` is where that is held, unless its estimate is `wanted` and can be had."""
    weights, z, x = data.weights, data["z"], data["x"]

    def stage(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Found]:
        found = _fitted(model, data, cluster, robust, *lax.stop_gradient(state))
        has_frailty = model.split(found.vector, z, x).dispersion > LEAST_DISPERSION
        return (jnp.where(found.converged, found.vector, state[0]), wanted & has_frailty), found

    # As a loop, the two fits share their compiled code.
    start: tuple[Array, Array] = ravel_pytree(_start(model, data, alpha))[0], jnp.asarray(False)
    both = lax.scan(stage, start, length=2)[1]
    free = both.converged[1] & (both.alpha_error[1] > 0) & (both.alpha_error[1] < _VAGUEST_ALPHA)
    free &= model.split(both.vector[1], z, x).dispersion > LEAST_DISPERSION
    found = jax.tree.map(lambda pair: pair[free.astype(int)], both)

    p, rows = model.split(found.vector, z, x), data.visits
    factorials = 0 if model.exact else weights[rows.subject] @ gammaln(rows.count + 1)

    def infinite(columns: Array, outcome: Array, coef: Array) -> Array:
        """A fit that failed has no coefficients, so it looks far towards those with the outcome."""
        having = weights * (outcome > 0)
        coef = jnp.where(found.converged, coef, _FAR * having @ columns / having.sum())
        return unbounded(columns, having, coef) if len(coef) else jnp.zeros(0, bool)

    flags = infinite(z, rows.events_by_subject(), p.beta), infinite(x, data["died"], p.gamma)
    return Solved(found, free, -found.loss - factorials, flags)
