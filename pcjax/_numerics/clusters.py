"""Clusters: the sets of subjects whose influences are added up before they are squared."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from pcjax._core.tree import Tree, is_concrete, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import like_rows, pad, sum_by


def cluster_codes(labels: Array) -> Array:
    if is_concrete(labels):
        return np.unique(np.asarray(labels), return_inverse=True)[1]
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1]


class Clusters(Tree):
    r"""`codes` has each subject's cluster, as a number less than that of the subjects.

    For sampling weights each subject is its own, which turns the variance $\sum w u u'$ into
    $\sum w^2 u u'$. Unlike true clusters, these take no correction for being few.
    """

    codes: Array
    for_sampling_weights: bool = static(False)

    @classmethod
    def of(cls, labels: Array) -> Self:
        return cls(codes=cluster_codes(labels))

    def sums(self, values: Array, weights: Array) -> Array:
        """The weighted sums of the rows of `values`. Codes that no cluster has get zeros."""
        own = like_rows(jnp.asarray(weights), values)
        return sum_by(self.codes, jnp.where(own == 0, 0, own * values), len(weights))

    def present(self, weights: Array) -> Array:
        """1 for each code that a subject with some weight has, and 0 for the rest."""
        return 1.0 * (sum_by(self.codes, jnp.asarray(weights), len(weights)) > 0)

    def count(self, weights: Array) -> Array:
        if is_concrete(weights, self):
            return np.asarray(1.0 * np.count_nonzero(np.bincount(self.codes, weights)))
        return self.present(weights).sum()

    def lie_within(self, labels: Array, weights: Array) -> Array:
        """Whether all the subjects of each have the same one of these codes."""
        crossed = Clusters.of(self.codes * 1.0 * len(weights) + labels)
        return crossed.count(weights) == self.count(weights)

    def inflation(self, weights: Array) -> Array:
        """G / (G - 1), as G clusters' sums are taken about their own mean. NaN if G is 1."""
        if self.for_sampling_weights:
            return np.ones(())
        count = self.count(weights)
        return count / jnp.where(count > 1, count - 1, jnp.nan)

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        return np.asarray(self.codes, dtype)


def as_clusters(codes: Clusters | Array | None) -> Clusters | None:
    """For the public functions, which also take bare codes."""
    return codes if codes is None or isinstance(codes, Clusters) else Clusters(codes=codes)


def are_clustered(clusters: Clusters | None) -> bool:
    """Whether subjects may depend on one another."""
    return clusters is not None and not clusters.for_sampling_weights


def padded_clusters(clusters: Clusters | None, size: int) -> Clusters | None:
    return clusters and clusters._replace(codes=pad(clusters.codes, size))


def cluster_df(weights: Array, clusters: Clusters | None) -> Array | None:
    """The degrees of freedom of a variance between clusters."""
    return clusters.count(weights) - 1 if clusters and are_clustered(clusters) else None
