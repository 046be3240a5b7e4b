"""Estimating equations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.linalg import inverse
from pcjax._core.tree import Array
from pcjax.solvers._implicit import attach, detached
from pcjax.solvers._solution import Solution


def find_root(
    equations: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 60,
) -> Solution:
    """Solve equations(x) = 0 by Newton's method, with capped steps that halve on an overshoot.

    The Jacobian must be symmetric and definite, as a score's is. The residual is the length of
    the last Newton step, relative to 1 + |x|; the value is the equations' sum of squares.

    >>> import jax.numpy as jnp
    >>> round(float(find_root(lambda x: jnp.exp(x) - 2, jnp.zeros(1)).params[0]), 6)
    0.693147
    """
    start = jnp.asarray(start, float)

    def iterate(state: tuple) -> tuple:
        base, step, best, _, iterations, _ = state
        x = base + step
        jacobian, value = jax.jacfwd(lambda y: (equations(y),) * 2, has_aux=True)(x)
        newton = -inverse(jacobian) @ value
        length = jnp.max(jnp.abs(newton) / (1 + jnp.abs(x)), initial=0)
        better = ((value @ value < best) | (length <= tolerance)) & jnp.isfinite(length)
        return (
            jnp.where(better, x, base),
            jnp.where(better, newton / jnp.maximum(length, 1), step / 2),
            jnp.where(better, value @ value, best),
            jnp.where(better, length, jnp.inf),
            iterations + 1,
            jacobian,
        )

    base, step, value, residual, iterations, jacobian = detached(
        lambda: lax.while_loop(
            lambda state: (state[3] > tolerance) & (state[4] < max_iterations),
            iterate,
            (start, jnp.zeros_like(start), jnp.inf, jnp.inf, 0, jnp.eye(len(start))),
        )
    )
    return Solution(
        params=attach(equations, base + step, jnp.ones(len(start), bool), jacobian),
        value=value,
        residual=residual,
        iterations=iterations,
        converged=residual <= tolerance,
    )
