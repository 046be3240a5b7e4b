"""The outcome of a test of fit for the gaps."""

from typing import cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.tree import is_concrete, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes
from pcjax.data import GapData
from pcjax.gaps._families import FAMILIES, Family
from pcjax.gaps._tabled import TabledEstimates
from pcjax.inference import HypothesisTest
from pcjax.results.base import as_frame, draw
from pcjax.results.estimates import Estimates


class GapFitTest(HypothesisTest):
    """A test of a parametric family, with its estimates.

    Attributes:
        names: The parameters that were estimated, with their `coef`, `stderr` and `cov`.
        params: All the parameters by name, the fixed ones too.
        cuts: The ends of the cells; the last cell is open. A repeated cut was merged.
        observed: The product-limit probability of each cell.
        expected: The fitted one.

    >>> import pcjax
    >>> pcjax.gap_fit_test(pcjax.datasets.bladder_gaps(), family="weibull").names
    ('shape', 'rate')
    """

    family: str = static()
    loss: str = static()
    names: tuple[str, ...] = static()
    coef: Array
    stderr: Array
    cov: Array
    params: dict[str, Array]
    cuts: Array
    observed: Array
    expected: Array
    _family: Family | None = transient()
    data: GapData | None = transient()

    def survival(self, t: ArrayLike) -> Array:
        """The fitted survival function."""
        family = self._family or FAMILIES.get(self.family)
        if family is None:
            raise ValueError("A saved test does not keep a family of your own. Use its params.")
        theta, t = jnp.asarray([self.params[name] for name in family.names]), jnp.asarray(t, float)
        return to_host(jnp.where(t <= 0, 1, family.survival(jnp.where(t <= 0, 1, t), theta)))

    def estimates(self, level: float = 0.95) -> Estimates:
        """The estimated parameters.

        Outside `jit` and `vmap` they are also a data frame, with intervals at `level`.
        """
        found = Estimates(names=self.names, value=self.coef, cov=self.cov, converged=self.converged)
        if not (is_concrete(self) and self._is_single()):
            return found
        return cast(Estimates, TabledEstimates.of(found, level))

    def cells(self) -> pd.DataFrame:
        """The observed and expected probability of each cell."""
        cells = pd.IntervalIndex.from_breaks(np.r_[0, np.round(self.cuts, 10), np.inf])
        table = as_frame({"observed": self.observed, "expected": self.expected}, cells, "cell")
        return table[cells.length > 0]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fitted survival function over the product-limit estimate."""
        return draw("overlay", self, ax)

    def _heading(self) -> str:
        return f"Test of fit of the {self.family} family ({self.loss} estimates)"

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | ({"Estimates": self.estimates().summary()} if self.names else {})
