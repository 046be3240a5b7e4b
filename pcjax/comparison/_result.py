"""The outcome of a k-sample test."""

import numpy as np

from pcjax._core.names import element_names
from pcjax._core.tree import static
from pcjax._core.types import Array
from pcjax.inference import HypothesisTest
from pcjax.results.estimates import Estimates


class Comparison(HypothesisTest):
    """A test that the groups have one mean function.

    Attributes:
        groups: The labels, in the order that the contrasts use.
        weight: The name of the weight.
        estimate: The contrasts behind the statistic: by default, each group against the first.
        cov: Their covariance.
        z: The signed root of the statistic where df is 1, positive if the second group has more
            events. Otherwise None.
        permutations: How many permutations gave `pvalue`; 0 if it is asymptotic.
        asymptotic_pvalue: The p-value from the limiting distribution.

    >>> import pcjax
    >>> pcjax.compare(pcjax.datasets.bladder(), by="treatment").groups
    ('placebo', 'pyridoxine', 'thiotepa')
    """

    by: str = static()
    groups: tuple = static()
    weight: str = static()
    permutations: int = static()
    estimate: Array
    cov: Array
    z: Array | None
    asymptotic_pvalue: Array

    def estimates(self) -> Estimates:
        """The contrasts behind the statistic, which are 0 under the null."""
        names = tuple(element_names("contrast", np.shape(self.cov)[-1:]))
        return Estimates(names=names, value=self.estimate, cov=self.cov, converged=self.converged)

    def figures(self) -> dict:
        return super().figures() | {"z": self.z}

    def _heading(self) -> str:
        groups = ", ".join(map(str, self.groups))
        details = f"; {self.permutations} permutations" if self.permutations else ""
        what = "gap distributions" if self.method == "gaps" else "mean functions"
        return f"Test of equal {what} ({self.by}: {groups}; {self.weight} weight{details})"
