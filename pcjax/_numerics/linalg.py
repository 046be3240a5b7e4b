"""Small linear systems.

These are plain elimination rather than LAPACK: the pivots say which row is redundant, and the
loops compile faster, fuse under vmap and take no threads from a study that runs on every core.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import safe_sqrt


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a diagonal of ones (or zeros), and the factors that do it."""
    size = jnp.abs(lax.stop_gradient(jnp.diagonal(matrix)))
    scale = jnp.where(size > 0, size, 1) ** -0.5
    return matrix * scale[:, None] * scale, scale


def _reduce(table: jax.Array, k: jax.Array) -> tuple[jax.Array, Array]:
    """Clear column k with row k. Also return the pivot."""
    row, own = table[k] / table[k, k], jnp.arange(len(table)) == k
    return jnp.where(own[:, None], row, table - table[:, k, None] * row), table[k, k]


@functools.partial(jax.jit, inline=True)
def eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a definite system for the columns of `right`. Also return the pivots."""
    size = len(matrix)
    if size == 0:
        return right, jnp.zeros(0)

    table, pivots = lax.scan(_reduce, jnp.concatenate([matrix, right], 1), jnp.arange(size))
    return table[:, size:], pivots


@functools.partial(jax.jit, inline=True)
def solve_general(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve any square system for the columns of `right`, with partial pivoting.

    Rows and columns are first brought to one size, so the pivots, which come back second, are
    free of units. A column whose pivot is near 0 follows from the earlier ones.
    """
    size = len(matrix)
    if size == 0:
        return right, jnp.zeros(0)
    index, sizes = jnp.arange(size), jnp.abs(lax.stop_gradient(matrix))
    rows = columns = jnp.ones(size)
    for _ in range(3):  # Ruiz (2001)
        scaled = sizes * rows[:, None] * columns
        rows, columns = (
            factor * jnp.where(top > 0, top, 1) ** -0.5
            for factor, top in ((rows, scaled.max(1)), (columns, scaled.max(0)))
        )

    def step(table: jax.Array, k: jax.Array) -> tuple[jax.Array, Array]:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(table[:, k]), -1))
        table = table[jnp.where(index == k, best, jnp.where(index == best, k, index))]
        return _reduce(table, k)

    table = jnp.concatenate([matrix * columns, right], 1) * rows[:, None]
    table, pivots = lax.scan(step, table, index)
    return table[:, size:] * columns[:, None], pivots


def redundant(matrix: Array, size: Array | None = None) -> Array:
    """Which coordinates of a symmetric matrix lie in a direction along which it is all but 0.

    `size` is the diagonal against which to judge that, by default its own.
    """
    size = jnp.abs(jnp.diagonal(matrix) if size is None else size)
    scale, identity = jnp.where(size > 0, size, 1) ** -0.5, jnp.eye(len(matrix))
    inflation = solve_general(matrix * scale * scale[:, None] + 1e-13 * identity, identity)[0]
    return jnp.abs(jnp.diagonal(inflation)) > 1e9


def inverse(matrix: Array) -> Array:
    """The inverse of a definite matrix. A trace of ridge lets a semidefinite one through."""
    scaled, scale = unit_diagonal(matrix)
    diagonal = jnp.diagonal(scaled)
    ridged = scaled + jnp.diag(jnp.where(diagonal == 0, 1, 1e-13 * diagonal))
    return eliminate(ridged, jnp.eye(len(matrix)))[0] * scale[:, None] * scale


def among(free: Array, matrix: Array) -> Array:
    """The matrix of the `free` coordinates, with the others cut loose as rows of the identity."""
    return jnp.where(free & free[:, None], matrix, jnp.eye(len(matrix)))


@functools.partial(jax.jit, inline=True)
def quadratic_form(vector: Array, covariance: Array, used: Array | None = None) -> Array:
    """vector' covariance^-1 vector over the `used` entries, or NaN if that is singular."""
    if used is not None:
        vector = jnp.where(used, vector, 0)
        covariance = among(used, covariance)
    scaled, scale = unit_diagonal(covariance)
    solved, pivots = eliminate(scaled, (vector * scale)[:, None])
    return jnp.where(pivots.min() > 1e-10, jnp.maximum((vector * scale) @ solved[:, 0], 0), jnp.nan)


@functools.partial(jax.jit, inline=True)
def make_positive(matrix: Array) -> Array:
    """Add to a unit-scaled matrix's diagonal what makes it definite (Gill and Murray 1974)."""
    index = jnp.arange(len(matrix))
    bound = jnp.maximum(jnp.abs(matrix).max(), 1)

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(index > k, rest[k], 0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(rest[k, k]), (column**2).max() / bound), 1e-10)
        return rest - jnp.outer(column, column) / pivot, pivot - rest[k, k]

    return matrix + jnp.diag(lax.scan(step, matrix, index)[1])


def hessian_diagonal(objective: Callable, x: Array) -> Array:
    """One product per coordinate, so that memory stays linear."""
    _, product = jax.linearize(jax.grad(objective), x)
    return lax.map(lambda i: product(jnp.zeros_like(x).at[i].set(1))[i], jnp.arange(len(x)))


def standard_errors(cov: Array) -> Array:
    return safe_sqrt(namespace(cov).diagonal(cov))


def delta_stderr(gradient: Array, cov: Array) -> Array:
    return safe_sqrt(((gradient @ cov) * gradient).sum(-1))
