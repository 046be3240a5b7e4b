"""The safeguarded Newton loop, and its local models for minima and for roots."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import make_positive, solve_general
from pcjax.solvers._line_search import SHORTEST, falls_enough, rounding
from pcjax.solvers._problem import Problem, orthant
from pcjax.solvers._qp import bounded_step
from pcjax.solvers._solution import Solution

_NEGLIGIBLE_STEP = 1e-7


class Local(NamedTuple):
    """What a point says about where to go next."""

    merit: Array  # what a step must reduce
    step: Array
    slope: Array  # of the merit along the step
    noise: Array  # the merit's rounding error
    residual: Array
    matrix: Array  # the Hessian or the Jacobian
    gradient: Array


class _State(NamedTuple):
    x: Array
    local: Local
    length: Array
    steps: Array


def newton(
    model: Callable[[Array], Local], problem: Problem, tolerance: float, max_iterations: int
) -> Solution:
    """Take each local model's step, halving it until the merit falls.

    The model is evaluated in this one place, so that it is compiled once.
    """

    def has_arrived(state: _State) -> Array:
        small = jnp.abs(state.local.step) <= _NEGLIGIBLE_STEP * (1 + jnp.abs(state.x))
        return (state.local.residual <= tolerance) & small.all()

    def unfinished(state: _State) -> Array:
        local = state.local
        healthy = jnp.isfinite(local.merit) & ~jnp.isnan(local.residual) & (state.length > SHORTEST)
        allowed = (state.steps < max_iterations) | (local.residual <= tolerance)
        return (state.steps < 0) | (healthy & allowed & ~has_arrived(state))

    def attempt(state: _State) -> _State:
        old, trial = state.local, problem.project(state.x + state.length * state.local.step)
        new = model(trial)
        taken = (state.steps < 0) | falls_enough(
            new.merit - old.merit, state.length * old.slope, old.noise
        )
        # One step is taken from within the tolerance, as it lands exactly on the bounds.
        last = old.residual <= tolerance
        new = new._replace(
            step=jnp.where(last, 0, new.step), residual=jnp.where(last, old.residual, new.residual)
        )
        x, local = jax.tree.map(lambda a, b: jnp.where(taken, a, b), (trial, new), (state.x, old))
        return _State(
            x, local, jnp.where(taken, 1, state.length / 2), state.steps + (taken & ~last)
        )

    size, far = len(problem.start), jnp.asarray(jnp.inf)
    matrix = jnp.zeros(size if problem.separate else (size, size))
    unseen = Local(far, jnp.zeros(size), far, far, far, matrix, jnp.zeros(size))
    state = lax.while_loop(
        unfinished, attempt, _State(problem.start, unseen, jnp.asarray(1.0), jnp.asarray(-1))
    )
    local = state.local
    x = jnp.where(has_arrived(state), problem.project(state.x + local.step), state.x)
    steps = jnp.minimum(state.steps + (local.residual <= tolerance), max_iterations)
    found = Solution.stopped(x, local.merit, local.residual, steps, tolerance, max_iterations)
    return found._replace(_hessian=local.matrix, _gradient=local.gradient)


def usable_curvature(x: Array, gradient: Array, diagonal: Array) -> Array:
    """The Hessian's diagonal, raised where it is too flat to set a step's length."""
    size = jnp.abs(diagonal)
    floor = jnp.maximum(jnp.abs(gradient) / (10 * (1 + jnp.abs(x))), 1e-14 * size.max())
    return jnp.maximum(size, floor)


def kkt_residual(problem: Problem, x: Array, gradient: Array, diagonal: Array) -> Array:
    """The longest projected step of one coordinate, which no scaling of the loss changes."""
    lower, upper = problem.bounds()
    step = jnp.clip(divide(gradient, usable_curvature(x, gradient, diagonal)), x - upper, x - lower)
    residual = (jnp.abs(step) / (1 + jnp.abs(x))).max()
    return jnp.where(jnp.isnan(gradient + diagonal).any(), jnp.nan, residual)


def derivatives(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The objective's value, gradient and Hessian."""
    if problem.derivatives is not None:
        return problem.derivatives(x)

    def gradient(y: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(problem.value)(y)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def toward_minimum(problem: Problem, x: Array) -> Local:
    """The step that minimises the quadratic model within the bounds."""
    value, gradient, hessian = derivatives(problem, x)
    smooth = gradient if problem.l1 is None else gradient - problem.l1 * jnp.sign(x)
    lower, upper, gradient = orthant(x, smooth, *problem.bounds(), problem.l1)
    problem, identity = dataclasses.replace(problem, lower=lower, upper=upper), jnp.eye(len(x))
    diagonal = jnp.diagonal(hessian)
    curvature = usable_curvature(x, gradient, diagonal)
    scale = jnp.where(curvature > 0, curvature, 1) ** -0.5
    side: Array = jnp.where((x <= lower) & (gradient >= 0), -1, (x >= upper) & (gradient <= 0))
    # Cutting the held coordinates loose keeps their curvature from slowing the others.
    held = side != 0
    model = jnp.where(
        held[:, None] | held | (identity > 0), identity, hessian * scale * scale[:, None]
    )
    definite = model + 1e-12 * identity if problem.convex else make_positive(model)
    step, side, _ = bounded_step(
        definite, gradient * scale, (lower - x) / scale, (upper - x) / scale, side
    )
    # Going a trace past a bound makes the projection land on it, whatever the rounding. A bound
    # of 0 is hit exactly, and must be, as nothing projects on the kink of an l1 penalty.
    bound = jnp.where(side < 0, lower, upper)
    past = jnp.where(bound == 0, 0, side * 1e-15 * jnp.abs(x))
    step = jnp.where(side != 0, bound - x + past, step * scale)
    slope, noise = gradient @ step, rounding(value, x, diagonal)
    # In a narrow valley no single coordinate can move, though together they have far to go.
    along = jnp.where(-slope > noise, (jnp.abs(step) / (1 + jnp.abs(x))).max(), 0)
    residual = jnp.maximum(kkt_residual(problem, x, gradient, diagonal), along)
    return Local(value, step, slope, noise, residual, hessian, gradient)


def toward_root(problem: Problem, tolerance: float, x: Array) -> Local:
    """Newton's step, cut to at most 1 + |x|. The residual is its full length on that scale."""
    equations = problem.equations
    assert equations is not None
    if problem.separate:
        value, jacobian = jax.jvp(equations, (x,), (jnp.ones_like(x),))
        step = -value / jnp.where(value == 0, 1, jacobian + 1e-300)
    else:
        if problem.jacobian is None:
            jacobian, value = jax.jacfwd(lambda y: (equations(y),) * 2, has_aux=True)(x)
        else:
            value, jacobian = problem.jacobian(x)
        step = -solve_general(jacobian, value[:, None])[0][:, 0]
    lengths = jnp.abs(step) / (1 + jnp.abs(x))
    residual = jnp.max(lengths, initial=0)
    step /= jnp.maximum(lengths if problem.separate else residual, 1)
    # Within the tolerance the merit is all rounding. A singular point is no place to go on from.
    merit = jnp.where(
        residual <= tolerance, 0, jnp.where(jnp.isfinite(residual), value @ value, jnp.nan)
    )
    return Local(merit, step, jnp.zeros(()), jnp.zeros(()), residual, jacobian, value)
