"""Tail probabilities and quantiles that work on known and on traced values."""

from statistics import NormalDist

import jax.numpy as jnp
from jax.scipy import special

from pcjax._core.errors import check_probability
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array


def chi2_sf(statistic: Array, df: Array | int) -> Array:
    if is_concrete(statistic, df):
        from scipy.special import chdtrc

        return chdtrc(df, statistic)
    if isinstance(df, int) and df == 1:
        return special.erfc(jnp.sqrt(statistic / 2))
    if isinstance(df, int) and df == 2:
        return jnp.exp(-statistic / 2)
    return special.gammaincc(df / 2, statistic / 2)


def normal_critical(level: float) -> float:
    """The multiple of a standard error that gives a two-sided interval of this level."""
    check_probability("level", level)
    return NormalDist().inv_cdf((1 + level) / 2)


def kolmogorov_sf(x: Array) -> Array:
    """P(sup |Brownian bridge| > x), from the series that converges faster at x."""
    j = jnp.arange(1.0, 9.0)
    x = jnp.maximum(x, 1e-3)
    far = 2 * jnp.sum((-1) ** (j - 1) * jnp.exp(-2 * (j * x) ** 2))
    theta = jnp.sum(jnp.exp(-(((2 * j - 1) * jnp.pi / x) ** 2) / 8))
    return jnp.where(x < 1, 1 - jnp.sqrt(2 * jnp.pi) / x * theta, far)


def brownian_sup_sf(x: Array) -> Array:
    """P(sup |Brownian motion on [0, 1]| > x), likewise."""
    odd, sign = 2 * jnp.arange(12.0) + 1, (-1.0) ** jnp.arange(12)
    x = jnp.maximum(x, 1e-3)
    far = 4 * jnp.sum(sign * special.ndtr(-odd * x))
    near = 1 - 4 / jnp.pi * jnp.sum(sign / odd * jnp.exp(-((odd * jnp.pi / x) ** 2) / 8))
    return jnp.where(x < 1, near, far)


def resampled_pvalue(observed: Array, draws: Array) -> Array:
    """(1 + draws at least as large) / (1 + draws). A failed draw counts as larger."""
    larger = ~(draws < observed * (1 - 1e-7))
    return jnp.where(jnp.isnan(observed), jnp.nan, (1 + larger.sum(0)) / (1 + len(draws)))
