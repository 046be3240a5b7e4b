"""Quadratic programmes with bounds, by block principal pivoting (Judice and Pires 1994)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import eliminate, unit_diagonal
from pcjax.solvers._implicit import attach
from pcjax.solvers._solution import Solution

_PATIENCE = 3


class _Pivoting(NamedTuple):
    step: Array
    side: Array
    wrong: Array  # how many conditions the step breaks
    fewest: Array
    patience: Array
    solves: Array


def bounded_step(
    hessian: Array, gradient: Array, lower: Array, upper: Array, side: Array
) -> tuple[Array, Array, Array]:
    """Minimise g'd + d'Hd / 2 over lower <= d <= upper, for a definite H of unit scale.

    `side` guesses the active bounds: -1 for the lower, 1 for the upper and 0 for none. Returns d,
    the active bounds and the number of solves.
    """
    size = len(gradient)
    index = jnp.arange(size)
    slack = 1e-13 * jnp.abs(gradient).max()

    def pivot(state: _Pivoting) -> _Pivoting:
        side, held = state.side, state.side != 0
        fixed = jnp.where(held, jnp.where(side < 0, lower, upper), 0)
        system = jnp.where(held[:, None] | held, jnp.eye(size), hessian)
        right = jnp.where(held, 0, -gradient - (hessian * fixed).sum(1))
        step = fixed + eliminate(system, right[:, None])[0][:, 0]
        pulled = side * (gradient + (hessian * step).sum(1)) > slack
        wrong = jnp.where(held, pulled, (step < lower) | (step > upper))
        count = wrong.sum()
        patience = jnp.where(count < state.fewest, _PATIENCE, state.patience - 1)
        # Swapping every wrong index can cycle; swapping the last one alone cannot.
        swap = wrong & ((patience > 0) | (index == jnp.where(wrong, index, -1).max()))
        side = jnp.where(swap, jnp.where(held, 0, jnp.where(step < lower, -1, 1)), side)
        fewest = jnp.minimum(count, state.fewest)
        return _Pivoting(step, side, count, fewest, patience, state.solves + 1)

    last = lax.while_loop(
        lambda state: (state.wrong > 0) & (state.solves < 20 + 10 * size),
        pivot,
        _Pivoting(jnp.zeros(size), side, *map(jnp.asarray, (1, size + 1, _PATIENCE, 0))),
    )
    return jnp.clip(last.step, lower, upper), last.side, last.solves


@kernel()
def _solve(matrix: Array, vector: Array) -> Solution:
    matrix = (matrix + matrix.T) / 2  # all that a'Ha depends on
    scaled, scale = unit_diagonal(lax.stop_gradient(matrix))
    right = lax.stop_gradient(vector) * scale
    zero, ridged = jnp.zeros_like(right), scaled + 1e-13 * jnp.eye(len(right))
    x, _, solves = bounded_step(ridged, -right, zero, zero + jnp.inf, -1 * (right <= 0))
    residual = divide(jnp.abs(jnp.minimum(x, scaled @ x - right)).max(), jnp.abs(right).max())
    params = attach(lambda a: matrix @ a - vector, x * scale, x > 0, lax.stop_gradient(matrix))
    value = params @ matrix @ params - 2 * vector @ params
    return Solution.stopped(params, value, residual, solves, 1e-8, 20 + 10 * len(right))


def nonnegative_qp(matrix: Array, vector: Array) -> Solution:
    """Minimise $a'Ha - 2b'a$ over a >= 0 exactly, for a positive semidefinite H.

    Args:
        matrix: H.
        vector: b.

    Returns:
        A `Solution`.

    >>> nonnegative_qp([[2.0, 0.0], [0.0, 1.0]], [1.0, -1.0]).params.round(9).tolist()
    [0.5, 0.0]
    """
    return _solve(jnp.asarray(matrix, float), jnp.asarray(vector, float)).checked()
