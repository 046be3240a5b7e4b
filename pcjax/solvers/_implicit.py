"""Implicit differentiation: the derivative of a solution from its optimality conditions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide, lagged, running_max, sum_by
from pcjax._core.linalg import inverse
from pcjax._core.tree import Array


def detached(run: Callable[[], Any]) -> Any:
    """Call `run` without differentiating anything that it closes over."""
    converted, closed_over = jax.closure_convert(run)
    return converted(*lax.stop_gradient(closed_over))


def attach(equations: Callable, root: Array, free: Array, jacobian: Array | None = None) -> Array:
    """Give `root` the derivative that keeps its `free` equations at zero.

    The equations' Jacobian must be symmetric. Passing it spares its compilation; passing only
    its diagonal means that it is never formed.
    """

    def conditions(x: Array) -> Array:
        return jnp.where(free, equations(jnp.where(free, x, root)), x - root)

    def solve(apply: Callable, right: Array) -> Array:
        if jacobian is None:
            return inverse(jax.jacfwd(apply)(jnp.zeros_like(root))) @ right
        if jacobian.ndim == 2:
            return inverse(jnp.where(free & free[:, None], jacobian, jnp.eye(len(root)))) @ right
        x, remaining = conjugate_gradient(apply, right, jnp.where(free, jacobian, 1), 1e-11, 5000)
        return jnp.where(remaining < 1e-6, x, jnp.nan)

    def tangent(apply: Callable, right: Array) -> Array:
        return lax.custom_linear_solve(apply, right, solve, symmetric=True)

    return lax.custom_root(conditions, root, lambda _, x: x, tangent)


def piece_heads(jumps: Array) -> Array:
    """For each point of a step function, the index at which its flat piece begins."""
    return running_max(jnp.where(jumps, jnp.arange(len(jumps), dtype=jnp.int32), 0))


def on_face(
    objective: Callable, values: Array, theta_free: Array, curvature: Array
) -> tuple[Callable, Callable, Array, Array]:
    """A problem in (step values, theta), restricted to the flat pieces of `values`.

    Returns the restricted objective, the map back, the free coordinates and their curvature.
    """
    size = len(values)
    jumps = values - lagged(values) > 0
    heads = piece_heads(jumps)

    def expand(x: Array) -> tuple[Array, Array]:
        return x[:size][heads], x[size:]

    diagonal = jnp.concatenate([sum_by(heads, curvature[:size], size), curvature[size:]])
    return lambda x: objective(*expand(x)), expand, jnp.concatenate([jumps, theta_free]), diagonal


def attach_step(
    objective: Callable, values: Array, theta: Array, theta_free: Array, curvature: Array
) -> tuple[Array, Array]:
    """`attach` for the minimiser of objective(step values, theta)."""
    restricted, expand, free, diagonal = on_face(objective, values, theta_free, curvature)
    return expand(attach(jax.grad(restricted), jnp.concatenate([values, theta]), free, diagonal))


def conjugate_gradient(
    apply: Callable, right: Array, diagonal: Array, tolerance: float, max_steps: int
) -> tuple[Array, Array]:
    """Solve apply(x) = right, stopping at negative curvature. Also return the relative residual."""
    scaled = divide(right, diagonal)
    initial = right @ scaled

    def unfinished(state: tuple) -> Array:
        *_, size, steps = state
        return (size > tolerance**2 * initial) & (steps < max_steps)

    def step(state: tuple) -> tuple:
        x, residual, direction, size, steps = state
        image = apply(direction)
        curvature = direction @ image
        length = jnp.where(curvature > 0, size / curvature, 0)
        residual = residual - length * image
        scaled = divide(residual, diagonal)
        new_size = residual @ scaled
        steps = jnp.where(curvature > 0, steps + 1, max_steps)
        return (
            x + length * direction,
            residual,
            scaled + new_size / size * direction,
            new_size,
            steps,
        )

    x, _, _, size, _ = lax.while_loop(
        unfinished, step, (jnp.zeros_like(right), right, scaled, initial, 0)
    )
    return x, jnp.sqrt(divide(size, initial))
