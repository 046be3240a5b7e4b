"""The null distribution of the largest of several correlated chi-square statistics.

Write the joint normal vector as a radius times a direction. Given the direction, the maximum is
a multiple of the squared radius, whose tail is known, so only the directions need averaging.
That keeps the relative error small however far out the tail is.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import inverse

WEIGHTS = ("constant", "early", "late")


@functools.cache
def _directions(dimension: int) -> np.ndarray:
    if dimension == 2:
        angles = (np.arange(512) + 0.5) * np.pi / 512
        return np.column_stack([np.cos(angles), np.sin(angles)])
    from scipy.stats import qmc

    points = qmc.MultivariateNormalQMC(np.zeros(dimension), rng=0).random(1 << 14)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def maximum_pvalue(statistic: Array, cov: Array, usable: Array) -> Array:
    """P(the largest chi-square >= statistic), for `cov` by (weight, contrast, weight, contrast).

    The constant weight is the sum of the other two, so those carry all of the randomness.
    """
    df = cov.shape[1]
    unit = jnp.trace(cov[0, :, 0])
    cov = jax.lax.stop_gradient(divide(cov, unit))
    variances, axes = jnp.linalg.eigh(cov[1:, :, 1:].reshape(2 * df, 2 * df))
    draws = _directions(2 * df) @ (axes * jnp.sqrt(jnp.maximum(variances, 0))) @ axes.T
    early, late = draws[:, :df], draws[:, df:]
    largest = jnp.stack([
        jnp.where(usable[j], ((x @ inverse(cov[j, :, j])) * x).sum(1), 0)
        for j, x in enumerate((early + late, early, late))
    ]).max(0)  # fmt: skip
    half = statistic / jnp.maximum(largest, 1e-12) / 2
    powers = jnp.arange(df)
    log_terms = jax.scipy.special.xlogy(powers * 1.0, half[:, None]) - jax.lax.lgamma(powers + 1.0)
    pvalue = jnp.exp(log_terms - half[:, None]).sum(1).mean()
    single = chi2_sf(statistic, df)
    return jnp.clip(pvalue, single, jnp.minimum(usable.sum() * single, 1))
