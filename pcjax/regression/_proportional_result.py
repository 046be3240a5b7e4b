"""A fitted proportional means model."""

import numpy as np
import pandas as pd

from pcjax._core.arrays import divide
from pcjax._core.failure import nan_unless
from pcjax._core.tree import namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Seed
from pcjax.basis import Curve, SmoothCurve
from pcjax.data import EventData, PanelData, Visits
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.inference import Coefficients, HypothesisTest, normal_band
from pcjax.mean import Refit, trend_test


class ProportionalMeans(Coefficients):
    """E N(t) = baseline(t) exp(coef'z).

    Attributes:
        loglik: Minus the total loss; None for an estimating equation.
        params: The loss's own parameters by name, and a power law's "scale" and "shape".
        residual: The solver's KKT residual.
        iterations: The solver's steps.
        failed_draws: Bootstrap samples that had no finite fit.

    >>> import pcjax
    >>> model = pcjax.fit_proportional_means(pcjax.datasets.bladder(), "number + size + treatment")
    >>> new = {"number": 1, "size": 1, "treatment": ["placebo", "thiotepa"]}
    >>> model.predict(new, [12, 24, 36]).shape
    (2, 3)
    """

    loss: str = static()
    basis: str = static()
    se: str = static()
    loglik: Array | None
    params: dict[str, Array]
    residual: Array
    iterations: Array
    failed_draws: Array
    # The curve is kept at the mean covariates, as z = 0 may be too far off to represent.
    _curve: Curve
    _centre: Array
    _joint_cov: Array
    _design: ModelColumns
    refit: Refit | None = transient()
    data: PanelData | EventData | None = transient()

    def baseline(self, t: ArrayLike) -> Array:
        """The mean function at z = 0."""
        return self._curve(t) * namespace(self).exp(-self._centre @ self.coef)

    @property
    def baseline_curve(self) -> Curve:
        """The same as a curve, with its rate."""
        return self._curve.scaled(namespace(self).exp(-self._centre @ self.coef))

    def trend_test(self) -> HypothesisTest:
        """Test that a power-law baseline's shape is 1, so that the rate is constant."""
        return trend_test(self._curve, self._joint_cov, self.converged)

    def _ratios(self, rows: Array) -> Array:
        return namespace(self, rows).exp((rows - self._centre) @ self.coef)

    def predict(self, covariates: NewCovariates, t: ArrayLike) -> Array:
        """The mean at times t for each row of a data frame or dict: rows first, then times."""
        ratios, curve = self._ratios(self._design.matrix(covariates)), self._curve(t)
        return namespace(ratios, curve).multiply.outer(ratios, curve)

    def band(
        self,
        covariates: NewCovariates,
        t: ArrayLike,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> tuple[Array, Array]:
        """(lower, upper) for `predict`, as in `MeanFit.band`."""
        rows = self._design.matrix(covariates)
        if not isinstance(self._curve, SmoothCurve):
            band = Refit.band(self.refit, t, rows - self._centre, level, simultaneous, draws, seed)
            return nan_unless(self.converged, band)
        mean, xp = self.predict(covariates, t), namespace(self, rows, t)
        by_coef = xp.einsum("r...,rp->r...p", mean, rows - self._centre)
        by_spline = xp.multiply.outer(self._ratios(rows), self._curve.gradient(t))
        gradient = xp.concatenate([by_coef, by_spline], -1)
        return to_host(
            normal_band(mean, gradient, self._joint_cov, level, simultaneous, draws, seed)
        )

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(coef), with its interval and the Wald p-value."""
        table = self.summary(level)
        ratios = np.exp(table[["coef", "lower", "upper"]]).rename(columns={"coef": "rate_ratio"})
        return ratios.assign(pvalue=table["pvalue"])

    def _expected(self, rows: Visits, refit: Refit) -> Array:
        ratios = self._ratios(np.asarray(refit.covariates)[rows.subject])
        return ratios * (self._curve(rows.time) - self._curve(rows.start))

    def residuals(self) -> pd.DataFrame:
        """Observed and expected new events at each visit, with raw and Pearson residuals."""
        if self.data is None or self.refit is None:
            raise ValueError("A saved fit does not keep its data. Refit the model for residuals.")
        rows, refit = self.data.rows, self.refit
        expected = np.maximum(self._expected(rows, refit), 0)[np.asarray(rows.mask)]
        table = self.data.to_frame().rename(
            columns={"stop": "time", "event": "count"} if isinstance(self.data, EventData) else {}
        )
        table = table[["id", "time", "count"]].assign(expected=expected)
        difference = table["count"].to_numpy() - expected
        return table.assign(residual=difference, pearson=divide(difference, np.sqrt(expected)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its interval, Wald test and rate ratio."""
        return super().summary(level).assign(rate_ratio=np.exp(self.coef))

    def _heading(self) -> str:
        return f"Proportional means ({self.loss}, {self.basis} baseline, {self.se} errors)"
