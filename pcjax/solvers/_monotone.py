"""Any smooth loss over step functions, without forming a matrix.

An iterative convex minorant step finds the flat pieces, and a Newton step by conjugate
gradients then moves their levels together.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, piece_heads, sum_by
from pcjax._numerics.running import running_max, running_sum
from pcjax.solvers._first_order import first_order
from pcjax.solvers._implicit import conjugate_gradient, on_face
from pcjax.solvers._isotonic import isotonic_step
from pcjax.solvers._line_search import backtrack, rounding
from pcjax.solvers._newton import usable_curvature
from pcjax.solvers._problem import Problem, Solver, Steps
from pcjax.solvers._solution import Solution


class _Round(NamedTuple):
    x: Array
    residual: Array
    number: Array


def icm_newton(problem: Problem, steps: Steps, tolerance: float, max_iterations: int) -> Solution:
    size, allowed = len(steps.allowed), steps.allowed
    heads = piece_heads(allowed)
    lower, upper = problem.bounds()
    lower = jnp.asarray(lower).at[:size].set(0)

    def tied(x: Array) -> Array:
        return jnp.concatenate([x[:size][heads], x[size:]])

    def objective(x: Array) -> Array:
        return problem.value(tied(x))

    def search(
        x: Array, value: Array, moved: Callable[[Array], Array], slope: Array, diagonal: Array
    ) -> Array:
        noise = rounding(value, jnp.asarray(x - lagged(x)).at[size:].set(1), diagonal)
        length = backtrack(lambda a: objective(moved(a)) - value, slope, noise)
        return jnp.where(length > 0, moved(length), x)

    def one_round(state: _Round) -> _Round:
        x = state.x
        value, gradient = jax.value_and_grad(objective)(x)
        diagonal = steps.curvature(x)
        metric = jnp.where(allowed, sum_by(heads, diagonal[:size], size), 0)
        target = isotonic_step(metric * x[:size] - gradient[:size], metric)
        if len(x) > size:
            scale = usable_curvature(x[size:], gradient[size:], diagonal[size:])
            diagonal = jnp.asarray(diagonal).at[size:].set(scale)
            target = jnp.concatenate([target, x[size:] - divide(gradient[size:], scale)])
        target = jnp.clip(target, lower, upper)
        unit = jnp.concatenate([jnp.full(size, x[size - 1]), 1 + jnp.abs(x[size:])])
        residual = divide(jnp.abs(target - x), jnp.where(unit > 0, unit, 1)).max()
        residual = jnp.where(jnp.isfinite(value + gradient.sum()), residual, jnp.nan)
        x = search(x, value, lambda a: (1 - a) * x + a * target, gradient @ (target - x), diagonal)

        pieces, free, diagonal = on_face(x, problem.inside(x)[size:], diagonal)
        (value, gradient), product = jax.linearize(
            jax.value_and_grad(lambda y: problem.value(y[pieces])), x
        )
        gradient = jnp.where(free, gradient, 0)
        step, _ = conjugate_gradient(
            lambda v: jnp.where(free, product(v)[1], 0), -gradient, diagonal, 1e-3, 200
        )

        def feasible(length: Array) -> Array:
            y = jnp.clip(x + length * step[pieces], lower, upper)
            return y.at[:size].set(running_max(y[:size]))

        x = search(x, value, feasible, gradient @ step, diagonal)
        return _Round(x, residual, state.number + 1)

    x, residual, rounds = lax.while_loop(
        lambda state: (state.residual > tolerance) & (state.number < max_iterations),
        one_round,
        _Round(problem.project(tied(problem.start)), jnp.asarray(jnp.inf), jnp.asarray(0)),
    )
    jumps = x[:size] - lagged(x[:size])
    x = jnp.asarray(x).at[:size].set(running_sum(jnp.where(jumps > 1e-11 * x[size - 1], jumps, 0)))
    return Solution.stopped(x, None, residual, rounds, tolerance, max_iterations)


def on_jumps(
    problem: Problem, steps: Steps, solver: Solver, tolerance: float, max_iterations: int
) -> Solution:
    """For the other solvers, which know bounds but not order."""
    size, (lower, upper) = len(steps.allowed), problem.bounds()
    unit = jnp.where(steps.allowed, divide(problem.start[size - 1], steps.allowed.sum()), 0)

    def expand(x: Array) -> Array:
        return jnp.concatenate([running_sum(unit * x[:size]), x[size:]])

    in_jumps = Problem(
        start=jnp.concatenate([steps.allowed * 1.0, problem.start[size:]]),
        objective=lambda x: problem.value(expand(x)),
        lower=jnp.asarray(lower).at[:size].set(0),
        upper=upper,
    )
    found = first_order(in_jumps, solver, tolerance, max_iterations)
    return found._replace(params=expand(found.params))


def profile_directions(
    objective: Callable[[Array], Array], size: int, x: Array, curvature: Array
) -> Array:
    """A row for each unknown after the curve: a unit move of it, with the curve kept at its best.

    The Hessian along these is that of the profile. `curvature` is the curve's, as in `Steps`.
    """
    others = len(x) - size
    pieces, curve, diagonal = on_face(x, jnp.zeros(others, bool), jnp.pad(curvature, (0, others)))
    _, product = jax.linearize(jax.grad(lambda y: objective(y[pieces])), x)

    def among_pieces(v: Array) -> Array:
        return jnp.where(curve, product(v * curve), v)

    def solve(apply: Callable[[Array], Array], right: Array) -> Array:
        return conjugate_gradient(apply, right, jnp.where(curve, diagonal, 1), 1e-11, 5000)[0]

    def direction(unit: Array) -> Array:
        pull = jnp.where(curve, product(unit), 0)
        return unit - lax.custom_linear_solve(among_pieces, pull, solve, symmetric=True)[pieces]

    return lax.map(direction, jnp.eye(others, len(x), size))


def profile_hessian(problem: Problem, size: int, x: Array, curvature: Array) -> tuple[Array, Array]:
    """The other unknowns' Hessian with the curve profiled out, and its diagonal without that."""
    if len(x) == size:
        return jnp.zeros((0, 0)), jnp.zeros(0)
    directions = profile_directions(problem.value, size, x, curvature[:size])
    _, product = jax.linearize(jax.grad(problem.value), x)
    plain = jnp.eye(len(x) - size, len(x), size)
    profile, own = jnp.split(lax.map(product, jnp.concatenate([directions, plain]))[:, size:], 2)
    return profile, jnp.diagonal(own)
