"""Exact inference for the power law of one system, whose failures may be few (Crow 1982).

With n failures, 2 n shape / its estimate is chi-square on `df` degrees of freedom: 2 n if the watch
ended at a fixed time, and 2 n - 2 if it ended at the last failure.
"""

from collections.abc import Callable

import numpy as np

from pcjax._core.tree import namespace
from pcjax._core.types import Array
from pcjax._numerics.distributions import chi2_sf

_WIDEST = 20.0  # the logarithm of the largest factor that is searched


def shape_pvalue(log_shape: Array, failures: Array, df: Array) -> Array:
    """Two-sided, for a shape of 1. It agrees with the exact interval."""
    xp = namespace(log_shape, failures, df)
    return 1 - xp.abs(2 * chi2_sf(2 * failures * xp.exp(-log_shape), xp.maximum(df, 1)) - 1)


def _ended_at_failure(n: int, factor: float) -> float:
    """The chance that the true time between failures is above `factor` times its estimate.

    The estimate over the truth is X Y / (4 n^2), for chi-squares on 2 n and 2 n - 2 degrees.
    """
    from scipy.integrate import quad
    from scipy.special import chdtr, chdtri

    # Integrating over the quantiles of Y keeps the integrand smooth however large n is.
    return quad(lambda p: chdtr(2 * n, 4 * n**2 / factor / chdtri(2 * n - 2, p)), 0, 1)[0]


def _at_most(k: int, n: int, factor: float) -> float:
    """P(at most k failures) by a fixed time, given sum log(T / t) and so free of the scale.

    The chance of j is proportional to (n^2 / factor)^j / (j! (j - 1)!), a term of Bessel's I_1.
    """
    from scipy.special import gammaln, ive

    half, j = n / np.sqrt(factor), np.arange(1, k + 1)
    logs = (2 * j - 1) * np.log(half) - gammaln(j) - gammaln(j + 1) - 2 * half
    return float(np.exp(logs).sum() / ive(1, 2 * half))


def mtbf_factors(failures: float, df: float, level: float) -> tuple[float, float]:
    """What to multiply the estimated mean time between failures by, for its two limits.

    Those for a watch that ended at a fixed time are conservative, as the count is discrete.
    """
    from scipy.optimize import brentq

    n, tail = round(failures), (1 - level) / 2

    def where(chance: Callable[[float], float], target: float) -> float:
        return np.exp(brentq(lambda x: chance(np.exp(x)) - target, -_WIDEST / 2, _WIDEST))

    if df < 2 * n:
        lower, upper = (where(lambda f: _ended_at_failure(n, f), p) for p in (1 - tail, tail))
        return lower, upper
    lower = where(lambda factor: _at_most(n, n, factor), tail)
    return lower, where(lambda factor: _at_most(n - 1, n, factor), 1 - tail) if n > 1 else np.inf
