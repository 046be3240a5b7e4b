"""Random weights for resampling."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.clusters import Clusters


def is_unweighted(weights: Array) -> bool | None:
    """Whether all weights are 0 or 1, or None if they are traced."""
    return bool(np.isin(weights, (0, 1)).all()) if is_concrete(weights) else None


def by_kind_of_weights(
    weights: Array,
    unweighted: bool | None,
    plain: Callable[[], Array],
    general: Callable[[], Array],
) -> Array:
    """Drawing from frequencies is slower, and is not even compiled where it is not needed."""
    if unweighted is None:
        return lax.cond(((weights == 0) | (weights == 1)).all(), plain, general)
    return plain() if unweighted else general()


def random_order(key: Array, weights: Array) -> Array:
    """The subjects of positive weight in random order, then the others."""
    return jnp.argsort(jnp.where(weights > 0, jax.random.uniform(key, weights.shape), 2))


def multipliers(key: Array, weights: Array, cluster: Clusters | None = None) -> Array:
    """A Gaussian perturbation of the weights with the variance of sampling."""
    noise = jax.random.normal(key, weights.shape)
    if cluster is None:
        return jnp.sqrt(weights) * noise
    return weights * noise[cluster.codes] * jnp.sqrt(cluster.inflation(weights))
