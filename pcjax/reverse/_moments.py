"""The sums of squares and products that the reverse mean loss is made of."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._core.arrays import divide, sum_by
from pcjax._core.batching import in_blocks, map_where
from pcjax._core.types import Array
from pcjax.data import Visits
from pcjax.reverse._deaths import Deaths


def reverse_moments(
    features: Callable,
    visits: Visits,
    deaths: Deaths,
    weights: Array,
    codes: Array,
    death_weights: Array,
    tilt: Array | None = None,
) -> Array:
    """By group, sum_i w_i sum_k W_ik sum_j x x', with x = (differences of `features`, dN).

    `death_weights` has one row per group: the weights behind its Kaplan-Meier estimate. `tilt`
    multiplies each group's terms at each time of death. They make up the loss (2.2) of Hu, Liu,
    Zhang and Zhao (2023).

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> (deaths, basis), w = Deaths.of(data, None, "drop"), data.pad(data.weights)
    >>> inputs = basis, data.visits.padded, deaths, w, 0 * w.astype(int), w[None]
    >>> jax.eval_shape(reverse_moments, *inputs).shape
    (1, 7, 7)
    """
    k, lives, times = len(death_weights), deaths.lives, deaths.times
    mass, survival = jax.vmap(deaths.distribution)(death_weights)
    group, slot = codes[visits.subject], lives.slot[visits.subject]
    weight, died = weights[visits.subject] * visits.mask, lives.event[visits.subject] > 0
    own = weight * died
    if tilt is not None:
        mass, own = mass * tilt, own * tilt[group, jnp.searchsorted(deaths.slots, slot)]

    def terms(death: Array, start: Array, time: Array, count: Array) -> Array:
        rises = features(jnp.maximum(death - start, 0)) - features(jnp.maximum(death - time, 0))
        return jnp.concatenate([rises, jnp.broadcast_to(count, rises.shape[:-1])[..., None]], -1)

    x = terms(lives.grid[slot], visits.start, visits.time, visits.count)
    known = jnp.einsum("gv,vf,vh->gfh", (group == jnp.arange(k)[:, None]) * own, x, x)

    def spread(block: tuple) -> Array:
        share, group, slot, *row = block
        x = terms(times, *(column[:, None] for column in row))
        chances = mass[group] * deaths.after(slot)
        products = jnp.einsum("vdf,vdh->vfh", x * chances[..., None], x)
        return sum_by(group, products * share[:, None, None], k)

    # Only censored subjects need the sum over deaths; putting them first lets blocks be skipped.
    censored = (weight != 0) & ~died
    order = jnp.argsort(~censored)
    share = jnp.where(censored, divide(weight, survival[group, slot]), 0)
    width = min(max(8192 // len(times), 4), 32)
    rows = share, group, slot, visits.start, visits.time, visits.count
    blocks = tuple(in_blocks(column[order], width) for column in rows)
    return known + map_where(spread, blocks, in_blocks(censored[order], width).any(1)).sum(0)
