"""The critical value of intervals that all hold at once."""

import jax
import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.arrays import safe_sqrt

NORMAL_DRAWS = 20_000  # which give the critical value to about half a percent


@kernel("draws")
def supremum_critical(
    standardised: Array, cov: Array, level: float, draws: int, key: Array
) -> Array:
    """The quantile of the largest |a'Z| over the rows a, for normal Z with this covariance."""
    variances, axes = jnp.linalg.eigh(cov)
    root = (axes * safe_sqrt(variances)) @ axes.T
    paths = jax.random.normal(key, (draws, len(cov))) @ root @ standardised.T
    return jnp.quantile(jnp.abs(paths).max(1), level)
