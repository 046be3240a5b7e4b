"""Any smooth loss over step functions, without forming a matrix.

An iterative convex minorant step finds the flat pieces, and a Newton step by conjugate
gradients then moves their levels together.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide, lagged, running_max, running_sum, sum_by
from pcjax._core.tree import Array
from pcjax.solvers._implicit import attach_step, conjugate_gradient, detached, on_face, piece_heads
from pcjax.solvers._isotonic import isotonic_step
from pcjax.solvers._line_search import backtrack, rounding
from pcjax.solvers._minimize import descend
from pcjax.solvers._newton import usable_curvature
from pcjax.solvers._solution import Solution

_TOLERANCE = 1e-9
_MAX_ROUNDS = 500


def _icm_newton(
    objective: Callable, curvature: Callable, start: tuple, nonnegative: Array, allowed: Array
) -> Solution:
    size = len(allowed)
    heads = piece_heads(allowed)
    lower = jnp.concatenate([jnp.zeros(size), jnp.where(nonnegative, 0, -jnp.inf)])

    def flat(x: Array) -> Array:
        return objective(x[:size][heads], x[size:])

    def search(x: Array, value: Array, moved: Callable, slope: Array, diagonal: Array) -> Array:
        noise = rounding(value, (x - lagged(x)).at[size:].set(1), diagonal)
        length = backtrack(lambda a: flat(moved(a)) - value, slope, noise)
        return jnp.where(length > 0, moved(length), x)

    def one_round(state: tuple) -> tuple:
        x, _, rounds = state
        value, gradient = jax.value_and_grad(flat)(x)
        diagonal = curvature(x[:size], x[size:])
        metric = jnp.where(allowed, sum_by(heads, diagonal[:size], size), 0)
        target = isotonic_step(metric * x[:size] - gradient[:size], metric)
        if len(nonnegative):
            scale = usable_curvature(x[size:], gradient[size:], diagonal[size:])
            diagonal = diagonal.at[size:].set(scale)
            target = jnp.concatenate([target, x[size:] - divide(gradient[size:], scale)])
        target = jnp.maximum(target, lower)
        unit = jnp.concatenate([jnp.full(size, x[size - 1]), 1 + jnp.abs(x[size:])])
        residual = divide(jnp.abs(target - x), jnp.where(unit > 0, unit, 1)).max()
        residual = jnp.where(jnp.isfinite(value + gradient.sum()), residual, jnp.nan)
        x = search(x, value, lambda a: (1 - a) * x + a * target, gradient @ (target - x), diagonal)

        restricted, expand, free, diagonal = on_face(
            objective, x[:size], x[size:] > lower[size:], diagonal
        )
        (value, gradient), product = jax.linearize(jax.value_and_grad(restricted), x)
        gradient = jnp.where(free, gradient, 0)
        step, _ = conjugate_gradient(
            lambda v: jnp.where(free, product(v)[1], 0), -gradient, diagonal, 1e-3, 200
        )
        spread = jnp.concatenate(expand(step))

        def feasible(length: Array) -> Array:
            y = jnp.maximum(x + length * spread, lower)
            return y.at[:size].set(running_max(y[:size]))

        return search(x, value, feasible, gradient @ step, diagonal), residual, rounds + 1

    x, residual, rounds = lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[2] < _MAX_ROUNDS),
        one_round,
        (jnp.concatenate([start[0][heads], start[1]]), jnp.inf, 0),
    )
    jumps = x[:size] - lagged(x[:size])
    values = running_sum(jnp.where(jumps > 1e-11 * x[size - 1], jumps, 0))
    return Solution(
        params=(values, x[size:]),
        value=None,
        residual=residual,
        iterations=rounds,
        converged=residual <= _TOLERANCE,
    )


def _on_jumps(
    objective: Callable, start: tuple, nonnegative: Array, allowed: Array, solver: Any
) -> Solution:
    size = len(allowed)
    unit = jnp.where(allowed, divide(start[0][-1], allowed.sum()), 0)

    def expand(x: Array) -> tuple[Array, Array]:
        return running_sum(unit * x[:size]), x[size:]

    found = descend(
        lambda x: objective(*expand(x)),
        jnp.concatenate([allowed * 1.0, start[1]]),
        jnp.concatenate([jnp.ones(size, bool), nonnegative]),
        solver,
    )
    return found._replace(params=expand(found.params), _hessian=None)


def minimize_step(
    objective: Callable,
    curvature: Callable,
    start: tuple[Array, Array],
    nonnegative: Array,
    allowed: Array,
    solver: Any,
) -> Solution:
    """Minimise objective(values, theta) over values that rise from 0, only where `allowed`.

    `curvature(values, theta)` approximates the Hessian's diagonal, and is positive.
    """

    def run() -> tuple[Solution, Array]:
        if isinstance(solver, str) and solver == "newton":
            found = _icm_newton(objective, curvature, start, nonnegative, allowed)
        else:
            found = _on_jumps(objective, start, nonnegative, allowed, solver)
        return found, curvature(*found.params)

    found, diagonal = detached(run)
    values, theta = found.params
    params = attach_step(objective, values, theta, ~nonnegative | (theta > 0), diagonal)
    return found._replace(params=params, value=objective(*params))
