"""The sums of squares and products that the reverse mean loss is made of.

The loss (2.2) of Hu, Liu, Zhang and Zhao (2023) is the sum over subjects i, times of death u_k and
visits j of W_ik (dN_ij - x_ijk'a)^2, where x_ijk is the basis at u_k - start less that at
u_k - time. With dN appended to x, the one matrix sum W x x' holds all three terms of that square.
"""

import functools
import math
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

_TILE = 32  # times of death at once
_MOST_BLOCKS, _SMALLEST_BLOCK = 32, 128  # of visits
_HIGHEST_DEGREE = 5  # past it, sums of powers lose too many digits


class _Rows(NamedTuple):
    """Visits of censored subjects, in order of censoring."""

    share: Array  # the weight, over the chance of surviving follow-up
    group: Array
    slot: Array  # the place of its end of follow-up among everyone's
    start: Array
    time: Array
    events: Array


def _terms(features: Callable, death: Array, start: Array, time: Array, count: Array) -> Array:
    """x, with dN appended. A death before the visit gets no weight, but must give a finite x."""
    ends = features(jnp.maximum(jnp.stack([death - start, death - time]), 0))
    rises = ends[0] - ends[1]
    return jnp.concatenate([rises, jnp.broadcast_to(count, rises.shape[:-1])[..., None]], -1)


def _by_group(rows: _Rows, k: int, left: Array, right: Array) -> Array:
    """The sums of share * left right', from arrays by (row, term, feature)."""
    shares = (rows.group == jnp.arange(k)[:, None]) * rows.share
    return jnp.tensordot(shares, jnp.einsum("vdf,vdh->vfh", left, right), 1)


def _by_deaths(features: Callable, deaths: Deaths, mass: Array, rows: _Rows) -> Array:
    """The sum as it is defined, for any features: visits times deaths in work."""
    padding = len(deaths.lives.grid)

    def tiled(by_death: Array, fill: int) -> Array:
        # The end of the basis goes first, so that the padding is last and can be skipped.
        return in_blocks(jnp.roll(by_death, 1, 0), _TILE, fill)

    slots = tiled(jnp.append(deaths.slots, padding + 1), padding)
    slots = jnp.where(slots == padding, -1, slots)  # before everyone's censoring, so open to none
    times, mass = tiled(deaths.times, 0), tiled(mass.T, 0)
    member = 1.0 * (rows.group[:, None] == jnp.arange(mass.shape[-1]))

    def tile(block: tuple[Array, Array, Array]) -> Array:
        death_slots, death_times, death_mass = block
        x = _terms(features, death_times, *(column[:, None] for column in rows[3:]))
        # W_ik but for its divisor S(Y_i), which is in the row's share.
        chances = member @ death_mass.T * (death_slots > rows.slot[:, None])
        return _by_group(rows, mass.shape[-1], x * chances[..., None], x)

    # The first row was censored first, so deaths before it are open to no row.
    return map_where(tile, (slots, times, mass), slots.max(1) > rows.slot[0]).sum(0)


def _by_pieces(basis: ISpline, deaths: Deaths, mass: Array) -> Callable[[_Rows], Array]:
    """The same sum in linear time.

    While neither u - start nor u - time crosses a knot, x is a polynomial in the time of death u.
    So over such a range of deaths, sum W x x' needs only their moments, up to twice the degree.
    """
    # On a clock that ends at 1, high powers neither overflow nor vanish.
    size, unit = len(deaths.times), lax.stop_gradient(deaths.end)
    padding = jnp.append(deaths.slots == len(deaths.lives.grid), True)
    times = jnp.where(padding, deaths.end, jnp.minimum(deaths.times, deaths.end))  # kept sorted
    moments = RangeMoments.of(times / unit, mass, 2 * basis.degree)
    scaled = jax.tree.map(lambda x: x / unit, basis)
    powers = np.arange(basis.degree + 1)

    def over_ranges(rows: _Rows) -> Array:
        ends = jnp.stack([rows.start, rows.time])[..., None]
        # Ranges begin at the first death after censoring, and wherever an end crosses a knot.
        first = jnp.searchsorted(deaths.slots, rows.slot, "right")[:, None]
        crossings = jnp.searchsorted(times, ends + jnp.asarray(basis.knots), "right")
        crossings = jnp.maximum(crossings, first)
        cuts = jnp.sort(jnp.hstack([first, *crossings, jnp.full_like(first, size)]), 1)
        centre, sums = moments.within(rows.group[:, None], cuts[:, :-1], cuts[:, 1:])

        # x's coefficients in powers of u - centre, in the spline's piece that each end is in.
        knots_passed = (crossings[:, :, None] <= cuts[:, :-1, None]).sum(-1)
        at_start, at_time = scaled.taylor(centre - ends / unit, knots_passed)
        count = rows.events[:, None, None] * (powers == 0)  # dN is a constant
        count = jnp.broadcast_to(count, at_start.shape[:-1])
        x = jnp.concatenate([at_start - at_time, count[..., None]], -1)

        # The coefficients of the powers m and n go with the moment of order m + n.
        weighted = sum(sums[..., n : n + len(powers), None] * x[:, :, n, None] for n in powers)
        left, right = (jnp.reshape(y, (len(x), -1, x.shape[-1])) for y in (weighted, x))
        return _by_group(rows, len(mass), left, right)

    return over_ranges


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

    # For a death that was seen, W_ik is 1 at that time and 0 at all others.
    x = _terms(features, lives.grid[slot], visits.start, visits.time, visits.count)
    known = jnp.einsum("gv,vf,vh->gfh", (group == jnp.arange(k)[:, None]) * own, x, x)

    # Only censored subjects need the sum over deaths; putting them first lets blocks be skipped.
    censored = (weight != 0) & ~died
    order = jnp.argsort(jnp.where(censored, slot, len(lives.grid)))
    share = jnp.where(censored, divide(weight, survival[group, slot]), 0)
    rows = _Rows(share, group, slot, visits.start, visits.time, visits.count)
    if isinstance(features, ISpline) and features.degree <= _HIGHEST_DEGREE:
        over_deaths = _by_pieces(features, deaths, mass)
        width = max(math.ceil(len(order) / _MOST_BLOCKS), min(len(order), _SMALLEST_BLOCK))
    else:
        over_deaths = functools.partial(_by_deaths, features, deaths, mass)
        width = 2 * _TILE
    blocks = _Rows(*(in_blocks(column[order], width) for column in rows))
    has_censored = in_blocks(censored[order], width).any(1)
    return known + map_where(over_deaths, blocks, has_censored).sum(0)
