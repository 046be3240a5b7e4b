"""The joint model's estimates: first with alpha held, and then with it free if the data allow."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import safe_sqrt
from pcjax._numerics.clusters import Clusters
from pcjax.data import PanelData
from pcjax.inference import maximum_likelihood, unbounded
from pcjax.joint._model import JointModel, Parameters

LEAST_DISPERSION = 1e-4  # the quadrature needs a frailty, and this is as good as none
FEWEST_DEATHS = 10  # from which alpha is estimated
ALPHA_RANGE = -4.0, 8.0
_FAR = 100.0
_ROUGH, _CLEAR_FRAILTY = 0.05, 0.05  # a tolerance, and a dispersion that it cannot be wrong about
_VAGUEST_ALPHA = 3.0  # with a larger standard error, its interval would be all of that range


class Found(NamedTuple):
    vector: Array
    cov: Array
    has_frailty: Array
    alpha_error: Array  # by the model; 0 if alpha is held
    loss: Array
    converged: Array
    status: Array


class Solved(NamedTuple):
    found: Found
    alpha_is_free: Array
    log_likelihood: Array
    infinite: tuple[Array, Array]  # by coefficient, of events and of death


def _loss(model_and_data: tuple[JointModel, PanelData], vector: Array) -> Array:
    model, data = model_and_data
    return model.loss(model.split(vector, data["z"], data["x"]), data)


@kernel()
def _start(model: JointModel, data: PanelData, alpha: Array) -> Array:
    """Constant rates, and the moment estimate of the frailty's variance."""
    weights, events, at_risk = data.weights, data.events_by_subject(), data.visits.time_at_risk()
    rate = weights @ events / (weights @ at_risk)
    excess = weights @ ((events - rate * at_risk) ** 2 - events) / (weights @ (rate * at_risk) ** 2)
    start = Parameters(
        beta=jnp.zeros(data["z"].shape[1]),
        gamma=jnp.zeros(data["x"].shape[1]),
        dispersion=jnp.clip(excess, 0.05, 2),
        alpha=alpha,
        events=model.events.start(rate),
        deaths=model.deaths.start(weights @ data["died"] / (weights @ data.followup)),
    )
    return ravel_pytree(start)[0]


def _fitted(
    model: JointModel,
    data: PanelData,
    cluster: Clusters | None,
    robust: bool,
    start: Array,
    frees_alpha: Array,
    tolerance: float | None = None,
) -> Found:
    """A parameter that ends on a bound is taken as known."""
    xp, coefficients = namespace(start, frees_alpha), data["z"].shape[1] + data["x"].shape[1]
    place = coefficients + 1  # of alpha, after the dispersion
    least, most = (xp.where(frees_alpha, edge, start[place]) for edge in ALPHA_RANGE)
    lowest = model.events.lowest(), model.deaths.lowest()
    lower = xp.hstack([np.full(coefficients, -np.inf), LEAST_DISPERSION, least, *lowest])
    upper = xp.where(np.arange(len(start)) == place, most, np.inf)
    fit = maximum_likelihood(
        _loss, (model, data.active()), data.weights, start, (lower, upper), cluster, tolerance
    )
    return Found(
        vector=fit.vector,
        cov=fit.sandwich if robust else fit.inverse_information,
        has_frailty=fit.vector[coefficients] > LEAST_DISPERSION,
        alpha_error=safe_sqrt(fit.inverse_information[place, place]),
        loss=fit.loss,
        converged=fit.converged,
        status=fit.status,
    )


def _tells_of_alpha(freed: Found) -> Array:
    return freed.has_frailty & (freed.alpha_error > 0) & (freed.alpha_error < _VAGUEST_ALPHA)


def _both_fits(
    fitted: Callable[..., Found], start: Array, data: PanelData, wanted: bool
) -> tuple[Found, Found]:
    """On known data. The first fit is mostly the start of the second, and is finished if needed."""
    no, yes = np.asarray(False), np.asarray(True)
    rough = fitted(start, no, _ROUGH) if wanted else None
    if rough is not None and rough.vector[data["z"].shape[1] + data["x"].shape[1]] > _CLEAR_FRAILTY:
        freed = fitted(rough.vector, yes)
        return freed if _tells_of_alpha(freed) else fitted(rough.vector, no), freed
    held = fitted(start, no)
    return held, fitted(held.vector, yes) if wanted and held.has_frailty else held


def solve_joint(
    model: JointModel,
    data: PanelData,
    cluster: Clusters | None,
    alpha: Array,
    wanted: Array,
    robust: bool,
) -> Solved:
    """`alpha` is where that is held, unless its estimate is `wanted` and can be had."""
    fitted = functools.partial(_fitted, model, data, cluster, robust)
    start = _start(model, data, alpha)
    if is_concrete(start, cluster, wanted):
        return _chosen(model, data, *_both_fits(fitted, np.asarray(start), data, bool(wanted)))

    def stage(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Found]:
        found = fitted(*lax.stop_gradient(state))
        next_start = jnp.where(found.converged, found.vector, state[0])
        return (next_start, wanted & found.has_frailty), found

    # As a loop, the two fits share their compiled code.
    first: tuple[Array, Array] = start, jnp.asarray(False)
    both = lax.scan(stage, first, length=2)[1]
    return _chosen(model, data, *(jax.tree.map(operator.itemgetter(i), both) for i in (0, 1)))


@kernel()
def _chosen(model: JointModel, data: PanelData, held: Found, freed: Found) -> Solved:
    """The fit with alpha free if that says something of alpha, and else the one with it held."""
    weights, z, x = data.weights, data["z"], data["x"]
    free = _tells_of_alpha(freed)
    found = jax.tree.map(functools.partial(jnp.where, free), freed, held)
    p, rows = model.split(found.vector, z, x), data.visits
    factorials = 0 if model.exact else weights[rows.subject] @ gammaln(rows.count + 1)

    def infinite(columns: Array, outcome: Array, coef: Array) -> Array:
        """A fit that failed has no coefficients, so it looks far towards those with the outcome."""
        having = weights * (outcome > 0)
        coef = jnp.where(found.converged, coef, _FAR * having @ columns / having.sum())
        return unbounded(columns, having, coef) if len(coef) else jnp.zeros(0, bool)

    flags = infinite(z, rows.events_by_subject(), p.beta), infinite(x, data["died"], p.gamma)
    return Solved(found, free, -found.loss - factorials, flags)
