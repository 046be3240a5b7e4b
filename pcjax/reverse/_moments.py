"""The sums of squares and products that the reverse mean loss is made of."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.batching import in_blocks, map_where
from pcjax.basis import ISpline
from pcjax.data import Visits
from pcjax.reverse._deaths import Deaths
from pcjax.reverse._ranges import RangeMoments

_TILE = 32
_HIGHEST_DEGREE = 5  # past it, sums of powers lose too many digits


class _Rows(NamedTuple):
    """Visits of censored subjects, in order of censoring."""

    share: Array  # the weight, over the chance of surviving follow-up
    group: Array
    slot: Array
    start: Array
    time: Array
    events: Array


def _terms(features: Callable, death: Array, start: Array, time: Array, count: Array) -> Array:
    ends = features(jnp.maximum(jnp.stack([death - start, death - time]), 0))
    rises = ends[0] - ends[1]
    return jnp.concatenate([rises, jnp.broadcast_to(count, rises.shape[:-1])[..., None]], -1)


def _by_group(rows: _Rows, k: int, left: Array, right: Array) -> Array:
    """The sums of share * left right', from arrays by (row, term, feature)."""
    shares = (rows.group == jnp.arange(k)[:, None]) * rows.share
    return jnp.tensordot(shares, jnp.einsum("vdf,vdh->vfh", left, right), 1)


def _by_deaths(features: Callable, deaths: Deaths, mass: Array, rows: _Rows) -> Array:
    """The sum as it is defined, for any features: visits times deaths in work."""
    last = len(deaths.lives.grid)
    # The end of the basis goes first, so that the padding can be skipped.
    slots, times, mass = (
        in_blocks(jnp.roll(x, 1, 0), _TILE, fill)
        for x, fill in ((jnp.append(deaths.slots, last + 1), last), (deaths.times, 0), (mass.T, 0))
    )
    slots = jnp.where(slots == last, -1, slots)
    member = 1.0 * (rows.group[:, None] == jnp.arange(mass.shape[-1]))

    def tile(block: tuple[Array, Array, Array]) -> Array:
        x = _terms(features, block[1], *(column[:, None] for column in rows[3:]))
        chances = member @ block[2].T * (block[0] > rows.slot[:, None])
        return _by_group(rows, mass.shape[-1], x * chances[..., None], x)

    return map_where(tile, (slots, times, mass), slots.max(1) > rows.slot[0]).sum(0)


def _by_pieces(basis: ISpline, deaths: Deaths, mass: Array) -> Callable[[_Rows], Array]:
    """The same sum in linear time. Between knots, x is a polynomial in the time of death."""
    size, unit = len(deaths.times), lax.stop_gradient(deaths.end)
    padding = jnp.append(deaths.slots == len(deaths.lives.grid), True)
    times = jnp.where(padding, deaths.end, jnp.minimum(deaths.times, deaths.end))
    moments = RangeMoments.of(times / unit, mass, 2 * basis.degree)
    scaled = jax.tree.map(lambda x: x / unit, basis)
    powers = np.arange(basis.degree + 1)

    def spread(rows: _Rows) -> Array:
        ends = jnp.stack([rows.start, rows.time])[..., None]
        first = jnp.searchsorted(deaths.slots, rows.slot, "right")[:, None]
        crossings = jnp.maximum(
            jnp.searchsorted(times, ends + jnp.asarray(basis.knots), "right"), first
        )
        cuts = jnp.sort(jnp.hstack([first, *crossings, jnp.full_like(first, size)]), 1)
        centre, sums = moments.within(rows.group[:, None], cuts[:, :-1], cuts[:, 1:])
        pieces = (crossings[:, :, None] <= cuts[:, :-1, None]).sum(-1)
        earlier, later = scaled.taylor(centre - ends / unit, pieces)
        count = jnp.broadcast_to(rows.events[:, None, None] * (powers == 0), earlier.shape[:-1])
        x = jnp.concatenate([earlier - later, count[..., None]], -1)
        weighted = sum(sums[..., n : n + len(powers), None] * x[:, :, n, None] for n in powers)
        left, right = (jnp.reshape(y, (len(x), -1, x.shape[-1])) for y in (weighted, x))
        return _by_group(rows, len(mass), left, right)

    return spread


def reverse_moments(
    features: Callable,
    visits: Visits,
    deaths: Deaths,
    weights: Array,
    codes: Array,
    death_weights: Array,
    tilt: Array | None = None,
) -> Array:
    r"""By group, $\sum_i w_i \sum_k W_{ik} \sum_j x x'$, with x = (differences of `features`, dN).

    `death_weights` has one row per group: the weights behind its Kaplan-Meier estimate. `tilt`
    multiplies each group's terms at each time of death. They make up the loss (2.2) of Hu, Liu,
    Zhang and Zhao (2023). The time is linear in the visits if the features are an `ISpline`.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> (deaths, basis), w = Deaths.of(data, None, "drop"), data.pad(data.weights)
    >>> inputs = basis, data.visits.padded, deaths, w, 0 * w.astype(int), w[None]
    >>> jax.eval_shape(reverse_moments, *inputs).shape
    (1, 7, 7)
    """
    k, lives = len(death_weights), deaths.lives
    mass, survival = jax.vmap(deaths.distribution)(death_weights)
    group, slot = codes[visits.subject], lives.slot[visits.subject]
    weight, died = weights[visits.subject] * visits.mask, lives.event[visits.subject] > 0
    own = weight * died
    if tilt is not None:
        tilt = jnp.asarray(tilt)
        mass, own = mass * tilt, own * tilt[group, jnp.searchsorted(deaths.slots, slot)]

    x = _terms(features, lives.grid[slot], visits.start, visits.time, visits.count)
    known = jnp.einsum("gv,vf,vh->gfh", (group == jnp.arange(k)[:, None]) * own, x, x)

    # Only censored subjects need the sum over deaths; putting them first lets blocks be skipped.
    censored = (weight != 0) & ~died
    order = jnp.argsort(jnp.where(censored, slot, len(lives.grid)))
    share = jnp.where(censored, divide(weight, survival[group, slot]), 0)
    rows = _Rows(share, group, slot, visits.start, visits.time, visits.count)
    if isinstance(features, ISpline) and features.degree <= _HIGHEST_DEGREE:
        spread = _by_pieces(features, deaths, mass)
        width = max(-(-len(order) // 32), min(len(order), 128))
    else:
        spread = functools.partial(_by_deaths, features, deaths, mass)
        width = 2 * _TILE
    blocks = _Rows(*(in_blocks(column[order], width) for column in rows))
    return known + map_where(spread, blocks, in_blocks(censored[order], width).any(1)).sum(0)
