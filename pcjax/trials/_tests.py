"""The part that the rate table and the dropout analysis share: ratios, tested against a margin."""

import numpy as np
import pandas as pd

from pcjax._core.names import Label
from pcjax._core.tree import namespace, static, to_host
from pcjax._core.types import Array, Axes, PyTree, Scalar
from pcjax.results.base import as_frame
from pcjax.results.estimates import Estimates
from pcjax.results.hypothesis import HypothesisTest, holm
from pcjax.results.margins import log_margin


class RatioTest(HypothesisTest):
    """Each group's rate over the first group's.

    Attributes:
        ratios: Their logarithms, as `Estimates`.
        pvalues: For each, Wald's test against the `margin`. It is NaN if a group has no events.
        pvalue: The same with two groups. With more, the least after Holm's correction.
    """

    by: str = static()
    groups: tuple[Label, ...] = static()
    alternative: str = static()
    margin: Scalar
    ratios: Estimates
    pvalues: Array

    def estimates(self) -> Estimates:
        """The logarithms of the rate ratios."""
        return self.ratios

    def _ratio_table(self, level: float) -> pd.DataFrame:
        ratio, lower, upper = np.exp([self.ratios.value, *self.ratios.interval(level)])
        columns = {"ratio": ratio, "lower": lower, "upper": upper, "pvalue": self.pvalues}
        return as_frame(columns, self.groups[1:], self.by)

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the log ratios on `ax`, with intervals at this `level`."""
        return self.estimates().plot(ax, level=level)


def tested(ratios: Estimates, margin: Scalar, alternative: str) -> dict[str, PyTree]:
    """The fields of a `RatioTest` that follow from its ratios."""
    z = (ratios.value - log_margin(margin, alternative)) / ratios.stderr
    pvalues = ratios._against(margin, alternative)
    xp = namespace(pvalues)
    known = ~xp.isnan(pvalues)
    least = xp.where(known.any(), holm(xp.where(known, pvalues, 1)).min(initial=1), np.nan)
    largest = xp.where(known, z**2, 0).max(initial=0)
    figures = {"statistic": largest, "pvalue": least, "pvalues": pvalues}
    return to_host(figures | {"margin": margin, "converged": ratios.converged}) | {
        "ratios": ratios,
        "alternative": alternative,
        "df": 1 if len(ratios.names) == 1 else None,
    }
