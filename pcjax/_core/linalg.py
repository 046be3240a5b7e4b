"""Small symmetric systems.

These are plain elimination rather than LAPACK: the pivots say which row is redundant, and the
loops compile faster, fuse under vmap and take no threads from a study that runs on every core.
"""

import jax.numpy as jnp
from jax import lax

from pcjax._core.tree import Array


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a diagonal of ones (or zeros), and the factors that do it."""
    size = jnp.abs(lax.stop_gradient(jnp.diagonal(matrix)))
    scale = jnp.where(size > 0, size, 1) ** -0.5
    return matrix * scale[:, None] * scale, scale


def eliminate(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a definite system for the columns of `right`. Also return the pivots."""
    size = len(matrix)
    if size == 0:
        return right, jnp.zeros(0)

    def step(table: Array, k: Array) -> tuple[Array, Array]:
        row = table[k] / table[k, k]
        reduced = jnp.where((jnp.arange(size) == k)[:, None], row, table - table[:, k, None] * row)
        return reduced, table[k, k]

    table, pivots = lax.scan(step, jnp.concatenate([matrix, right], 1), jnp.arange(size))
    return table[:, size:], pivots


def inverse(matrix: Array) -> Array:
    """The inverse of a definite matrix. A trace of ridge lets a semidefinite one through."""
    scaled, scale = unit_diagonal(matrix)
    diagonal = jnp.diagonal(scaled)
    ridged = scaled + jnp.diag(jnp.where(diagonal == 0, 1, 1e-13 * diagonal))
    return eliminate(ridged, jnp.eye(len(matrix)))[0] * scale[:, None] * scale


def quadratic_form(vector: Array, covariance: Array, used: Array | None = None) -> Array:
    """vector' covariance^-1 vector over the `used` entries, or NaN if that is singular."""
    if used is not None:
        vector = jnp.where(used, vector, 0)
        covariance = jnp.where(used & used[:, None], covariance, jnp.eye(len(vector)))
    scaled, scale = unit_diagonal(covariance)
    solved, pivots = eliminate(scaled, (vector * scale)[:, None])
    return jnp.where(pivots.min() > 1e-10, jnp.maximum((vector * scale) @ solved[:, 0], 0), jnp.nan)


def make_positive(matrix: Array) -> Array:
    """Add to a unit-scaled matrix's diagonal what makes it definite (Gill and Murray 1974)."""
    index = jnp.arange(len(matrix))
    bound = jnp.maximum(jnp.abs(matrix).max(), 1)

    def step(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(index > k, rest[k], 0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(rest[k, k]), (column**2).max() / bound), 1e-10)
        return rest - jnp.outer(column, column) / pivot, pivot - rest[k, k]

    return matrix + jnp.diag(lax.scan(step, matrix, index)[1])
