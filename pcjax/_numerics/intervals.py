"""Rows that end at few times repeat few intervals, so what follows from those is found once."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import sum_by


class Intervals(NamedTuple):
    """(start, end], as places among the times. Without `of_row`, each row has its own."""

    start: Array
    end: Array
    of_row: Array | None = None

    def sums(self, by_row: Array) -> Array:
        return by_row if self.of_row is None else sum_by(self.of_row, by_row, len(self.start))

    def by_row(self, values: Array) -> Array:
        return values if self.of_row is None else values[self.of_row]


def intervals_of(start: Array, end: Array, times: int) -> Intervals:
    """Every interval between so many times, if those are far fewer than the rows."""
    if times**2 > len(start):
        return Intervals(start, end)
    first, last = (jnp.asarray(places, np.int32) for places in np.triu_indices(times))
    with_earlier_start = start * (2 * times - start + 1) // 2
    return Intervals(first, last, with_earlier_start + end - start)
