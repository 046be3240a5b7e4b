"""Backtracking."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array, Flag, Scalar

SHORTEST = 1e-12


def rounding(value: Array, x: Array, curvature: Array) -> Array:
    """A bound on an objective's rounding error. Its terms may be large though their sum is not."""
    return 1e-13 * jnp.abs(value) + 1e-14 * jnp.abs(curvature) @ x**2


def falls_enough(change: Array, predicted: Array, noise: Scalar) -> Array:
    """Armijo's rule. Near a minimum the true fall is below the rounding, or `noise`."""
    return jnp.isfinite(change) & (change <= 1e-4 * predicted + noise)


class _Trial(NamedTuple):
    length: Array
    accepted: Array


def backtrack(
    change: Callable[[Array], Array], slope: Array, noise: Scalar, needed: Flag = True
) -> Array:
    """The first of 1, 1/2, 1/4, ... at which `change(length)` falls enough, or else 0.

    Under vmap a finished solve still runs its rounds. Its search is not `needed`, and may be long.
    """

    def halve(trial: _Trial) -> _Trial:
        length = trial.length / 2
        return _Trial(length, falls_enough(change(length), length * slope, noise))

    last = lax.while_loop(
        lambda trial: needed & ~trial.accepted & (trial.length > SHORTEST),
        halve,
        _Trial(jnp.asarray(2.0), jnp.asarray(False)),
    )
    return jnp.where(last.accepted, last.length, 0)
