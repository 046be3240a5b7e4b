"""Moments of the deaths in any range, from two look-ups in a disjoint sparse table.

Differences of running sums would do in exact arithmetic, but lose every digit in a short range far
from 0. Here each range is split at one of its own points, and the moments are about that point.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import pad


class RangeMoments(NamedTuple):
    times: Array
    table: Array  # (level and point, group, power)

    @classmethod
    def of(cls, times: Array, mass: Array, degree: int) -> Self:
        """For sorted `times`, and their `mass` by group, up to the power `degree`."""
        levels = max(len(times) - 1, 1).bit_length()
        size = 1 << levels
        times, mass = pad(times, size + 1, times[-1]), pad(mass.T, size)

        index, powers = jnp.arange(size), np.arange(degree + 1)
        binomial = np.array([[math.comb(n, k) for k in powers] for n in powers])

        def moved(moments: Array, by: Array) -> Array:
            """Moments about a point `by` further away. All the terms have one sign."""
            raised = jnp.stack([by**n for n in range(degree + 1)], -1)
            factors = binomial * raised[:, np.maximum(powers[:, None] - powers, 0)]
            return (factors[:, None] * moments[:, :, None]).sum(-1)

        def double(sums: tuple[Array, Array], half: Array) -> tuple[tuple[Array, Array], Array]:
            """Each point's sums back to its block's start, and on to its end, about that end."""
            # Blocks of `half` points pair up. A right half adds the left's sums, and the reverse.
            (upto, onward), start = sums, index & -half
            right, middle = (index & half > 0)[:, None, None], start | half
            low, high = middle - half, middle + half
            earlier = upto[middle - 1] + moved(upto, times[middle] - times[low])
            later = onward[middle] + moved(onward, times[middle] - times[high])
            doubled = jnp.where(right, earlier, upto), jnp.where(right, onward, later)
            return doubled, jnp.where(right, upto, onward)

        own = mass[..., None] * (powers == 0)
        start = own, moved(own, times[:-1] - times[1:])
        table = lax.scan(double, start, 1 << np.arange(levels))[1]
        return cls(times, jnp.concatenate([own, table.reshape(-1, *own.shape[1:])]))

    def within(self, group: Array, first: Array, end: Array) -> tuple[Array, Array]:
        """A point c of the range first <= k < end, and the sums of mass (u - c)^power over it."""
        size = len(self.times) - 1
        low = jnp.minimum(first, size - 1)
        high = jnp.maximum(end - 1, low)
        # Their highest differing bit is the level at which they lie in the two halves of a block.
        level = 32 - lax.clz(low ^ high)
        shift = jnp.maximum(level - 1, 0)
        left, right = (self.table[level * size + k, group] for k in (low, high))
        sums = left * (first < end)[..., None] + right * (low < high)[..., None]
        return self.times[high >> shift << shift], sums
