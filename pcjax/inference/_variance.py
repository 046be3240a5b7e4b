"""Variances from influences: the sandwich, over subjects or clusters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.staging import staged
from pcjax._core.errors import DataError, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import Clusters, as_clusters
from pcjax.inference._influence import linearize

# Weights that are shaken this hard move even a median among many ties.
_SHAKES, _SHAKE = 16, 3.0


def checked_weights(weights: Array) -> Array:
    weights = namespace(weights).asarray(weights, float)
    good = (weights >= 0) & (weights < np.inf)
    message = "Weights must be finite and not negative, but one at position {} is not."
    return nan_unless(require(good, lambda: message.format(good.argmin())), weights)


def checked_clusters(labels: Clusters | Array | None, weights: Array) -> Clusters | None:
    if labels is None or isinstance(labels, Clusters):
        return labels
    if np.shape(labels) != np.shape(weights):
        raise DataError(f"cluster needs one label for each of the {len(weights)} weights.")
    return Clusters.of(labels)


def covariance(effects: Array, weights: Array, cluster: Array | Clusters | None = None) -> Array:
    r"""$\sum_i w_i u_i u_i'$ for influences u, each flattened to a vector.

    Given the codes of `data.clusters`, it is over the G clusters' sums, times G / (G - 1).

    Args:
        effects: The influences, with a row per subject.
        weights: One frequency per subject.
        cluster: Each subject's cluster, numbered from 0.

    Returns:
        The matrix.

    >>> import jax.numpy as jnp
    >>> covariance(jnp.array([-0.5, 0.5]), jnp.ones(2)).tolist()
    [[0.5]]
    """
    weights = jnp.asarray(weights, float)
    effects = jnp.where(weights[:, None] == 0, 0, effects.reshape(len(weights), -1))
    if clusters := as_clusters(cluster):
        sums = clusters.sums(effects, weights)
        return sums.T @ sums * clusters.inflation(weights)
    return (effects.T * weights) @ effects


def effective_df(effects: Array, weights: Array, cluster: Array | Clusters | None = None) -> Array:
    """The degrees of freedom of each column's sandwich variance (Satterthwaite 1946).

    They are few when a handful of subjects carry it, and at most one less than the subjects.

    >>> float(effective_df(jnp.array([[-1.0], [1.0], [-1.0], [1.0]]), jnp.ones(4))[0])
    3.0
    """
    effects, weights = lax.stop_gradient((effects, jnp.asarray(weights)))
    if clusters := as_clusters(cluster):
        effects, weights = clusters.sums(effects, weights), clusters.present(weights)
    squares, n = jnp.where(weights[:, None] > 0, effects, 0) ** 2, weights.sum()
    scatter = weights @ divide(squares, weights @ squares) ** 2 - 1 / n
    return jnp.clip(2 / jnp.maximum(scatter, 1e-9), 1, jnp.maximum(n - 1, 1))


def _moves_with(function: Callable, weights: Array, value: Array, needed: Array) -> Array:
    """Which values change under large changes of the weights, and so are not constants."""
    factors = np.exp(_SHAKE * np.random.default_rng(0).normal(size=(_SHAKES, len(weights))))
    shaken, value = lax.stop_gradient((weights * factors, value))

    def tried() -> Array:
        return (jnp.abs(lax.map(function, shaken) - value) > TIE * jnp.abs(value)).any(0)

    return staged(lambda: lax.cond(needed, tried, lambda: jnp.zeros(value.shape, bool)))


def sandwich(
    function: Callable, weights: Array, *, cluster: Array | Clusters | None = None
) -> Array:
    """The sandwich covariance of a function of the weights, through all of its stages.

    Args:
        function: A JAX function from the weights to an array or any pytree.
        weights: One frequency per subject.
        cluster: One label per subject, if subjects with the same one are not independent.

    Returns:
        The covariance matrix of the function's leaves, flattened in order. It is NaN, with a
        warning, for a value that moves only in jumps, such as a median.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> mean_at_24 = lambda w: pcjax.fit_mean(data.with_weights(w), loss="pseudo")(24.0)
    >>> sandwich(mean_at_24, data.weights).shape
    (1, 1)
    """
    codes = checked_clusters(cluster, weights)

    def flat(w: Array) -> Array:
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(function(w))])

    value, effects = linearize(flat, weights)
    cov = covariance(effects, checked_weights(weights), codes)
    flat_here = jnp.diag(cov) == 0
    if is_concrete(flat_here) and not flat_here.any():
        return cov
    jumps = flat_here & _moves_with(flat, weights, value, flat_here.any())
    if is_concrete(jumps) and jumps.any():
        warn(
            f"The values at positions {np.flatnonzero(jumps).tolist()} move only in jumps, as a "
            "median does, so derivatives give them no variance, and theirs is NaN. Take it from "
            "pcjax.inference.bootstrap."
        )
    return jnp.where(jumps | jumps[:, None], jnp.nan, cov)
