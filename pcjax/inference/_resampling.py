"""Resampling subjects, as new weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.arrays import as_key, sum_by
from pcjax._core.batching import batch_width, map_batched
from pcjax._core.compiling import staged
from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import check_count
from pcjax._core.tree import Array, is_concrete
from pcjax.inference._frequencies import with_replacement, without_replacement
from pcjax.inference._influence import checked_weights, linearize


def over_draws(function: Callable, draws: int, seed: Array, width: int) -> Any:
    """function(key) for each draw. A draw's key depends on the seed and its index alone."""
    check_count("draws", draws, "draws", least=2)
    key = as_key(seed)

    def draw(index: Array) -> Any:
        return function(jax.random.fold_in(key, index))

    return staged(lambda: map_batched(draw, jnp.arange(draws), width))


def _width(weights: Array, batch_size: int | None) -> int:
    return batch_size or batch_width(32 * len(weights), 16)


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
        weights: One frequency per subject. A weight of 3 is drawn as three subjects would be.
        draws: The number of samples.
        seed: An integer or a JAX key.
        strata: One label per subject, to resample within groups.
        batch_size: How many samples to vmap at once.

    >>> import jax.numpy as jnp
    >>> bootstrap(lambda w: w.sum(), jnp.ones(5), draws=3).tolist()
    [5.0, 5.0, 5.0]
    """
    weights = checked_weights(weights)
    if strata is not None and np.shape(strata) != weights.shape:
        raise DataError(f"strata needs one label for each of the {len(weights)} weights.")
    if strata is not None and is_concrete(strata):
        strata = np.unique(np.asarray(strata), return_inverse=True)[1]
    return bootstrapped(function, weights, is_unweighted(weights), draws, seed, strata, batch_size)


def bootstrapped(
    function: Callable,
    weights: Array,
    unweighted: bool | None,
    draws: int,
    seed: Array,
    strata: Array | None,
    batch_size: int | None,
) -> Any:
    """`bootstrap` for a compiled kernel, whose caller has seen whether the weights are all 1."""
    weights, size = jnp.asarray(weights), len(weights)
    labels = jnp.where(weights > 0, 0 if strata is None else strata, jnp.inf)
    order = jnp.argsort(labels)
    first, end = (jnp.searchsorted(labels[order], labels[order], s) for s in ("left", "right"))

    def one(key: Array) -> Any:
        def subjects() -> Array:
            picked = first + (jax.random.uniform(key, (size,))[order] * (end - first)).astype(int)
            return weights * sum_by(order[picked], jnp.ones(size), size)

        def copies() -> Array:
            return with_replacement(key, weights, jnp.zeros_like(first).at[order].set(first))

        return function(by_kind_of_weights(weights, unweighted, subjects, copies))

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

    A weight of 3 counts as three subjects, in the draw and in `size`. Unlike the bootstrap,
    this stays valid for estimators that converge at the cube root of n.

    >>> import jax.numpy as jnp
    >>> subsample(lambda w: w.sum(), jnp.ones(5), 2, draws=3).tolist()
    [2.0, 2.0, 2.0]
    """
    weights = checked_weights(weights)
    sound = require(
        (size > 0) & (size <= weights.sum() * (1 + 1e-12)),
        "size must be positive, and at most the sum of the weights.",
        ValueError,
    )
    drawn = subsampled(function, weights, is_unweighted(weights), size, draws, seed, batch_size)
    return nan_unless(sound, drawn)


def subsampled(
    function: Callable,
    weights: Array,
    unweighted: bool | None,
    size: Array,
    draws: int,
    seed: Array,
    batch_size: int | None,
) -> Any:
    """`subsample` for a compiled kernel, as `bootstrapped` is."""
    weights = jnp.asarray(weights)

    def one(key: Array) -> Any:
        def subjects() -> Array:
            chosen = jnp.zeros_like(weights).at[random_order(key, weights)]
            return weights * chosen.set(1.0 * (jnp.arange(len(weights)) < size))

        def copies() -> Array:
            return without_replacement(key, weights, size)

        return function(by_kind_of_weights(weights, unweighted, subjects, copies))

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
    weights = checked_weights(weights)
    value, effects = linearize(function, weights)

    def one(key: Array) -> Array:
        return value + jnp.tensordot(multipliers(key, weights), effects, 1)

    return over_draws(one, draws, seed, batch_width(len(weights)))
