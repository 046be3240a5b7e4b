"""The compiled part of `estimate`: a model's solution, and its sandwich."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._compiling.staging import Recognised
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged
from pcjax._numerics.linalg import hessian_diagonal
from pcjax.inference._independence import Faults, faults_of
from pcjax.inference._influence import covariance, influence, linearize
from pcjax.inference._moments import efficient_weighting
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.solvers import (
    Optimiser,
    Problem,
    Solution,
    Solver,
    Status,
    Steps,
    after_steps,
    solve,
)

_PROBES = 4
# Powers of 2. An unknown is rescaled if its natural size is past the first and within the rest.
_FAR_FROM_ONE, _LARGEST_UNIT, _SMALLEST_UNIT = 10, 40, -200


def _units(model: OwnModel, unknowns: Unknowns) -> Array:
    """A power of 2 for each unknown whose natural size is far from 1, as a solver expects 1."""
    x, weights = unknowns.vector(), model.data.weights

    def size(rows: Array) -> Array:
        return jnp.sqrt(jnp.tensordot(weights, rows**2, 1))

    def rows(others: Array) -> tuple[Array, Array]:
        value = model.rows(unknowns.tree(jnp.append(x[: unknowns.size], others), True), weights)
        return value, value

    slopes, value = jax.jacfwd(rows, has_aux=True)(
        jnp.clip(x, model.lower, model.upper)[unknowns.size :]
    )
    power = -jnp.round(jnp.log2(divide(size(slopes), size(value)[:, None]).max(0)))
    power = jnp.where(
        (jnp.abs(power) > _FAR_FROM_ONE) & (power < _LARGEST_UNIT) & (power > _SMALLEST_UNIT),
        power,
        0,
    )
    return jnp.append(jnp.ones(unknowns.size), jnp.ldexp(1.0, power.astype(int)))


def _steps(objective: Callable[[Array], Array], start: Array, size: int) -> Steps:
    """The Hessian's diagonal is not to be had cheaply, so its rows' lengths stand in for it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    allowed = start[:size] > lagged(start[:size])

    def curvature(x: Array) -> Array:
        _, product = jax.linearize(jax.grad(lambda v: objective(jnp.append(v, x[size:]))), x[:size])
        lengths = jnp.sqrt(jnp.mean(jax.vmap(product)(signs) ** 2, 0))
        curved = allowed & (lengths > 0)
        typical = jnp.exp(divide(jnp.log(jnp.where(curved, lengths, 1)).sum(), curved.sum()))
        others = (
            hessian_diagonal(lambda y: objective(jnp.append(x[:size], y)), x[size:])
            if len(x) > size
            else x[:0]
        )
        return jnp.append(lengths + 1e-2 * typical * allowed, others)

    return Steps(allowed, curvature)


class Fitted(NamedTuple):
    solution: Solution
    cov: Array | None
    faults: Faults | None
    independent_moments: Array | None


@kernel("solver", "tolerance", "max_iterations", "errors", "guarded")
def fit_model(
    model: OwnModel,
    solver: Recognised[Solver],
    tolerance: float | None,
    max_iterations: int | None,
    errors: bool,
    guarded: bool,
) -> Fitted:
    """If it is `guarded`, it also looks for the `Faults` that spoil the errors."""
    unknowns, fixed = Unknowns(model.start), lax.stop_gradient(model)
    size, n, is_root = unknowns.size, fixed.data.weights.sum(), model.form == "equations"
    unit = (
        lax.stop_gradient(_units(fixed, Unknowns(fixed.start))) if solver.value == "newton" else 1.0
    )
    start = Unknowns(fixed.start).vector() / unit

    def solved(model: OwnModel, weights: Array) -> Solution:
        smooth = model._replace(l1=None)
        mean = with_fixed_part_done(
            lambda x: smooth.total(unknowns.tree(x * unit, True), weights) / n, start
        )
        problem = Problem(
            start=start,
            objective=None if is_root else mean,
            equations=mean if is_root else None,
            lower=fixed.lower / unit,
            upper=fixed.upper / unit,
            steps=_steps(mean, start, size) if size else None,
            identified=~unknowns.of_curves(),
            l1=None if model.l1 is None else model.l1 * unit / n,
            quasi_newton=True,
        )
        found = solve(problem, solver.value, tolerance=tolerance, max_iterations=max_iterations)
        # Back from means to totals. The value of equations is their sum of squares.
        total = found.value * (n**2 if is_root else n)
        return found._replace(params=found.params * unit, value=total)

    def moments_covariance(x: Array) -> Array:
        effects = influence(lambda w: fixed.sums(unknowns.tree(x, True), w), fixed.data.weights)
        return covariance(effects, fixed.data.weights, fixed.cluster)

    def with_errors(weights: Array) -> tuple[Array, Solution]:
        found = solved(model, weights)
        return found.params[size:], found

    rank = None
    if model.form == "moments":
        weighting, rank = efficient_weighting(
            moments_covariance,
            lambda matrix: solved(fixed._replace(weighting=matrix), fixed.data.weights).params,
            start * unit,
        )
        model = model._replace(weighting=weighting)
    weights, count = model.data.weights, len(start) - size
    if errors and count:
        _, effects, found = linearize(with_errors, weights, has_aux=True)
        cov = covariance(effects, weights, model.cluster)
        found = found.failing(~jnp.isfinite(cov).all(), Status.NOT_FINITE)
    else:
        found, cov = solved(model, weights), None
    found = found.failing(~jnp.isfinite(found.value), Status.NOT_FINITE)
    status = jnp.where(n > 0, found.status, int(Status.INVALID_INPUT))
    faults = faults_of(model, unknowns.tree(found.params, True)) if guarded else None
    return Fitted(found._replace(status=status, converged=status == 0), cov, faults, rank)


@kernel("solver", "steps")
def fit_by_steps(model: OwnModel, solver: Recognised[Solver], steps: int) -> Fitted:
    """A fixed budget of an optimiser's steps on the mean loss."""
    unknowns, weights = Unknowns(model.start), model.data.weights
    problem = Problem(
        start=unknowns.vector(),
        objective=lambda x: model.total(unknowns.tree(x, True), weights) / weights.sum(),
        lower=model.lower,
        upper=model.upper,
    )
    found = after_steps(problem, cast(Optimiser, solver.value), steps)
    return Fitted(found._replace(value=found.value * weights.sum()), None, None, None)
