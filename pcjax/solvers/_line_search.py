"""Backtracking."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from pcjax._core.tree import Array

_SHORTEST = 1e-12


def rounding(value: Array, x: Array, curvature: Array) -> Array:
    """A bound on an objective's rounding error. Its terms may be large though their sum is not."""
    return 1e-13 * jnp.abs(value) + 1e-14 * jnp.abs(curvature) @ x**2


def backtrack(change: Callable, slope: Array, noise: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... at which `change(length)` falls enough, or else 0.

    Near a minimum the true fall is below the rounding of the objective, which `noise` allows for.
    """

    def halve(state: tuple) -> tuple:
        length = state[0] / 2
        fall = change(length)
        return length, jnp.isfinite(fall) & (fall <= 1e-4 * length * slope + noise)

    length, accepted = lax.while_loop(
        lambda state: ~state[1] & (state[0] > _SHORTEST), halve, (2.0, False)
    )
    return jnp.where(accepted, length, 0)
