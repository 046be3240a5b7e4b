"""What all regression models return."""

import numpy as np
import pandas as pd

from pcjax._core.limits import warn_if_few
from pcjax._core.tree import is_concrete, namespace, static, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag
from pcjax.results.base import Result, as_frame
from pcjax.results.estimates import Estimates
from pcjax.results.hypothesis import HypothesisTest
from pcjax.results.wald import Terms, combinations, wald_test

_PER_TERM = 20  # subjects, for a joint test to hold its size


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

    def estimates(self) -> Estimates:
        """The coefficients, in the form that all results share."""
        return Estimates(
            names=self.names,
            value=self.coef,
            cov=self.cov,
            converged=self.converged,
            error_df=self.error_df,
        )

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values for each coefficient being 0."""
        return self.estimates().pvalues

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for each coefficient, at this `level`."""
        return self.estimates().interval(level)

    def wald_test(
        self, terms: Terms = None, value: ArrayLike = 0.0, *, small_sample: bool = False
    ) -> HypothesisTest:
        """Test that coefficients, or combinations of them, equal `value`.

        Args:
            terms: A name or a list of names, where a factor's name stands for all its levels; or
                a matrix with a row for each combination. By default, all coefficients.
            value: What they are under the null.
            small_sample: Whether to refer the test to Hotelling's law, with degrees of freedom
                from how evenly the subjects share the variance (Tipton and Pustejovsky 2015).

        Returns:
            A `HypothesisTest`.
        """
        rows = combinations(self.names, terms)
        if not small_sample:
            self._warn_if_many_terms(len(rows))
            return self.estimates().wald_test(terms, value)
        distance = rows @ self.coef - np.asarray(value)
        return wald_test(distance, *self._small_sample(rows), self.converged)

    def _warn_if_many_terms(self, size: int) -> None:
        if size == 1 or self.influences is None or self.error_df is not None:
            return
        if is_concrete(self.influences):
            subjects, remedy = self.influences[1].sum(), "Give wald_test small_sample=True."
            warn_if_few(
                subjects,
                _PER_TERM * size,
                f"There are {size} terms and only {subjects:g} subjects",
                remedy,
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
        return self.estimates().plot(ax, level=level)

    def _heading(self) -> str:
        return "Coefficients"
