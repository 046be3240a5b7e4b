"""The sums of squares and products that the reverse mean loss is made of."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._core.arrays import divide, sum_by
from pcjax._core.batching import in_blocks, map_where
from pcjax._core.tree import Array
from pcjax.data import Visits
from pcjax.reverse._deaths import Deaths
from pcjax.solvers import Solution
from pcjax.solvers._qp import solve_qp


def moments(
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
    multiplies each group's terms at each time of death.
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


def least_squares(products: Array, size: int) -> Solution:
    """The non-negative coefficients of the first `size` features, from one group's moments."""
    return solve_qp(products[:size, :size], products[:size, -1])
