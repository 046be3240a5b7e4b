"""The test that the mean ratio is steady over time."""

from pcjax._core import declarations as declare
from pcjax._core.tree import to_host
from pcjax._core.types import Seed
from pcjax.inference import HypothesisTest
from pcjax.ratio._kernels import overall
from pcjax.ratio._laying_out import Counts, laid_out
from pcjax.ratio._mean_ratio import RATIO, require_variance

_STEADY = RATIO.variant("proportionality_test", totals_only=declare.NEEDS_TIMES)


def proportionality_test(
    data: Counts,
    by: str,
    *,
    cluster: str | None = None,
    permutations: int | None = None,
    seed: Seed = 0,
) -> HypothesisTest:
    """Test that the mean ratio is steady, against one that rises or falls with time.

    It compares how late the groups' events come, given each subject's total. A small p-value means
    that `mean_ratio` is an average over time, or that subjects leave because of their events.

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        cluster: The column of clusters, if subjects within one are not independent.
        permutations: The number of shuffles, as in `mean_ratio`.
        seed: For the random draws: an integer or a JAX key.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> proportionality_test(pcjax.datasets.epilepsy(), "treatment").pvalue > 0.05
    True
    """
    ready, inputs, _ = laid_out(_STEADY, data, by, None, None, cluster, None, permutations, seed)
    groups = ready.groups
    outcome, fit = to_host(overall(inputs, timing=True))
    valid = require_variance(
        outcome.pvalue,
        fit.converged,
        "The data say nothing about when the events came. That takes 20 events, some in each "
        "group, and several visits a subject.",
    )
    test = HypothesisTest(
        method="proportionality",
        statistic=outcome.statistic ** (2 if groups.size == 2 else 1),
        df=groups.size - 1,
        pvalue=outcome.pvalue,
        converged=fit.converged,
    )
    return ready.finish(test, valid)
