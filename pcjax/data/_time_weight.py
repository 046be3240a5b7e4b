"""A user's function of time, checked against the visits."""

from collections.abc import Callable

from pcjax._core.arrays import pad
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import Array, namespace
from pcjax.data._visits import Visits


def on_grid(function: Callable, visits: Visits) -> Array:
    """A user's weight at the distinct times, padded as the visits are.

    The function sees neither the padding nor time 0, which carries no visit.
    """
    times = visits._grid[1:]
    values = function(times)
    xp = namespace(values, times)
    values = xp.broadcast_to(xp.asarray(values, float), times.shape)
    finite = xp.isfinite(values)
    sound = require(
        finite,
        lambda: (
            f"The weight function is {values[finite.argmin()]} at time "
            f"{times[finite.argmin()]}. It must be finite at every visit time."
        ),
    )
    values = xp.concatenate([xp.zeros(1), values])
    return nan_unless(sound, pad(values, len(visits._padded._grid), values[-1]))
