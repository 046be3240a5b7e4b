"""A user's function as a visit scheme."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax.designs._schedules import Schedule, VisitScheme, require

Scheme: TypeAlias = VisitScheme | Callable[[Array, int], Array | tuple[Array, ...]]


class _OwnVisits(VisitScheme):
    may_tie = True

    def __init__(self, function: Scheme) -> None:
        self.function = function

    def draw(self, key: Array, n: int) -> Schedule:
        drawn = self.function(key, n)
        times, mask, followup = (*(drawn if isinstance(drawn, tuple) else [drawn]), None, None)[:3]
        times = jnp.asarray(times, float)
        require(
            times.ndim == 1 and len(times) != n or times.ndim == 2 and len(times) == n,
            f"A visit scheme must return times of shape ({n}, visits), not {times.shape}.",
        )
        times = jnp.broadcast_to(times, (n, times.shape[-1]))
        mask = jnp.broadcast_to(jnp.asarray(True if mask is None else mask, bool), times.shape)
        valid = (~mask | (times >= 0) & (times < jnp.inf)).all()
        times = jnp.sort(jnp.where(mask, times, 0), axis=1)
        ends = times[:, -1] if followup is None else jnp.broadcast_to(1.0 * followup, (n,))
        valid &= (ends >= times[:, -1]).all()
        require(valid, "A scheme's times must be finite, not negative, and within follow-up.")
        return Schedule(jnp.where(times > 0, times, times.max()).T, times.T > 0, ends, ~valid)


def as_scheme(scheme: Scheme) -> VisitScheme:
    require(callable(scheme), "visits must be a scheme such as GridVisits, or a function (key, n).")
    return scheme if isinstance(scheme, VisitScheme) else _OwnVisits(scheme)
