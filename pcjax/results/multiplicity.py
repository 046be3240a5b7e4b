"""P-values that hold the chance of any false finding among several tests."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from pcjax._compiling.kernels import kernel
from pcjax._core.corrections import corrected
from pcjax._core.errors import check_choice
from pcjax._core.failure import require
from pcjax._core.tree import namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.results.hypothesis import holm

ADJUSTMENTS = ("dunnett", "holm", "sequence")
_POINTS = 1 << 13  # which give an adjusted p-value to about four decimals
_RIDGE = 1e-10  # lets estimates that follow from others through


def _chance_of_any(critical: Array, root: Array, two_sided: bool) -> Array:
    """That some variable of root @ N(0, I) passes the critical value (Genz 1992).

    Each variable in turn is drawn from within its limits, given those before it.
    """
    from scipy.stats import qmc

    shares = qmc.Sobol(len(root), rng=0).random(_POINTS).T

    def draw(normals: jax.Array, i: Array) -> tuple[jax.Array, Array]:
        centre, spread = root[i] @ normals, root[i, i]
        low = ndtr((-critical - centre) / spread) * two_sided
        within = ndtr((critical - centre) / spread) - low
        drawn = ndtri(jnp.clip(low + within * jnp.asarray(shares)[i], 1e-300, 1 - 1e-16))
        return normals.at[i].set(drawn), within

    return 1 - jax.lax.scan(draw, jnp.zeros(shares.shape), jnp.arange(len(root)))[1].prod(0).mean()


@kernel("two_sided")
def _dunnett(pvalues: Array, cov: Array, two_sided: bool) -> Array:
    @functools.partial(jnp.vectorize, signature="(k),(k,k)->(k)")
    def adjusted(pvalues: Array, cov: Array) -> Array:
        known, stderr = ~jnp.isnan(pvalues), jnp.sqrt(jnp.diagonal(cov))
        correlation, identity = divide(cov, stderr * stderr[:, None]), jnp.eye(len(cov))
        # One with no p-value stays in the family, as an independent test, which is cautious.
        root = jnp.linalg.cholesky(
            jnp.where(known & known[:, None], correlation, identity) + _RIDGE * identity
        )
        # Through its p-value, a statistic on few degrees of freedom becomes a normal one.
        criticals = -ndtri(pvalues / (1 + two_sided))
        found = jax.lax.map(lambda each: _chance_of_any(each, root, two_sided), criticals)
        # The integral is rough in the far tail, where Bonferroni's bound is close.
        bound = jnp.minimum(len(pvalues) * pvalues, 1)
        return jnp.where(bound < 1 / _POINTS, bound, jnp.clip(found, pvalues, bound))

    return adjusted(pvalues, cov)


def adjusted(pvalues: Array, cov: Array, method: str, two_sided: bool = True) -> Array:
    """Along the last axis. A test with no p-value keeps none, and counts as not rejected."""
    check_choice("method", method, ADJUSTMENTS)
    xp = namespace(pvalues, cov)
    known = ~xp.isnan(pvalues)
    if method == "dunnett":
        require(
            xp.isfinite(cov) | ~(known[..., None] & known[..., None, :]),
            "Dunnett's adjustment needs the whole covariance, and part of it is not known. Use "
            "'holm'.",
            ValueError,
        )
        corrected("Dunnett's adjustment", (0, 5))
        return to_host(_dunnett(pvalues, cov, two_sided))
    filled = xp.where(known, pvalues, 1)
    if method == "sequence":
        return xp.where(known, xp.maximum.accumulate(filled, axis=-1), np.nan)
    return xp.where(known, xp.vectorize(holm, signature="(k)->(k)")(filled), np.nan)
