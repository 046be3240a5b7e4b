"""Resampling subjects, as new weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.staging import over_draws
from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.arrays import sum_by
from pcjax._numerics.batching import batch_width
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.draws import by_kind_of_weights, is_unweighted, multipliers, random_order
from pcjax.inference._frequencies import with_replacement, without_replacement
from pcjax.inference._influence import linearize
from pcjax.inference._variance import checked_clusters, checked_weights


def _width(weights: Array, batch_size: int | None) -> int:
    return batch_size or batch_width(32 * len(weights), 16)


def by_cluster(function: Callable, weights: Array, clusters: Clusters) -> tuple[Callable, Array]:
    """The function in one weight per cluster, and those weights."""
    return lambda w: function(weights * w[clusters.codes]), clusters.present(weights)


def bootstrap(
    function: Callable,
    weights: Array,
    *,
    draws: int = 1000,
    seed: Seed = 0,
    strata: Array | None = None,
    batch_size: int | None = None,
    unweighted: bool | None = None,
    cluster: Array | Clusters | None = None,
) -> PyTree:
    """The function on samples of subjects drawn with replacement (Efron 1979), stacked.

    Args:
        function: Any JAX function of the weights.
        weights: One frequency per subject. A weight of 3 is drawn as three subjects would be.
        draws: The number of samples.
        seed: An integer or a JAX key.
        strata: One label per subject, to resample within groups.
        batch_size: How many samples to vmap at once.
        unweighted: Whether traced weights are all 0 or 1, if you know. It spares compilation.
        cluster: One label per subject, to draw whole clusters. Each must lie in one stratum.

    Returns:
        The function's results, with the samples along a new first axis.

    >>> import jax.numpy as jnp
    >>> bootstrap(lambda w: w.sum(), jnp.ones(5), draws=3).tolist()
    [5.0, 5.0, 5.0]
    """
    weights = checked_weights(weights)
    if strata is not None and np.shape(strata) != weights.shape:
        raise DataError(f"strata needs one label for each of the {len(weights)} weights.")
    if strata is not None and is_concrete(strata):
        strata = np.unique(np.asarray(strata), return_inverse=True)[1]
    if clusters := checked_clusters(cluster, weights):
        within, codes = None, clusters.codes
        if strata is not None:
            within = jnp.zeros(len(codes), int).at[codes].max(jnp.where(weights > 0, strata, 0))
            nested = (within[codes] == strata) | (weights == 0)
            weights = nan_unless(
                require(nested, "A cluster lies in two strata. Leave strata= out."), weights
            )
        options: dict[str, PyTree] = {
            "draws": draws,
            "seed": seed,
            "strata": within,
            "batch_size": batch_size,
        }
        return bootstrap(*by_cluster(function, weights, clusters), unweighted=True, **options)
    unweighted = is_unweighted(weights) if unweighted is None else unweighted
    weights, size = jnp.asarray(weights), len(weights)
    labels = jnp.where(weights > 0, 0 if strata is None else strata, jnp.inf)
    order = jnp.argsort(labels)
    first, end = (jnp.searchsorted(labels[order], labels[order], s) for s in ("left", "right"))

    def one(key: Array) -> PyTree:
        def subjects() -> Array:
            picked = first + (jax.random.uniform(key, (size,))[order] * (end - first)).astype(int)
            return weights * sum_by(order[picked], jnp.ones(size), size)

        def copies() -> Array:
            return with_replacement(key, weights, jnp.zeros_like(first).at[order].set(first))

        return function(by_kind_of_weights(weights, unweighted, subjects, copies))

    return over_draws(one, draws, seed, _width(weights, batch_size))


def subsample(
    function: Callable,
    weights: Array,
    size: Array,
    *,
    draws: int = 1000,
    seed: Seed = 0,
    batch_size: int | None = None,
    cluster: Array | Clusters | None = None,
) -> PyTree:
    """The function on `size` subjects drawn without replacement (Politis and Romano 1994).

    A weight of 3 counts as three subjects, in the draw and in `size`. Unlike the bootstrap,
    this stays valid for estimators that converge at the cube root of n. Given a `cluster` for each
    subject, it draws `size` clusters.

    Args:
        function: Any JAX function of the weights.
        weights: One frequency per subject.
        size: The subjects, or clusters, in a sample.
        draws: The number of samples.
        seed: For the random draws: an integer or a JAX key.
        batch_size: How many samples to vmap at once.
        cluster: One label per subject, if subjects with the same one are not independent.

    Returns:
        The function's results, with the samples along a new first axis.

    >>> import jax.numpy as jnp
    >>> subsample(lambda w: w.sum(), jnp.ones(5), 2, draws=3).tolist()
    [2.0, 2.0, 2.0]
    """
    weights = checked_weights(weights)
    if clusters := checked_clusters(cluster, weights):
        function, weights = by_cluster(function, weights, clusters)
    valid = require(
        (size > 0) & (size <= weights.sum() * (1 + 1e-12)),
        "size must be positive, and at most the sum of the weights.",
        ValueError,
    )
    drawn = subsampled(function, weights, is_unweighted(weights), size, draws, seed, batch_size)
    return nan_unless(valid, drawn)


def subsampled(
    function: Callable,
    weights: Array,
    unweighted: bool | None,
    size: Array,
    draws: int,
    seed: Seed,
    batch_size: int | None,
) -> PyTree:
    """`subsample` without its checks. `unweighted` is as in `bootstrap`."""
    weights = jnp.asarray(weights)

    def one(key: Array) -> PyTree:
        def subjects() -> Array:
            chosen = jnp.zeros_like(weights).at[random_order(key, weights)]
            return weights * chosen.set(1.0 * (jnp.arange(len(weights)) < size))

        def copies() -> Array:
            return without_replacement(key, weights, size)

        return function(by_kind_of_weights(weights, unweighted, subjects, copies))

    return over_draws(one, draws, seed, _width(weights, batch_size))


def multiplier_bootstrap(
    function: Callable,
    weights: Array,
    *,
    draws: int = 1000,
    seed: Seed = 0,
    cluster: Array | Clusters | None = None,
) -> Array:
    r"""Draws of value + $\sum_i e_i u_i$, with u the influence and e standard normal. No refits.

    Lin, Wei and Ying (1993). Subjects with one label in `cluster` share their e.

    Args:
        function: Any JAX function of the weights.
        weights: One frequency per subject.
        draws: The number of samples.
        seed: For the random draws: an integer or a JAX key.
        cluster: One label per subject, if subjects with the same one are not independent.

    Returns:
        The draws, along a new first axis.

    >>> import jax.numpy as jnp
    >>> x = jnp.array([1.0, 3.0])
    >>> multiplier_bootstrap(lambda w: w @ x / w.sum(), jnp.ones(2), draws=4).shape
    (4,)
    """
    weights = checked_weights(weights)
    (value, effects), codes = linearize(function, weights), checked_clusters(cluster, weights)

    def one(key: Array) -> Array:
        return value + jnp.tensordot(multipliers(key, weights, codes), effects, 1)

    return over_draws(one, draws, seed, batch_width(len(weights)))
