"""Clusters of subjects, given as one code per subject that is less than the number of subjects."""

import jax.numpy as jnp
import numpy as np

from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import like_rows, sum_by


def cluster_codes(labels: Array) -> Array:
    if is_concrete(labels):
        return np.unique(np.asarray(labels), return_inverse=True)[1]
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1]


def own_clusters(size: int) -> Array:
    r"""Each subject on its own, which turns the variance $\sum w u u'$ into $\sum w^2 u u'$.

    That is all that sampling weights need. Unlike true clusters these take no correction for being
    few. Their codes are unsigned, which marks them in a way that survives padding and tracing.
    """
    return np.arange(size, dtype=np.uint32)


def are_own(cluster: Array | None) -> bool:
    """Whether these codes came from `own_clusters`."""
    return cluster is not None and cluster.dtype == np.uint32


def cluster_sums(values: Array, weights: Array, cluster: Array) -> Array:
    """The weighted sums of the rows of `values`. Codes that no cluster has get zeros."""
    own = like_rows(jnp.asarray(weights), values)
    return sum_by(cluster, jnp.where(own == 0, 0, own * values), len(weights))


def cluster_count(weights: Array, cluster: Array) -> Array:
    if is_concrete(weights, cluster):
        return np.asarray(1.0 * np.count_nonzero(np.bincount(cluster, weights)))
    return jnp.sum(1.0 * (sum_by(cluster, jnp.asarray(weights), len(weights)) > 0))


def cluster_df(weights: Array, cluster: Array | None) -> Array | None:
    """The degrees of freedom of a variance between clusters."""
    return None if cluster is None or are_own(cluster) else cluster_count(weights, cluster) - 1


def inflation(weights: Array, cluster: Array) -> Array:
    """G / (G - 1), as G clusters' sums are taken about their own mean. NaN if G is 1."""
    if are_own(cluster):
        return np.ones(())
    count = cluster_count(weights, cluster)
    return count / jnp.where(count > 1, count - 1, jnp.nan)
