"""All that a fit asks of a model at one point, from one differentiation of it.

With T(x, w) the total at the unknowns x and the weights w, the gradient of T in both is
differentiated once more in x. That gives the Hessian, and each subject's effect on the gradient,
which is its score even where subjects are coupled, as in a risk set or through an earlier stage.

A step curve has too many values for a matrix. It is fitted afresh at each point, so the solver sees
the profile in the other unknowns.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._core.types import Array, PyTree
from pcjax._numerics.arrays import divide, lagged
from pcjax.inference._influence import influence
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.solvers import (
    Limits,
    Local,
    Problem,
    Solution,
    Status,
    Steps,
    icm_newton,
    profile_directions,
)

CURVE_LIMITS = Limits(tolerance=1e-9, most_steps=500)
_PROBES = 4


class Evaluation(NamedTuple):
    local: Local
    curve: Solution | None  # the step curve's fit
    values: Array  # as `OwnModel` has them, and likewise the rows
    rows: Array
    scores: Array | None  # (subjects, equations): the derivative in each one's weight
    moment_scores: Array | None  # the same for the sums of moments


def curve_steps(model: OwnModel, total: Callable[[Array], Array]) -> Steps:
    """The Hessian's diagonal is not to be had cheaply, so its rows' lengths stand in for it."""
    unknowns = Unknowns(model.start)
    size, start = unknowns.size, unknowns.vector()
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))
    allowed = start[:size] > lagged(start[:size])

    def curvature(x: Array) -> Array:
        _, product = jax.linearize(jax.grad(lambda v: total(jnp.append(v, x[size:]))), x[:size])
        lengths = jnp.sqrt(jnp.mean(jax.vmap(product)(signs) ** 2, 0))
        curved = allowed & (lengths > 0)
        typical = jnp.exp(divide(jnp.log(jnp.where(curved, lengths, 1)).sum(), curved.sum()))
        return jnp.pad(lengths + 1e-2 * typical * allowed, (0, len(x) - size))

    return Steps(allowed, curvature)


def with_best_curve(model: OwnModel, x: Array, limits: Limits) -> tuple[Array, Solution | None]:
    """x with its step curve fitted to the other unknowns, and that fit."""
    if not (size := Unknowns(model.start).size):
        return x, None
    total = with_fixed_part_done(lambda curve: model.total(jnp.append(curve, x[size:])), x[:size])
    steps = curve_steps(model, total)
    found = icm_newton(Problem(start=x[:size], objective=total, steps=steps), steps, *limits)
    # The curve need not be unique, but something must have moved it.
    start = Unknowns(model.start).vector()[:size]
    unmoved = (jax.grad(total)(start) == 0).all() & (start[-1] > 0)
    return jnp.append(found.params, x[size:]), found.failing(unmoved, Status.UNDETERMINED)


def directions_at(model: OwnModel, x: Array) -> Array:
    """A row for each unknown that the solver sees: a unit move, which a step curve follows."""
    size = Unknowns(model.start).size
    if size in (0, len(x)):
        return np.eye(len(x) - size, len(x))
    fixed = lax.stop_gradient(model)
    curvature = curve_steps(fixed, fixed.total).curvature(lax.stop_gradient(x))
    return profile_directions(model.total, size, x, curvature[:size])


def _along(model: OwnModel, function: Callable, x: Array, directions: Array) -> tuple[PyTree, ...]:
    """The value and the aside of `function(x)`, and the value's derivative along each direction."""
    if not model.is_reverse_only:
        move = functools.partial(jax.jvp, function, (x,), has_aux=True)
        return jax.vmap(lambda d: move((d,)), out_axes=(None, 0, None))(directions)
    # A pullback is linear, so its own pullback is the forward derivative.
    value, pull_back, aside = jax.vjp(function, x, has_aux=True)
    push = jax.vjp(pull_back, value)[1]
    return value, jax.vmap(lambda d: push((d,))[0])(directions), aside


def local_at(model: OwnModel, x: Array, directions: Array) -> Local:
    """What the solver needs."""
    parts = model.total_and_parts
    if model.form == "equations":
        total, slopes, (magnitude, _) = _along(model, parts, x, directions)
        return Local(total @ total, total, slopes.T, magnitude)

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        (total, (magnitude, _)), slope = jax.value_and_grad(parts, has_aux=True)(x)
        return slope[len(x) - len(directions) :], (total, magnitude)

    slope, hessian, (total, magnitude) = _along(model, gradient, x, directions)
    return Local(total, slope, hessian, magnitude)


def scores_at(model: OwnModel, x: Array, directions: Array) -> Array:
    """(subjects, equations): each one's effect on the equations, or on the gradient."""
    weights = model.data.weights
    if model.form == "equations":
        return influence(lambda w: model.weighted(w).total(x), weights)

    def effects(x: Array) -> tuple[Array, None]:
        return jax.grad(lambda w: model.weighted(w).total(x))(weights), None

    return _along(model, effects, x, directions)[1].T


def moment_scores_at(model: OwnModel, x: Array) -> Array:
    def sums(weights: Array) -> Array:
        weighted = model.weighted(weights)
        return weighted.sums(weighted.values(x))

    return influence(sums, model.data.weights)


@kernel("errors")
def _evaluate(model: OwnModel, x: Array, limits: Limits, errors: bool) -> Evaluation:
    x, curve = with_best_curve(model, x, limits)
    directions, weights = directions_at(model, x), model.data.weights
    moment_scores = moment_scores_at(model, x) if model.form == "moments" else None
    if model.form == "equations" or not errors:
        local = local_at(model, x, directions)
        scores = scores_at(model, x, directions) if errors else None
        values = model.values(x)
        return Evaluation(local, curve, values, values, scores, moment_scores)

    def parts(x: Array, weights: Array) -> tuple[Array, tuple[Array, Array]]:
        return model.weighted(weights).total_and_parts(x)

    def gradients(x: Array) -> tuple[tuple[Array, Array], tuple]:
        aside, (slope, effects) = jax.value_and_grad(parts, (0, 1), has_aux=True)(x, weights)
        return (slope[len(x) - len(directions) :], effects), aside

    (slope, effects), (hessian, scores), aside = _along(model, gradients, x, directions)
    total, (magnitude, values) = aside
    rows = effects[:, None] if model.form == "objective" else values
    local = Local(total, slope, hessian, magnitude)
    return Evaluation(local, curve, values, rows, scores.T, moment_scores)


def evaluate(
    model: OwnModel,
    x: Array,
    errors: bool = True,
    solves_curve: bool = True,
    limits: Limits = CURVE_LIMITS,
) -> Evaluation:
    """For known data. One program serves the solver, the errors and the checks."""
    limits = Limits(float(limits.tolerance), int(limits.most_steps) * solves_curve)
    found: Evaluation = jax.tree.map(np.asarray, _evaluate(model, np.asarray(x), limits, errors))
    return found._replace(rows=np.where(model.data.weights[:, None] == 0, 0, found.rows))
