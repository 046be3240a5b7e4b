"""What all regression models return, and the scaling that they are fitted on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from pcjax._core.arrays import safe_sqrt
from pcjax._core.distributions import chi2_sf, normal_critical
from pcjax._core.errors import DataError
from pcjax._core.linalg import inverse, quadratic_form
from pcjax._core.result import Result, as_frame, draw
from pcjax._core.tree import Array, is_concrete, namespace, static, to_host
from pcjax.data._subjects import find_name
from pcjax.inference._hypothesis import HypothesisTest


class Scaling(NamedTuple):
    """Covariates are fitted centred and of unit variance, whatever their units."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, covariates: Array, weights: Array) -> "Scaling":
        covariates, weights = lax.stop_gradient((covariates, weights / weights.sum()))
        centre = weights @ covariates
        return cls(centre, jnp.sqrt(weights @ (covariates - centre) ** 2))

    def __call__(self, covariates: Array, weights: Array) -> Array:
        """Rows of weight 0 go to the centre, where no exponential can overflow."""
        return jnp.where(weights[:, None] > 0, (covariates - self.centre) / self.spread, 0)


def unbounded(scaled: Array, with_events: Array, coef: Array) -> Array:
    """Which coefficients of a log-linear rate are running to infinity.

    That takes a direction in which the rows `with_events` (their weights) do not vary, and along
    which the fit has gone far.
    """
    scaled, with_events, coef = lax.stop_gradient((scaled, with_events / with_events.sum(), coef))
    centred = scaled - with_events @ scaled
    information = (centred.T * with_events) @ centred
    drift = 1e-10 * inverse(information + 1e-10 * jnp.eye(len(coef))) @ coef
    return (jnp.abs(centred @ drift).max() > 6) & (jnp.abs(drift) > 0.1 * jnp.abs(drift).max())


def check_bounded(flags: Array, names: Sequence[str], events: str = "events") -> None:
    if is_concrete(flags) and np.any(flags):
        raise DataError(
            f"The coefficient of {[name for name, flag in zip(names, flags) if flag]} runs to "
            f"infinity, as it does when one level has no {events}, so it has no standard error. "
            "Merge that level with another, or remove the term."
        )


def standard_errors(cov: Array) -> Array:
    return safe_sqrt(namespace(cov).diagonal(cov))


class Coefficients(Result):
    """Estimates `coef`, called `names`, with their `stderr` and `cov`.

    >>> import pcjax
    >>> pcjax.survival.cox([1, 2, 3, 4], [1, 1, 1, 0], [0, 1, 0, 1]).names
    ('x0',)
    """

    names: tuple[str, ...] = static()
    coef: Array
    stderr: Array
    cov: Array
    converged: Array

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values for each coefficient being 0."""
        return chi2_sf((self.coef / self.stderr) ** 2, 1)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for each coefficient."""
        margin = normal_critical(level) * self.stderr
        return self.coef - margin, self.coef + margin

    def wald_test(self, terms: Any = None, value: Array = 0.0) -> HypothesisTest:
        """Test that coefficients, or combinations of them, equal `value`.

        `terms` is a name or a list of names, where a factor's name stands for all its levels,
        or a matrix with one row per combination. By default, all coefficients.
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
        statistic = to_host(
            quadratic_form(rows @ self.coef - np.asarray(value), rows @ self.cov @ rows.T)
        )
        if is_concrete(statistic) and np.isnan(statistic):
            raise DataError("These coefficients have a singular covariance. Test fewer of them.")
        return to_host(
            HypothesisTest(
                method="wald",
                statistic=statistic,
                df=len(rows),
                pvalue=chi2_sf(statistic, len(rows)),
                converged=self.converged,
            )
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its interval and Wald test."""
        lower, upper = self.interval(level)
        columns = {"coef": self.coef, "stderr": self.stderr, "lower": lower, "upper": upper}
        columns |= {"z": self.coef / self.stderr, "pvalue": self.pvalues}
        return as_frame(columns, self.names, "term")

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Draw the coefficients with their intervals."""
        return draw("coefficients", self, ax, level=level)

    def _heading(self) -> str:
        return "Coefficients"
