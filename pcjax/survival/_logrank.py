"""The log-rank test."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError
from pcjax._core.limits import check_limit
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, pad
from pcjax._numerics.clusters import cluster_codes
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import quadratic_form
from pcjax.inference import HypothesisTest
from pcjax.results.base import nan_if_failed
from pcjax.survival._risk_sets import Lifetimes, warn_if_misaligned


@kernel("k")
def _statistic(data: Lifetimes, codes: Array, stratum: Array, k: int) -> tuple[Array, Array]:
    """Strata are numbered from 0. One number, 0, stands for all subjects."""

    def counts(members: Array) -> tuple[Array, Array]:
        return data._replace(weights=data.weights * members).counts()

    def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        members = (codes == jnp.arange(k)[:, None]) & (stratum == number)
        own_events, own_exposed = jax.vmap(counts)(members)
        events, exposed = own_events.sum(0), own_exposed.sum(0)
        share = divide(own_exposed[1:], exposed)
        spread = events * divide(exposed - events, jnp.maximum(exposed - 1, 0))
        cov = jnp.diag(share @ spread) - (share * spread) @ share.T
        return sums[0] + own_events[1:].sum(1) - share @ events, sums[1] + cov

    none = jnp.zeros(k - 1), jnp.zeros((k - 1, k - 1))
    sums = (
        add(jnp.zeros(()), none)
        if stratum.ndim == 0
        else jax.lax.fori_loop(0, stratum.max() + 1, add, none)
    )
    statistic = quadratic_form(*sums)
    return statistic, chi2_sf(statistic, k - 1)


def logrank(
    time: Array,
    event: Array,
    group: Array,
    weights: Array | None = None,
    *,
    k: int | None = None,
    strata: Array | None = None,
) -> HypothesisTest:
    """Test that groups have one survival function, with the hypergeometric variance (Mantel 1966).

    Traced groups must be numbered from 0, and their number given as `k`.

    Args:
        time: One time per subject.
        event: 1 where it is that of an event, and 0 where it is censored.
        group: One label per subject.
        weights: One frequency per subject.
        k: The number of groups, if they are traced.
        strata: One label per subject, to compare only subjects who share one.

    Returns:
        A `HypothesisTest`.

    >>> round(logrank([1, 2, 3, 4], [1, 1, 1, 1], ["a", "a", "b", "b"]).statistic, 4)
    2.8824
    """
    warn_if_misaligned(time, event, group, weights, strata)
    data, _ = Lifetimes.of(time, event, weights)
    if np.shape(group) != np.shape(time):
        raise DataError("group needs one label for each time.")
    if is_concrete(group):
        labels, group = np.unique(np.asarray(group), return_inverse=True)
        k = len(labels)
    if k is None or k < 2:
        raise DataError("The log-rank test needs two or more groups; if they are traced, give k=.")
    check_limit("groups", k, "Group by a column of labels.")
    if strata is not None and (
        np.shape(strata) != np.shape(time) or is_concrete(strata) and pd.isna(strata).any()
    ):
        raise DataError("strata needs one label for each time, and none may be missing.")
    stratum = np.zeros((), int) if strata is None else pad(cluster_codes(strata), len(data.slot))
    statistic, pvalue = to_host(_statistic(data, pad(group, len(data.slot)), stratum, k))
    if is_concrete(statistic) and np.isnan(statistic):
        raise DataError("The log-rank test needs events at times when several groups are at risk.")
    test = HypothesisTest(
        method="logrank", statistic=statistic, df=k - 1, pvalue=pvalue, converged=True
    )
    numbered = (group[:, None] == np.arange(k)).any(1).all()
    return nan_if_failed(test, numbered, pvalue >= 0)
