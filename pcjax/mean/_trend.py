"""The test that a fitted power law has a constant rate."""

from pcjax._core.failure import require
from pcjax._core.tree import to_host
from pcjax._core.types import Array, Flag
from pcjax._numerics.distributions import hotelling_sf
from pcjax.basis import Curve, PowerCurve
from pcjax.inference import HypothesisTest
from pcjax.results.base import nan_if_failed


def trend_test(
    curve: Curve, cov: Array | None, converged: Flag, df: Array | None = None
) -> HypothesisTest:
    """Wald's test that a power law's shape is 1, on the log scale. `cov` ends with its variance.

    >>> import numpy as np
    >>> trend_test(PowerCurve(coef=np.array([0.0, 2.0]), upper=1.0), np.eye(2), True).statistic
    4.0
    """
    if not isinstance(curve, PowerCurve) or len(curve.coef) < 2 or cov is None:
        raise ValueError("The test for trend needs a fit with basis='power'.")
    valid = require(
        cov[-1, -1] > 1e-18,
        "The shape has no variance, which is estimated from how subjects differ. Give several.",
    )
    statistic = curve.coef[1] ** 2 / cov[-1, -1]
    test = HypothesisTest(
        method="trend",
        statistic=statistic,
        df=1,
        pvalue=hotelling_sf(statistic, 1, df),
        converged=converged,
    )
    return nan_if_failed(to_host(test), valid)
