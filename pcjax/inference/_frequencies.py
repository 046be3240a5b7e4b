"""Drawing from subjects who each stand for several, without listing the copies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.samplers import poisson


class _Drawing(NamedTuple):
    drawn: Array
    pool: Array
    wanted: Array  # how many more
    number: Array


def with_replacement(key: Array, weights: Array, stratum: Array) -> Array:
    """A multinomial sample of each stratum's own total. Strata are numbered below len(weights).

    Poisson counts are multinomial given their sum. So each round draws them for what is still
    wanted, and keeps them unless they overshoot.
    """

    def totals(x: Array) -> Array:
        return sum_by(stratum, x, len(weights))[stratum]

    def draw(state: _Drawing) -> _Drawing:
        counts = poisson(jax.random.fold_in(key, state.number), state.wanted * state.pool)
        counts = jnp.where(totals(counts) > state.wanted, 0, counts)
        wanted = state.wanted - totals(counts)
        return _Drawing(state.drawn + counts, state.pool, wanted, state.number + 1)

    total = totals(weights)
    size = jnp.maximum(jnp.round(total), total > 0)
    start = _Drawing(jnp.zeros_like(weights), divide(weights, total), size, jnp.asarray(0))
    return lax.while_loop(lambda s: (s.wanted > 0).any(), draw, start).drawn * divide(total, size)


def without_replacement(key: Array, weights: Array, size: Array) -> Array:
    """A multivariate hypergeometric sample of `size`.

    Each round thins the pool to about what is still wanted. Too few are all taken, and too many
    become the pool. The fraction of a weight is drawn apart, with the same mean and variance.
    """

    def thin(state: _Drawing) -> _Drawing:
        share = state.wanted / state.pool.sum()
        kept = jax.random.binomial(jax.random.fold_in(key, state.number), state.pool, share)
        taken = jnp.where(kept.sum() > state.wanted, 0, kept)
        pool = jnp.where(kept.sum() > state.wanted, kept, state.pool - kept)
        return _Drawing(state.drawn + taken, pool, state.wanted - taken.sum(), state.number + 1)

    whole, share = jnp.floor(weights), jnp.minimum(size / weights.sum(), 1)
    start = _Drawing(jnp.zeros_like(weights), whole, jnp.round(share * whole.sum()), jnp.asarray(1))
    mean = (weights - whole) * share
    lump = 1 - share + mean
    fractions = lump * (jax.random.uniform(key, weights.shape) * lump < mean)
    return lax.while_loop(lambda state: state.wanted > 0, thin, start).drawn + fractions
