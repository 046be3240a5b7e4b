"""Tail probabilities and quantiles that work on known and on traced values."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pcjax._core.errors import check_probability
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, Scalar

_QUANTILE_STEPS = 6


def chi2_sf(statistic: Array, df: Array | int) -> Array:
    if is_concrete(statistic, df):
        from scipy.special import chdtrc

        return chdtrc(df, statistic)
    if isinstance(df, int) and df == 1:
        return special.erfc(jnp.sqrt(statistic / 2))
    if isinstance(df, int) and df == 2:
        return jnp.exp(-statistic / 2)
    return special.gammaincc(df / 2, statistic / 2)


def chi2_quantile(probability: float, df: Array) -> Array:
    """By Newton's method in log x, from the approximation of Wilson and Hilferty (1931)."""
    from scipy.special import chdtri, ndtri

    if is_concrete(df):
        return chdtri(df, 1 - probability)
    half, ninth = df / 2, 2 / (9 * df)
    x = half * jnp.maximum(1 - ninth + ndtri(probability) * ninth**0.5, 0.1) ** 3
    for _ in range(_QUANTILE_STEPS):
        slope = jnp.exp(half * jnp.log(x) - x - special.gammaln(half))
        x *= jnp.exp(jnp.clip((probability - special.gammainc(half, x)) / slope, -2, 2))
    return 2 * x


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


def hotelling_sf(statistic: Array, size: Array | int, df: Array | None) -> Array:
    """For a Wald statistic on `size` terms whose covariance has `df` degrees of freedom."""
    if df is None:
        return chi2_sf(statistic, size)
    xp = namespace(statistic, df)
    df = xp.where(df > size - 1, xp.minimum(df, 1e5), xp.nan)
    if is_concrete(statistic, df):
        from scipy.special import betainc

        return betainc((df - size + 1) / 2, size / 2, df / (df + statistic))
    df = lax.stop_gradient(df)
    return special.betainc((df - size + 1) / 2, size / 2, df / (df + statistic))


def as_t(critical: Scalar, df: Array | None) -> Scalar:
    """The quantile of Student's t with the same tail as this normal one."""
    if df is None:
        return critical
    if is_concrete(critical, df):
        from scipy.special import ndtr, stdtrit

        return -stdtrit(np.minimum(df, 1e5), ndtr(-critical))
    df, critical = lax.stop_gradient((jnp.minimum(df, 1e5), critical))

    def improve(_: int, y: Array) -> Array:
        """Newton's step for y = log(1 + t^2 / df), on the normal scale."""
        reached = -special.ndtri(hotelling_sf(df * jnp.expm1(y), 1, df) / 2)
        density = jnp.exp(-df * y / 2 - special.betaln(df / 2, 0.5)) / jnp.sqrt(-jnp.expm1(-y)) / 2
        return y + (critical - reached) * jnp.exp(-(reached**2) / 2) / (2 * jnp.pi) ** 0.5 / density

    return jnp.sqrt(df * jnp.expm1(lax.fori_loop(0, 4, improve, critical**2 / (df - 0.25))))
