"""Projected Newton: each step minimises the quadratic model within the bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide
from pcjax._core.linalg import make_positive
from pcjax._core.tree import Array
from pcjax.solvers._line_search import backtrack, rounding
from pcjax.solvers._qp import bounded_step
from pcjax.solvers._solution import Solution


def usable_curvature(x: Array, gradient: Array, diagonal: Array) -> Array:
    """The Hessian's diagonal, raised where it is too flat to set a step's length."""
    size = jnp.abs(diagonal)
    floor = jnp.maximum(jnp.abs(gradient) / (10 * (1 + jnp.abs(x))), 1e-14 * size.max())
    return jnp.maximum(size, floor)


def kkt_residual(x: Array, gradient: Array, diagonal: Array, nonnegative: Array) -> Array:
    """The longest projected step of one coordinate, which no scaling of the loss changes."""
    step = divide(gradient, usable_curvature(x, gradient, diagonal))
    residual = jnp.abs(jnp.where(nonnegative, jnp.minimum(x, step), step)) / (1 + jnp.abs(x))
    return jnp.where(jnp.isnan(gradient + diagonal).any(), jnp.nan, residual.max())


def autodiff_derivatives(objective: Callable) -> Callable:
    def gradient(x: Array) -> tuple:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    def derivatives(x: Array) -> tuple:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, slope, hessian

    return derivatives


def newton(
    objective: Callable,
    derivatives: Callable,
    start: Array,
    nonnegative: Array,
    tolerance: float,
    max_iterations: int,
    convex: bool = False,
) -> Solution:
    """`derivatives` returns the value, the gradient and the Hessian."""
    identity = jnp.eye(len(start))

    def iterate(state: tuple) -> tuple:
        x, _, _, iterations, _, _ = state
        value, gradient, hessian = derivatives(x)
        residual = kkt_residual(x, gradient, jnp.diagonal(hessian), nonnegative)
        curvature = usable_curvature(x, gradient, jnp.diagonal(hessian))
        scale = jnp.where(curvature > 0, curvature, 1) ** -0.5
        # Cutting the held coordinates loose keeps their curvature from slowing the others.
        held = nonnegative & (x <= 0) & (gradient >= 0)
        model = jnp.where(
            held[:, None] | held | (identity > 0), identity, hessian * scale * scale[:, None]
        )
        model = model + 1e-12 * identity if convex else make_positive(model)
        lower = jnp.where(nonnegative, -x / scale, -jnp.inf)
        step, held, _ = bounded_step(model, gradient * scale, lower, held)
        step = jnp.where(held, -x, step * scale)

        def moved(length: Array) -> Array:
            return jnp.where(nonnegative, jnp.maximum(x + length * step, 0), x + length * step)

        noise = rounding(value, x, jnp.diagonal(hessian))
        length = backtrack(lambda a: objective(moved(a)) - value, gradient @ step, noise)
        # The last step is taken too: it is all but free, and lands exactly on the bounds.
        going = (residual > tolerance) & (length > 0) & (iterations + 1 < max_iterations)
        return (
            jnp.where(length > 0, moved(length), x),
            value,
            residual,
            iterations + 1,
            going,
            hessian,
        )

    x, value, residual, iterations, _, hessian = lax.while_loop(
        lambda state: state[4], iterate, (start, jnp.inf, jnp.inf, 0, True, identity)
    )
    return Solution(
        params=x,
        value=value,
        residual=residual,
        iterations=iterations,
        converged=(residual <= tolerance) & jnp.isfinite(value),
        _hessian=hessian,
    )
