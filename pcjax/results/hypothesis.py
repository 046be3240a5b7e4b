"""What all tests return."""

import numpy as np
import pandas as pd

from pcjax._core.tree import namespace, static
from pcjax._core.types import Array, Flag
from pcjax.results.base import Result


class HypothesisTest(Result):
    """The outcome of a test.

    Attributes:
        method: What was tested, and how.
        statistic: On the chi-square scale where `df` is given.
        df: The degrees of freedom, or None for a supremum or maximum statistic.
        pvalue: The p-value. Under a trace it is NaN if the data do not allow the test.
        converged: Whether every fit behind the test converged.

    >>> import pcjax
    >>> pcjax.compare(pcjax.datasets.bladder(), by="treatment").df
    2
    """

    method: str = static()
    statistic: Array
    df: Array | int | None
    pvalue: Array
    converged: Flag

    def figures(self) -> dict:
        """The columns of `summary`, by name."""
        return {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}

    def summary(self) -> pd.DataFrame:
        """The test as a data frame of one row."""
        row = {name: np.asarray(v).item() for name, v in self.figures().items() if v is not None}
        return pd.DataFrame(row, pd.Index([self.method], name="method"))

    def _heading(self) -> str:
        return "Test"


def holm(pvalues: Array) -> Array:
    """Holm (1979): the largest (number of p-values at least $p_j$) * $p_j$ over all $p_j$ <= $p_i$.

    Args:
        pvalues: A vector.

    Returns:
        The adjusted p-values, in the same order.

    >>> holm(np.array([0.01, 0.04])).tolist()
    [0.02, 0.04]
    """
    xp = namespace(pvalues)
    at_most = pvalues <= pvalues[:, None]
    adjusted = xp.max(at_most * at_most.sum(0) * pvalues, axis=1, initial=0)
    return xp.minimum(adjusted, 1)
