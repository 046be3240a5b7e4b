"""A test that the groups are seen on the same schedule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import over_draws
from pcjax._core import declarations as declare
from pcjax._core.tree import to_host
from pcjax._core.types import Array, Seed
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.batching import batch_width
from pcjax._numerics.distributions import resampled_pvalue
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.comparison._statistic import permuted_codes
from pcjax.data import PanelData, Visits
from pcjax.inference import HypothesisTest

_PERMUTATIONS = 999
_SCHEDULES = declare.Declaration(
    name="compare_visits",
    takes="visits",
    frequency_weights=declare.refuses(
        "It moves whole subjects, so it needs weights of 0 or 1. Repeat the rows."
    ),
    sampling_weights=declare.refuses(
        "Permutations do not hold under them. Test the unweighted data."
    ),
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.ignores("A death ends the visits, as leaving does, and counts as a difference."),
    clusters=declare.INDEPENDENT_SUBJECTS,
    event_types=declare.USES,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


def _shuffled(key: Array, weights: Array, codes: Array, k: int) -> Array:
    return _members(permuted_codes(key, codes, weights), weights, k)


def _drawn_from_all(key: Array, weights: Array, codes: Array, k: int) -> Array:
    """Each subject's place in its group goes to one drawn from all, with replacement."""
    present, n = jnp.argsort(weights <= 0), len(weights)
    drawn = present[(jax.random.uniform(key, (n,)) * weights.sum()).astype(int)]
    return sum_by(drawn, _members(codes, weights, k), n)


def _members(codes: Array, weights: Array, k: int) -> Array:
    """(subjects, k): how often each is in each group."""
    return (codes[:, None] == jnp.arange(k)) * weights[:, None]


@kernel("k", "resample", "draws", refits="draws")
def _test(
    visits: Visits, weights: Array, codes: Array, k: int, resample: Callable, draws: int, seed: Seed
) -> tuple[Array, Array]:
    def statistic(members: Array) -> Array:
        sizes = members.sum(0)
        mean_visits = divide(running_sum(visits.per_time(members[visits.subject])), sizes)
        distance = jnp.abs(mean_visits[:, :, None] - mean_visits[:, None, :]).max(0)
        return (distance * jnp.sqrt(divide(sizes * sizes[:, None], sizes + sizes[:, None]))).max()

    def resampled(key: Array) -> Array:
        return statistic(resample(key, weights, codes, k))

    observed = statistic(_members(codes, weights, k))
    under_null = over_draws(resampled, draws, seed, batch_width(k * len(visits.time), 8))
    return observed, resampled_pvalue(observed + 1e-12, under_null + 1e-12)


def compare_visits(
    data: PanelData,
    by: str,
    *,
    permutations: int = _PERMUTATIONS,
    draws: int | None = None,
    seed: Seed = 0,
) -> HypothesisTest:
    r"""Test that the groups have the same visit process (Zhao 2008, section 2.5).

    With $G_l(t)$ the mean number of visits up to t in group l, the statistic is the largest
    $\sqrt{n_l n_r / (n_l + n_r)} \sup |G_l - G_r|$ over pairs. The p-value is by permutation,
    which is exact, or as in the thesis by the bootstrap, which draws every group from the pooled
    subjects (van der Vaart and Wellner 1996, section 3.7.2).

    Args:
        data: Panel data.
        by: The column of groups.
        permutations: The number of shuffles of the groups.
        draws: A number of bootstrap samples, to take in place of the shuffles.
        seed: For the random draws: an integer or a JAX key.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> compare_visits(pcjax.datasets.bladder(), by="treatment").pvalue > 0.05
    True
    """
    if draws is not None and permutations != _PERMUTATIONS:
        raise ValueError("Give permutations= or, for the bootstrap, draws=, and not both.")
    ready = prepare(_SCHEDULES, data, by=by, needs_events=False)
    data, groups = ready.data, ready.groups
    inputs = data.visits.padded, data.pad(data.weights), data.pad(groups.codes)
    resampling = (_shuffled, permutations) if draws is None else (_drawn_from_all, draws)
    statistic, pvalue = to_host(_test(*inputs, groups.size, *resampling, seed))
    test = HypothesisTest(
        method="equal_visit_processes", statistic=statistic, df=None, pvalue=pvalue, converged=True
    )
    return ready.finish(test)
