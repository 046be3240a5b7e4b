"""Pairwise comparisons."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from pcjax._compiling.kernels import one_off
from pcjax._core.names import find_name
from pcjax._core.tree import namespace, static, to_host
from pcjax._core.types import Array, Flag, PyTree
from pcjax.comparison._compare import COMPARE, compare
from pcjax.data import Groups, Subjects
from pcjax.inference import HypothesisTest, holm
from pcjax.results.base import Result, nan_if_failed

# Each pair is prepared by its own test, which by default is this one.
COMPARE.variant("compare_pairs")


class PairwiseTests(Result):
    """One test per pair of groups, with `adjusted_pvalue` corrected by Holm's method.

    >>> import pcjax
    >>> pcjax.compare_pairs(pcjax.datasets.bladder(), by="treatment").pairs[0]
    ('placebo', 'pyridoxine')
    """

    method: str = static()
    pairs: tuple = static()
    statistic: Array
    pvalue: Array
    adjusted_pvalue: Array
    converged: Flag

    def summary(self) -> pd.DataFrame:
        """One row per pair."""
        names = ("statistic", "pvalue", "adjusted_pvalue")
        index = pd.MultiIndex.from_tuples(self.pairs, names=["first", "second"])
        return pd.DataFrame({name: np.asarray(getattr(self, name)) for name in names}, index)

    def _heading(self) -> str:
        return f"Pairwise tests ({self.method}), with Holm's correction"


def compare_pairs(
    data: Subjects, by: str, *, test: Callable[..., HypothesisTest] = compare, **options: PyTree
) -> PairwiseTests:
    """Run `test` on each pair of groups, and correct the p-values as in Holm (1979).

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        test: `compare` or `compare_visits`.
        **options: Passed on to it.

    Returns:
        `PairwiseTests`.

    >>> import pcjax
    >>> pairs = compare_pairs(pcjax.datasets.bladder(), by="treatment", method="integrated")
    >>> bool((pairs.adjusted_pvalue >= pairs.pvalue).all())
    True
    """
    Subjects.check(data)
    groups = data.groups(by, options.pop("order", None))
    data.require_groups(groups)
    tests, pairs = [], []
    for first, second in itertools.combinations(range(groups.size), 2):
        pairs.append((groups.labels[first], groups.labels[second]))
        pair = data.with_groups(Groups(by, pairs[-1], 1 * (groups.codes == second)))
        pair = data.with_covariates({find_name(by, data.columns): pair.column(by)})._replace(
            weights=data.weights * ((groups.codes == first) | (groups.codes == second))
        )
        with one_off():
            tests.append(test(pair, by, **options))
        if not isinstance(tests[-1], HypothesisTest):
            raise ValueError("Pairwise tests take one weight at a time. Try weight='adaptive'.")
    xp = namespace(tests)
    pvalues = xp.asarray([t.pvalue for t in tests])
    result = PairwiseTests(
        method=tests[0].method,
        pairs=tuple(pairs),
        statistic=xp.asarray([t.statistic for t in tests]),
        pvalue=pvalues,
        adjusted_pvalue=holm(pvalues),
        converged=xp.asarray([t.converged for t in tests]).all(),
    )
    return nan_if_failed(to_host(result))._noting([n for test in tests for n in test._notes])
