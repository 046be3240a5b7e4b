"""Shuffling the arms within strata, for many shuffles at once and without a sort."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.types import Array


def _uniforms(seed: Array, index: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014). JAX's generator would cost more than the test."""
    x = seed + (index.astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return ((x ^ (x >> 31)) >> 11).astype(jnp.int64) * 2.0**-53


def shuffled(
    key: Array, draws: Array, arms: Array, stratum: Array, used: Array, strata: int
) -> Array:
    """The indicators `arms`, (units, arms), for each of the numbered `draws`: (units, arms, draws).

    Each unit in turn takes a label from its stratum's urn, without replacement.
    """
    seed, size = jax.random.bits(key, dtype=jnp.uint64), arms.shape[1]
    member = (stratum[:, None] == jnp.arange(strata)) & used[:, None]
    left = (jnp.cumsum(member[::-1], 0)[::-1] * member).sum(1)
    upto = jnp.cumsum(1.0 * member.T @ arms, 1)  # the labels in the urn, up to each arm

    def draw(urns: jax.Array, unit: Array) -> tuple[jax.Array, Array]:
        own = jnp.asarray(stratum)[unit] if strata > 1 else 0
        place = _uniforms(seed, (unit << 32) + draws) * left[unit]
        within = 1.0 * ((place < urns[own]) & (left[unit] > 0))
        return urns.at[own].add(-within), within

    urns = jnp.broadcast_to(upto[..., None], (strata, size, len(draws)))
    within = lax.scan(draw, urns, jnp.arange(len(arms)))[1]
    return within if size == 1 else jnp.diff(within, axis=1, prepend=0)
