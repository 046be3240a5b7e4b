"""What a fit of the Poisson or the gamma frailty likelihood offers, beside its estimates."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from jax.scipy.special import gammaln

from pcjax._core.errors import DataError, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Flag
from pcjax._numerics.arrays import divide
from pcjax._numerics.distributions import chi2_sf
from pcjax.data import EventData, PanelData, Subjects
from pcjax.results.base import Result, as_frame, nan_if_failed
from pcjax.results.hypothesis import HypothesisTest

LIKELIHOODS = ("likelihood", "gamma_frailty")
_OVERDISPERSED = 3.0  # a score statistic


def log_factorials(data: PanelData | EventData) -> Array:
    """The sum of log(count!), which the losses leave out."""
    rows, xp = data.rows, namespace(data)
    if xp is np:
        from scipy.special import gammaln as on_host

        return np.asarray(data.weights)[rows.subject] @ on_host(rows.count + 1)
    return xp.asarray(data.weights)[rows.subject] @ gammaln(rows.count + 1)


def ratio_test(gain: Array, df: int, on_boundary: bool, converged: Flag) -> HypothesisTest:
    """For this `gain` in log-likelihood. A variance that is 0 under the null is `on_boundary`.

    The law is then an even mixture of chi-squares on df and df - 1 (Self and Liang 1987).
    """
    xp = namespace(gain)
    valid = require(
        gain > -1e-6, "The smaller model fits better, so they are not nested.", ValueError
    )
    statistic = 2 * xp.maximum(gain, 0)
    pvalue = chi2_sf(statistic, df)
    if on_boundary:
        pvalue = (pvalue + (chi2_sf(statistic, df - 1) if df > 1 else statistic < 1e-8)) / 2
    test = HypothesisTest(
        method="likelihood_ratio", statistic=statistic, df=df, pvalue=pvalue, converged=converged
    )
    return nan_if_failed(to_host(test), valid)


def frailty_table(
    data: Subjects, events: Array, expected: Array, at_risk: Array, dispersion: Array
) -> pd.DataFrame:
    frailty = (1 + dispersion * events) / (1 + dispersion * expected)
    columns = {"events": events, "expected": expected, "frailty": frailty}
    columns["rate"] = frailty * divide(expected, at_risk)
    ids = np.arange(data.n_subjects) if data.ids is None else data.ids
    return as_frame(columns, ids, "id")[np.asarray(data.weights) > 0]


class LikelihoodFit(Result):
    """The members below need loss="likelihood" or "gamma_frailty"."""

    params_stderr: dict[str, Array] | None = None
    _log_factorials: Array | None = None

    if TYPE_CHECKING:
        loss: str
        basis: str
        loglik: Array | None
        params: dict[str, Array]
        converged: Flag

    def _size(self) -> int | None:
        """The number of the baseline's parameters, if that is fixed."""
        raise NotImplementedError

    def _expected_counts(self) -> Array:
        """By row of the data."""
        raise NotImplementedError

    def of_data(self, data: PanelData | EventData) -> Self:
        """With the constant that completes the likelihood of these data."""
        return self._replace(
            _log_factorials=log_factorials(data) if self.loss in LIKELIHOODS else None
        )

    def _fitted_data(self) -> PanelData | EventData:
        if (data := getattr(self, "data", None)) is None:
            raise ValueError("A saved fit does not keep its data. Refit the model.")
        return data

    @property
    def log_likelihood(self) -> Array:
        """The whole log-likelihood, as R gives it: `loglik` with the counts' factorials."""
        if self.loss not in LIKELIHOODS or self.loglik is None or self._log_factorials is None:
            raise AttributeError(f"Only a new fit of a loss in {LIKELIHOODS} has a likelihood.")
        return self.loglik - self._log_factorials

    def _free_terms(self) -> set[str]:
        return {*getattr(self, "names", ()), *["(dispersion)"] * (self.loss == "gamma_frailty")}

    @property
    def aic(self) -> Array:
        """Akaike's criterion, which is lower for the better model. NaN for a step function."""
        size = self._size()
        return (
            2 * (np.nan if size is None else size + len(self._free_terms()))
            - 2 * self.log_likelihood
        )

    def _by_subject(self) -> tuple[Array, Array, Array]:
        """Events, expected events and time at risk."""
        rows = self._fitted_data().rows
        columns = rows.count, self._expected_counts()[: len(rows.count)], rows.time - rows.start
        events, expected, at_risk = (
            np.bincount(rows.subject, np.asarray(x) * rows.mask, rows.n_subjects) for x in columns
        )
        return events, expected, at_risk

    def warn_if_overdispersed(self, what: str) -> None:
        """By the score test for a frailty (Dean and Lawless 1989)."""
        data = getattr(self, "data", None)
        if self.loss == "likelihood" and data is not None and is_concrete(self, data):
            events, expected, _ = self._by_subject()
            excess = data.weights @ ((events - expected) ** 2 - events)
            if excess > _OVERDISPERSED * np.sqrt(2 * data.weights @ expected**2):
                warn(
                    f"The counts vary more than Poisson counts do, so {what} too small. Use "
                    "loss='gamma_frailty', or the sandwich errors."
                )

    def likelihood_ratio_test(self, smaller: Self) -> HypothesisTest:
        """Test this model against a smaller one. Unlike the Wald tests, it trusts the likelihood.

        Args:
            smaller: A fit to the same data, with fewer terms or no frailty. Its basis must be the
                same, or "linear" within "power".

        Returns:
            A `HypothesisTest`.
        """
        gain, added = (
            self.log_likelihood - smaller.log_likelihood,
            self._free_terms() - smaller._free_terms(),
        )
        bases = smaller.basis, self.basis
        df = len(added) + (bases == ("linear", "power"))
        same_basis = bases[0] == bases[1] and smaller._size() == self._size()
        shared = all(
            (getattr(self, name, None) is None) == (getattr(smaller, name, None) is None)
            for name in ("_strata", "_offset")
        )
        nested = smaller._free_terms() <= self._free_terms() and shared
        if not (df and nested and (same_basis or bases == ("linear", "power"))):
            raise ValueError("Give a model whose terms are some of this one's, on the same basis.")
        if (
            "penalty" in self.params | smaller.params
            or getattr(getattr(self, "refit", None), "cluster", None) is not None
        ):
            raise DataError(
                "The test is not valid with a penalty or clusters, or with sampling weights. "
                "Use wald_test."
            )
        both = self._log_factorials, smaller._log_factorials
        if is_concrete(both) and not np.isclose(*both):  # type: ignore[arg-type]
            raise ValueError("The two models were fitted to different data.")
        self.warn_if_overdispersed("this p-value is")
        return ratio_test(gain, df, "(dispersion)" in added, self.converged & smaller.converged)

    def frailties(self) -> pd.DataFrame:
        """Each subject's frailty and rate, as expected from its own history.

        Returns:
            By id: the `events` n; the number m `expected` without a frailty; the `frailty`,
            (1 + dn) / (1 + dm) for the dispersion d; and the `rate`, which is that times m over
            the time at risk.
        """
        if self.loss != "gamma_frailty":
            raise ValueError("This fit has no frailty. Give loss='gamma_frailty'.")
        return frailty_table(self._fitted_data(), *self._by_subject(), self.params["dispersion"])
