"""Intervals and bands for curves that cannot be negative.

They are symmetric in the square root of the curve. That keeps them non-negative, follows the
skewness of counts, and unlike the logarithm stays bounded where the curve starts.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import ndtri

from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE, check_count
from pcjax._core.tree import namespace
from pcjax._core.types import Array, Flag, Seed
from pcjax._numerics.arrays import as_key, divide, safe_sqrt
from pcjax._numerics.clusters import Clusters, as_clusters, cluster_df
from pcjax._numerics.distributions import as_t, normal_critical
from pcjax._numerics.linalg import delta_stderr
from pcjax.inference._resampling import by_cluster, subsampled
from pcjax.results.simultaneous import supremum_critical


def _around(estimate: Array, margin: Array) -> tuple[Array, Array]:
    root = safe_sqrt(estimate)
    return namespace(root, margin).maximum(root - margin, 0) ** 2, (root + margin) ** 2


def _is_signed(estimate: Array) -> Array:
    xp = namespace(estimate)
    return xp.any(estimate < -TIE * xp.max(xp.abs(estimate), initial=0))


def normal_band(
    estimate: Array,
    gradient: Array,
    cov: Array,
    level: float,
    simultaneous: bool,
    draws: int,
    seed: Seed,
    df: Array | None = None,
) -> tuple[Array, Array]:
    """(lower, upper), symmetric in the root, for a curve with this `gradient` in normal parameters.

    Given the covariance's degrees of freedom, `df`, the reference is Student's t. A curve that is
    negative anywhere has no root, and gets a band that is symmetric in the curve itself.

    >>> normal_band(jnp.ones(1), jnp.ones((1, 1)), jnp.zeros((1, 1)), 0.95, False, 0, 0)[1].tolist()
    [1.0]
    """
    stderr, critical = delta_stderr(gradient, cov), normal_critical(level)
    if simultaneous:
        check_count("draws", draws, "draws", least=2)
        standardised = divide(gradient, stderr[..., None]).reshape(-1, len(cov))
        supremum = supremum_critical(standardised, cov, level, draws, as_key(seed))
        critical = namespace(supremum).maximum(supremum, critical)
    margin = as_t(critical, df) * stderr
    xp = namespace(estimate, margin)
    lower, upper = _around(estimate, divide(margin, 2 * safe_sqrt(estimate)))
    signed = _is_signed(estimate)
    lower = xp.where(signed, estimate - margin, lower)
    upper = xp.where(signed, estimate + margin, upper)
    return lower[()], upper[()]


def subsample_band(
    curve: Callable,
    weights: Array,
    unweighted: bool | None,
    root_n: Flag,
    level: float,
    simultaneous: bool,
    draws: int,
    seed: Seed,
    cluster: Array | Clusters | None = None,
) -> tuple[tuple[Array, Array], Array]:
    """(lower, upper) for `curve(weights)`, and the number of subsamples whose curve was NaN.

    The curve converges at rate $n^{1/2}$ if `root_n`, else $n^{1/3}$ (Politis and Romano 1994).

    >>> subsample_band(lambda w: 0 * w[:1], jnp.ones(9), True, True, 0.95, False, 9, 0)[1].item()
    0
    """
    cluster = as_clusters(cluster)
    df = cluster_df(weights, cluster)
    if cluster is not None:
        (curve, weights), unweighted = by_cluster(curve, weights, cluster), True
    n = weights.sum()
    size = jnp.floor(jnp.where(root_n, n / 2, n**0.8))
    shrink = (size / n) ** jnp.where(root_n, 1 / 2, 1 / 3)
    estimate = curve(weights)
    remedy = "This band is for curves that are never negative. Use inference.subsample."
    estimate = nan_unless(require(~_is_signed(estimate), remedy, ValueError), estimate)
    roots = safe_sqrt(subsampled(curve, weights, unweighted, size, draws, seed, None))
    # A subsample is part of the sample, so the two errors overlap.
    errors = jnp.abs(roots - safe_sqrt(estimate)) * shrink / jnp.sqrt(1 - shrink**2)
    normal = ndtri((1 + level) / 2) * jnp.sqrt(jnp.nanmean(errors**2, 0))
    margin = jnp.where(root_n, normal, jnp.nanquantile(errors, level, axis=0))
    failed = jnp.isnan(errors).reshape(draws, -1).all(1)
    if simultaneous:
        largest = jnp.nanmax(divide(errors, margin).reshape(draws, -1), 1)
        margin *= jnp.maximum(jnp.nanquantile(jnp.where(failed, jnp.nan, largest), level), 1)
    critical = ndtri((1 + level) / 2)
    return _around(estimate, margin * as_t(critical, df) / critical), failed.sum()
