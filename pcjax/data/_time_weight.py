"""A user's function of time, checked against the visits."""

from collections.abc import Callable

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.tree import Array, is_concrete, namespace


def on_grid(function: Callable, grid: Array) -> Array:
    """A user's weight at the distinct times. Time 0 carries no visit, so it is not asked for."""
    values = function(grid[1:])
    xp = namespace(values, grid)
    values = xp.broadcast_to(xp.asarray(values, float), grid[1:].shape)
    if is_concrete(values, grid) and not np.isfinite(values).all():
        bad = np.argmin(np.isfinite(values))
        raise DataError(
            f"The weight function is {values[bad]} at time {grid[1:][bad]}. "
            "It must be finite at every visit time."
        )
    return xp.concatenate([xp.zeros(1), values])
