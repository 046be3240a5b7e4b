"""What all regression models return."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pcjax._core.distributions import as_t, hotelling_sf, normal_critical
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.kernels import kernel
from pcjax._core.linalg import quadratic_form
from pcjax._core.names import find_name
from pcjax._core.result import Result, as_frame, draw
from pcjax._core.tree import is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag
from pcjax.inference._hypothesis import HypothesisTest


@kernel()
def _wald_statistic(distance: Array, cov: Array) -> Array:
    return quadratic_form(distance, cov)


class Coefficients(Result):
    """Estimates `coef`, called `names`, with their `stderr` and `cov`.

    Intervals and tests refer to Student's t if the errors have degrees of freedom, `error_df`.

    >>> import pcjax
    >>> pcjax.survival.cox([1, 2, 3, 4], [1, 1, 1, 0], [0, 1, 0, 1]).names
    ('x0',)
    """

    names: tuple[str, ...] = static()
    coef: Array
    stderr: Array
    cov: Array
    converged: Flag
    error_df: Array | None = None
    # By subject or cluster, scaled so that their squares are unbiased; and their weights.
    influences: tuple[Array, Array] | None = transient()

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values for each coefficient being 0."""
        return hotelling_sf((self.coef / self.stderr) ** 2, 1, self.error_df)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for each coefficient."""
        margin = as_t(normal_critical(level), self.error_df) * self.stderr
        return self.coef - margin, self.coef + margin

    def wald_test(
        self,
        terms: str | Sequence[str] | ArrayLike | None = None,
        value: ArrayLike = 0.0,
        *,
        small_sample: bool = False,
    ) -> HypothesisTest:
        """Test that coefficients, or combinations of them, equal `value`.

        `terms` is a name or a list of names, where a factor's name stands for all its levels,
        or a matrix with one row per combination. By default, all coefficients.

        `small_sample` refers it to Hotelling's law, with degrees of freedom from how evenly the
        subjects share the variance (as in Tipton and Pustejovsky 2015).
        """
        rows = np.eye(len(self.names))
        terms = [terms] if isinstance(terms, str) else terms
        if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
            stems = [
                ":".join(part.split("[")[0] for part in name.split(":")) for name in self.names
            ]
            known = list(dict.fromkeys([*self.names, *stems]))
            wanted = [find_name(term, known, "term") for term in terms]
            rows = rows[[name in wanted or stem in wanted for name, stem in zip(self.names, stems)]]
        elif terms is not None:
            rows = np.atleast_2d(np.asarray(terms, float))
        if (
            not len(rows)
            or rows.shape[1] != len(self.names)
            or np.linalg.matrix_rank(rows) < len(rows)
        ):
            raise ValueError(
                f"terms needs independent rows with a column for each of {self.names}."
            )
        cov, df = (
            self._small_sample(rows) if small_sample else (rows @ self.cov @ rows.T, self.error_df)
        )
        statistic = to_host(_wald_statistic(rows @ self.coef - np.asarray(value), cov))
        if is_concrete(statistic) and np.isnan(statistic):
            raise DataError("These coefficients have a singular covariance. Test fewer of them.")
        if df is not None and np.ndim(df):
            df = df[rows.any(0)].min()
        if df is not None:
            require(df > len(rows) - 1, "There are too few clusters to test so many terms at once.")
        return to_host(
            HypothesisTest(
                method="wald",
                statistic=statistic,
                df=len(rows),
                pvalue=hotelling_sf(statistic, len(rows), df),
                converged=self.converged,
            )
        )

    def _small_sample(self, rows: np.ndarray) -> tuple[Array, Array]:
        """An unbiased sandwich, and the df of the Wishart law whose entries vary as much."""
        if self.influences is None:
            raise ValueError(
                "small_sample=True needs the subjects' influences, which only a regression with "
                "sandwich errors keeps, and not once it is saved or returned from jit."
            )
        (effects, weights), size = self.influences, len(rows)
        xp, own = namespace(effects, weights), effects @ rows.T
        cov = (own.T * weights) @ own
        lengths = (own * xp.linalg.solve(cov, own.T).T).sum(1)
        scatter = weights @ lengths**2 - size / weights.sum()
        return cov, xp.minimum(size * (size + 1) / xp.maximum(scatter, 1e-9), weights.sum() - 1)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its interval and Wald test."""
        lower, upper = self.interval(level)
        columns = {"coef": self.coef, "stderr": self.stderr, "lower": lower, "upper": upper}
        columns |= {"z": self.coef / self.stderr, "pvalue": self.pvalues}
        return as_frame(columns, self.names, "term")

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the coefficients with their intervals."""
        return draw("coefficients", self, ax, level=level)

    def _heading(self) -> str:
        return "Coefficients"
