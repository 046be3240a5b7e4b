"""Solvers that use gradients only: any optax optimiser, and jaxopt's two."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.errors import missing_extra
from pcjax._core.tree import Array
from pcjax.solvers._newton import kkt_residual
from pcjax.solvers._solution import Solution

JAXOPT_SOLVERS = ("lbfgsb", "projected_gradient")


def hessian_diagonal(objective: Callable, x: Array) -> Array:
    """One product per coordinate, so that memory stays linear."""
    _, product = jax.linearize(jax.grad(objective), x)
    return lax.map(lambda i: product(jnp.zeros_like(x).at[i].set(1))[i], jnp.arange(len(x)))


def first_order(
    objective: Callable,
    start: Array,
    nonnegative: Array,
    solver: Any,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    lower = jnp.where(nonnegative, 0, -jnp.inf)
    if isinstance(solver, str):
        x, iterations = _jaxopt(objective, start, lower, solver, max_iterations)
    else:
        x, iterations = _optax(objective, start, lower, solver, tolerance / 10, max_iterations)
    value, gradient = jax.value_and_grad(objective)(x)
    residual = kkt_residual(x, gradient, hessian_diagonal(objective, x), nonnegative)
    return Solution(
        params=jnp.where(nonnegative & (x < tolerance) & (gradient > 0) & (x < gradient), 0, x),
        value=value,
        residual=residual,
        iterations=iterations,
        converged=(residual <= tolerance) & jnp.isfinite(value),
    )


def _optax(
    objective: Callable, start: Array, lower: Array, solver: Any, tolerance: float, most: int
) -> tuple[Array, Array]:
    import optax

    solver = optax.with_extra_args_support(solver)
    diagonal = hessian_diagonal(objective, start)

    def iterate(state: tuple) -> tuple:
        x, memory, _, iterations = state
        value, gradient = jax.value_and_grad(objective)(x)
        residual = kkt_residual(x, gradient, diagonal, lower == 0)
        slope = jnp.where((x <= lower) & (gradient > 0), 0, gradient)
        update, memory = solver.update(
            slope,
            memory,
            x,
            value=value,
            grad=slope,
            value_fn=lambda y: objective(jnp.maximum(y, lower)),
        )
        moved = jnp.where(residual > tolerance, jnp.maximum(x + update, lower), x)
        return moved, memory, residual, iterations + 1

    x, _, _, iterations = lax.while_loop(
        lambda state: (state[2] > tolerance) & (state[3] < most),
        iterate,
        (start, solver.init(start), jnp.inf, 0),
    )
    return x, iterations


def _jaxopt(
    objective: Callable, start: Array, lower: Array, name: str, most: int
) -> tuple[Array, Array]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # it is no longer maintained
            import jaxopt
    except ImportError:
        raise missing_extra(f"solver={name!r}", "jaxopt") from None

    def finite(x: Array) -> Array:
        value = objective(x)
        return jnp.where(jnp.isfinite(value), value, 1e30)

    options = {"maxiter": most, "tol": 1e-8, "implicit_diff": False, "unroll": False}
    if name == "lbfgsb":
        run = jaxopt.LBFGSB(
            finite, linesearch="backtracking", stop_if_linesearch_fails=True, **options
        )
        x, state = run.run(start, (lower, jnp.full_like(lower, jnp.inf)))
    else:
        run = jaxopt.ProjectedGradient(
            finite, lambda x, _: jnp.maximum(x, lower), acceleration=False, maxls=50, **options
        )
        x, state = run.run(start, None)
    return jnp.maximum(x, lower), state.iter_num
