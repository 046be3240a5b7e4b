"""Quadratic programmes with lower bounds, by block principal pivoting (Judice and Pires 1994)."""

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide
from pcjax._core.linalg import eliminate, unit_diagonal
from pcjax._core.tree import Array
from pcjax.solvers._implicit import attach
from pcjax.solvers._solution import Solution

_PATIENCE = 3


def bounded_step(
    hessian: Array, gradient: Array, lower: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Minimise g'd + d'Hd / 2 over d >= lower, for a definite H of unit scale.

    `held` guesses which bounds are active. Returns d, the active bounds and the number of solves.
    """
    size = len(gradient)
    index = jnp.arange(size)
    slack = 1e-13 * jnp.abs(gradient).max()

    def pivot(state: tuple) -> tuple:
        _, held, _, fewest, patience, solves = state
        fixed = jnp.where(held, lower, 0)
        system = jnp.where(held[:, None] | held, jnp.eye(size), hessian)
        right = jnp.where(held, 0, -gradient - (hessian * fixed).sum(1))
        step = fixed + eliminate(system, right[:, None])[0][:, 0]
        wrong = jnp.where(held, gradient + (hessian * step).sum(1) < -slack, step < lower)
        count = wrong.sum()
        patience = jnp.where(count < fewest, _PATIENCE, patience - 1)
        # Swapping every wrong index can cycle; swapping the last one alone cannot.
        swap = wrong & ((patience > 0) | (index == jnp.where(wrong, index, -1).max()))
        return step, held ^ swap, count, jnp.minimum(count, fewest), patience, solves + 1

    step, held, *_, solves = lax.while_loop(
        lambda state: (state[2] > 0) & (state[5] < 20 + 10 * size),
        pivot,
        (jnp.zeros(size), held, 1, size + 1, _PATIENCE, 0),
    )
    return jnp.maximum(step, lower), held, solves


@jax.jit
def _solve(matrix: Array, vector: Array) -> Solution:
    scaled, scale = unit_diagonal(lax.stop_gradient(matrix))
    right = lax.stop_gradient(vector) * scale
    zero = jnp.zeros_like(right)
    x, _, solves = bounded_step(scaled + 1e-13 * jnp.eye(len(right)), -right, zero, right <= 0)
    residual = divide(jnp.abs(jnp.minimum(x, scaled @ x - right)).max(), jnp.abs(right).max())
    params = attach(lambda a: matrix @ a - vector, x * scale, x > 0, lax.stop_gradient(matrix))
    return Solution(
        params=params,
        value=params @ matrix @ params - 2 * vector @ params,
        residual=residual,
        iterations=solves,
        converged=residual < 1e-8,
    )


def nonnegative_qp(matrix: Array, vector: Array) -> Solution:
    """Minimise a'Ha - 2b'a over a >= 0 exactly, for a positive semidefinite H.

    >>> nonnegative_qp([[2.0, 0.0], [0.0, 1.0]], [1.0, -1.0]).params.round(9).tolist()
    [0.5, 0.0]
    """
    return _solve(jnp.asarray(matrix, float), jnp.asarray(vector, float))
