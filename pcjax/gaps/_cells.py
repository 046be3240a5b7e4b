"""Cells (a, b] on the gap axis."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import check_count, check_limit
from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import lagged, slot_of, weighted_quantile
from pcjax._numerics.linalg import inverse
from pcjax._numerics.running import running_sum


def checked_cuts(cells: int, cuts: Sequence[float] | None) -> Array | None:
    if cuts is None:
        check_count("cells", cells, "cells", least=2)
        return None
    values = namespace(cuts).asarray(cuts, float)
    message = f"cuts must be positive times in increasing order, not {cuts}."
    require(values.ndim == 1 and len(values) > 0, message, ValueError)
    valid = require((values > lagged(values)) & (values < np.inf), message, ValueError)
    check_limit("cells", len(values), "Give fewer cuts.")
    return nan_unless(valid, values)


def quantile_cuts(grid: Array, events: Array, shares: Array) -> Array:
    """Quantiles of the complete gaps, held fixed under differentiation."""
    return weighted_quantile(*lax.stop_gradient((grid, events)), jnp.asarray(shares))


def upto(grid: Array, jumps: Array, cuts: Array) -> Array:
    """The sum of `jumps` at or before each cut."""
    return running_sum(jumps)[slot_of(grid, cuts)]


def within(grid: Array, jumps: Array, cuts: Array) -> Array:
    """The sum of `jumps` in the cell that each cut ends."""
    sums = upto(grid, jumps, cuts)
    return sums - lagged(sums)


def residual_form(
    survival: Array, variance: Array, difference: Array, slopes: Array, used: Array
) -> Array:
    """u'V^-1 u after projecting out the columns of `slopes`, for V[a, b] = S_a S_b v(min(a, b)).

    All are at the cuts. Dividing by S and differencing leaves independent terms, so V is never
    inverted. This equals the form in cell probabilities with the last cell dropped.
    """
    columns = jnp.column_stack([difference, slopes]) / jnp.where(survival > 0, survival, 1)[:, None]
    spread = jnp.sqrt(jnp.where(used, variance - lagged(variance), 1))
    white = jnp.where(used[:, None], (columns - lagged(columns)) / spread[:, None], 0)
    u, d = white[:, 0], white[:, 1:]
    return jnp.sum((u - d @ inverse(d.T @ d) @ (d.T @ u)) ** 2)
