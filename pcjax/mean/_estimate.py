"""The one estimator behind every mean curve and proportional means fit.

It minimises sum_i w_i loss_i over a baseline, coefficients and the loss's own parameters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from pcjax import losses
from pcjax._core.arrays import divide, running_sum, slot_of, sum_by
from pcjax._core.tree import Array, Tree
from pcjax.basis import ISpline, SplineCurve, StepCurve
from pcjax.basis._curves import Curve
from pcjax.data import Visits
from pcjax.mean._means import Mean
from pcjax.mean._model import Model
from pcjax.solvers import Solution, minimize, npmle
from pcjax.solvers._first_order import hessian_diagonal
from pcjax.solvers._isotonic import isotonic_step
from pcjax.solvers._monotone import minimize_step

# A user's loss sees a mean that always rises by a trace, so that 0 * log(increment) is finite.
_TRACE = 1e-13
_CONVEX = (losses.likelihood, losses.pseudo, losses.least_squares)


class Estimate(Tree):
    curve: Curve
    coef: Array
    params: dict[str, Array]
    solution: Solution


class _Problem:
    """The total loss, with the coefficients and the loss's parameters in one vector, theta."""

    def __init__(self, model: Model, visits: Visits, weights: Array, covariates: Array) -> None:
        self.model, self.weights, self.covariates = model, weights, covariates
        self.visits = visits._masked(visits.mask & (weights[visits.subject] > 0))
        self.visit_weights = lax.stop_gradient(weights)[visits.subject] * self.visits.mask
        bound = getattr(model.loss, "_bound", None)
        self.loss = bound(self.visits) if bound else model.loss
        coef = jnp.zeros(covariates.shape[1])
        self.start, self.split = ravel_pytree((coef, model.params))
        flags = {n: jnp.full(v.shape, n in model.nonnegative) for n, v in model.params.items()}
        self.nonnegative = ravel_pytree((coef, flags))[0].astype(bool)
        spent = self.visit_weights @ (self.visits.time - self.visits.start)
        self.crude_rate = divide(self.visit_weights @ self.visits.count, spent)

    def total(self, baseline: Callable, theta: Array, rise: Array | None = None) -> Array:
        coef, params = self.split(theta)
        ratio = jnp.exp(self.covariates @ coef) if len(coef) else None
        each = self.loss(Mean(self.visits, baseline, ratio, rise), self.visits, **params)
        if jnp.shape(each) != self.weights.shape:
            raise ValueError(
                "A loss must return one value per subject; wrap its per-visit terms in "
                f"visits.per_subject(...). This one returned shape {jnp.shape(each)}."
            )
        return self.weights @ jnp.where(self.weights > 0, each, 0)


def _spline(problem: _Problem, basis: ISpline) -> tuple[Curve, Array, Solution]:
    visits = problem.visits
    on_grid = basis(visits._grid)
    design = {name: on_grid[slots] for name, slots in _slots(visits).items()}
    rises = design["time"] - design["start"]
    trace = 0 if problem.model.is_builtin else 1e3 * _TRACE * problem.crude_rate
    # In these units a constant rate is all ones. A function that no visit sees stays out.
    unit = lax.stop_gradient(
        problem.crude_rate * basis._linear() * (problem.visit_weights @ rises > 0)
    )

    def objective(x: tuple) -> Array:
        coef = unit * x[0]

        def baseline(t: Array, name: str | None) -> Array:
            return (design[name] if name else basis(t)) @ coef + trace * t

        return problem.total(baseline, x[1], rises @ coef + trace * (visits.time - visits.start))

    found = minimize(
        lambda x: objective(x) / lax.stop_gradient(problem.weights.sum()),
        (jnp.ones(basis.size), problem.start),
        nonnegative=(True, problem.nonnegative),
        solver=problem.model.solver,
        convex=problem.model.loss in _CONVEX and not len(problem.start),
    )
    curve = SplineCurve(basis=basis, coef=unit * found.params[0])
    return curve, found.params[1], found._replace(value=objective(found.params))


def _slots(visits: Visits) -> dict[str, Array]:
    return {"time": visits._slot, "start": visits._start_slot, "last": visits._last_slot}


def _step(problem: _Problem) -> Solution:
    visits, model, size = problem.visits, problem.model, len(problem.visits._grid)
    slots, weights = _slots(visits), problem.visit_weights
    level = problem.crude_rate * lax.stop_gradient(visits._grid[-1])
    scale = 1 / lax.stop_gradient(problem.weights.sum())
    trace = 0 if model.is_builtin else _TRACE * level * jnp.arange(size)

    def objective(values: Array, theta: Array, nudges: Any = None) -> Array:
        def baseline(t: Array, name: str | None) -> Array:
            read = (values + trace)[slots[name] if name else slot_of(visits._grid, t)]
            return read + nudges[name] if nudges and name in nudges else read

        return scale * problem.total(baseline, theta)

    def curvature(values: Array, theta: Array) -> Array:
        """Exact if the loss is a sum over visits; alternating signs keep it large otherwise."""
        signs, zero = 1.0 - 2 * (jnp.arange(len(weights)) % 2), jnp.zeros(len(weights))
        still = {"time": zero, "start": zero}
        _, product = jax.linearize(jax.grad(lambda n: objective(values, theta, n)), still)
        ends, starts = (jnp.abs(product(still | {n: signs})[n]) * visits.mask for n in still)
        curved = jnp.where(ends > 0, weights, 0)
        logs = jnp.log(jnp.where(curved > 0, divide(ends, weights), 1))
        floor = 1e-2 * weights * jnp.exp(divide(curved @ logs, curved.sum()))
        steps = sum_by(visits._slot, ends + floor, size).at[visits._start_slot].add(starts)
        if not len(theta):
            return steps
        return jnp.concatenate([steps, hessian_diagonal(lambda x: objective(values, x), theta)])

    # Likelihoods gain nothing from a jump at which no interval with events ends.
    likelihood = model.loss in (losses.likelihood, losses.gamma_frailty)
    allowed = visits._per_time(weights * visits.count if likelihood else weights) > 0
    start = (
        problem.crude_rate * visits._grid
        + 1e-3 * level * running_sum(divide(1.0 * allowed, allowed.sum())),
        problem.start,
    )
    found = minimize_step(objective, curvature, start, problem.nonnegative, allowed, model.solver)
    return found._replace(value=found.value / scale)


def isotonic_values(visits: Visits, weights: Array, ratio: Array = 1.0) -> Array:
    """The pseudo-likelihood step function: isotonic regression of the cumulative counts."""
    sums = visits._per_time(weights[visits.subject] * visits.total)
    return isotonic_step(sums, visits._per_time((weights * ratio)[visits.subject]))


def _pseudo_step(visits: Visits, weights: Array, covariates: Array) -> Solution:
    """The baseline is explicit, so only the coefficients are searched for (Zhang 2002)."""

    def profile(coef: Array) -> tuple[Array, Array]:
        ratio = jnp.exp(covariates @ coef)
        values = isotonic_values(visits, weights, ratio)
        expected = values[visits._slot] * ratio[visits.subject]
        counted = weights[visits.subject] * visits.mask
        return counted @ expected - losses.xlogy(counted * visits.total, expected).sum(), values

    coef = jnp.zeros(covariates.shape[1])
    found = Solution(params=coef, value=None, residual=None, iterations=1, converged=None)
    if len(coef):
        found = minimize(lambda b: profile(b)[0], coef)
    value, values = profile(found.params)
    if not len(coef):
        counted = weights[visits.subject]
        excess = running_sum(visits._per_time(counted * (visits.total - values[visits._slot])))
        residual = divide(jnp.maximum(-excess.min(), jnp.abs(excess[-1])), counted @ visits.total)
        found = found._replace(residual=residual, converged=residual < 1e-9)
    return found._replace(params=(values, found.params), value=value)


def estimate(
    model: Model, visits: Visits, weights: Array, covariates: Array | None = None
) -> Estimate:
    """Fit the model. Covariates should be centred and of unit scale."""
    if covariates is None:
        covariates = jnp.zeros((len(weights), 0))
    special = model.basis is None and isinstance(model.solver, str) and model.solver == "newton"
    params: dict[str, Array] = {}
    if special and model.loss in (losses.likelihood, losses.pseudo) and not model.params:
        found = (npmle if model.loss is losses.likelihood else _pseudo_step)(
            visits, weights, covariates
        )
        values, coef = found.params
        curve: Curve = StepCurve(times=visits._grid, values=values)
    else:
        problem = _Problem(model, visits, weights, covariates)
        if model.basis is None:
            found = _step(problem)
            values, theta = found.params
            curve = StepCurve(times=visits._grid, values=values)
        else:
            curve, theta, found = _spline(problem, model.basis)
        coef, params = problem.split(theta)
    converged = found.converged & jnp.isfinite(found.value) & (weights.sum() > 0)
    found = found._replace(params=None, converged=converged)
    return Estimate(curve=curve, coef=coef, params=params, solution=found)


def trimmed(curve: Any, visits: Visits) -> Any:
    """A curve without the padding of its times."""
    if isinstance(curve, SplineCurve):
        return curve
    size = len(visits._grid)
    return curve._replace(times=curve.times[:size], values=curve.values[:size])
