"""Coefficients that run to infinity."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.errors import DataError
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.linalg import inverse


def unbounded(scaled: Array, with_events: Array, coef: Array) -> Array:
    """Which coefficients of a log-linear rate are running to infinity.

    That takes a direction in which the rows `with_events` (their weights) do not vary, and along
    which the fit has gone far.

    >>> unbounded(jnp.array([[-1.0], [1.0]]), jnp.array([0.0, 1.0]), jnp.array([20.0])).tolist()
    [True]
    """
    scaled, with_events, coef = lax.stop_gradient((scaled, with_events / with_events.sum(), coef))
    centred = scaled - with_events @ scaled
    information = (centred.T * with_events) @ centred
    drift = 1e-10 * inverse(information + 1e-10 * jnp.eye(len(coef))) @ coef
    return (jnp.abs(centred @ drift).max() > 6) & (jnp.abs(drift) > 0.1 * jnp.abs(drift).max())


def check_bounded(flags: Array, names: Sequence[str], events: str = "events") -> None:
    """Raise for the coefficients that `unbounded` has flagged, by name, unless they are traced.

    >>> check_bounded(np.array([False]), ["x"])
    """
    if is_concrete(flags) and np.any(flags):
        raise DataError(
            f"The coefficient of {[name for name, flag in zip(names, flags) if flag]} runs to "
            f"infinity, as it does when one level has no {events}, so it has no standard error. "
            "Merge that level with another, or remove the term."
        )
