"""Resampling subjects, as new weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.arrays import as_key, sum_by
from pcjax._core.batching import batch_width, map_batched
from pcjax._core.limits import check_count
from pcjax._core.tree import Array, is_concrete
from pcjax.inference._influence import linearize


def over_draws(function: Callable, draws: int, seed: Array, width: int) -> Any:
    """function(key) for each draw. A draw's key depends on the seed and its index alone."""
    check_count("draws", draws, "draws", least=2)
    key = as_key(seed)
    return map_batched(lambda i: function(jax.random.fold_in(key, i)), jnp.arange(draws), width)


def _width(weights: Array, batch_size: int | None) -> int:
    return batch_size or batch_width(32 * len(weights), 16)


def _reweighted(weights: Array, multiples: Array) -> Array:
    """Multiples of mean 1 applied to frequencies: w copies vary as the root of w, not as w."""
    return jnp.maximum(weights + jnp.sqrt(weights) * (multiples - 1), 0)


def bootstrap(
    function: Callable,
    weights: Array,
    *,
    draws: int = 1000,
    seed: Array = 0,
    strata: Array | None = None,
    batch_size: int | None = None,
) -> Any:
    """The function on samples of subjects drawn with replacement (Efron 1979), stacked.

    Args:
        function: Any JAX function of the weights.
        weights: One per subject. Subjects of weight 0 are never drawn.
        draws: The number of samples.
        seed: An integer or a JAX key.
        strata: One label per subject, to resample within groups.
        batch_size: How many samples to vmap at once.

    >>> import jax.numpy as jnp
    >>> bootstrap(lambda w: w.sum(), jnp.ones(5), draws=3).tolist()
    [5.0, 5.0, 5.0]
    """
    weights = jnp.asarray(weights, float)
    size = len(weights)
    if strata is None:
        strata = jnp.zeros(size)
    elif is_concrete(strata):
        strata = np.unique(np.asarray(strata), return_inverse=True)[1]
    labels = jnp.where(weights > 0, strata, jnp.inf)
    order = jnp.argsort(labels)
    labels = labels[order]
    first, end = (jnp.searchsorted(labels, labels, side) for side in ("left", "right"))

    def one(key: Array) -> Any:
        picked = first + (jax.random.uniform(key, (size,))[order] * (end - first)).astype(int)
        return function(_reweighted(weights, sum_by(order[picked], jnp.ones(size), size)))

    return over_draws(one, draws, seed, _width(weights, batch_size))


def random_order(key: Array, weights: Array) -> Array:
    """The subjects of positive weight in random order, then the others."""
    return jnp.argsort(jnp.where(weights > 0, jax.random.uniform(key, weights.shape), 2))


def subsample(
    function: Callable,
    weights: Array,
    size: Array,
    *,
    draws: int = 1000,
    seed: Array = 0,
    batch_size: int | None = None,
) -> Any:
    """The function on `size` subjects drawn without replacement (Politis and Romano 1994).

    Unlike the bootstrap, this stays valid for estimators that converge at the cube root of n.

    >>> import jax.numpy as jnp
    >>> subsample(lambda w: w.sum(), jnp.ones(5), 2, draws=3).tolist()
    [2.0, 2.0, 2.0]
    """
    weights = jnp.asarray(weights, float)

    def one(key: Array) -> Any:
        chosen = jnp.zeros_like(weights).at[random_order(key, weights)]
        return function(weights * chosen.set(1.0 * (jnp.arange(len(weights)) < size)))

    return over_draws(one, draws, seed, _width(weights, batch_size))


def multipliers(key: Array, weights: Array) -> Array:
    """A Gaussian perturbation of the weights with the variance of sampling."""
    return jnp.sqrt(weights) * jax.random.normal(key, weights.shape)


def multiplier_bootstrap(
    function: Callable, weights: Array, *, draws: int = 1000, seed: Array = 0
) -> Array:
    """Draws of value + sum_i e_i u_i, with u the influence and e standard normal. No refits.

    Lin, Wei and Ying (1993).

    >>> import jax.numpy as jnp
    >>> x = jnp.array([1.0, 3.0])
    >>> multiplier_bootstrap(lambda w: w @ x / w.sum(), jnp.ones(2), draws=4).shape
    (4,)
    """
    weights = jnp.asarray(weights, float)
    value, effects = linearize(function, weights)

    def one(key: Array) -> Array:
        return value + jnp.tensordot(multipliers(key, weights), effects, 1)

    return over_draws(one, draws, seed, batch_width(len(weights)))
