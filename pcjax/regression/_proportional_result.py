"""A fitted proportional means model."""

from typing import cast

import numpy as np
import pandas as pd

from pcjax._core.failure import nan_unless
from pcjax._core.tree import namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Scalar, Seed
from pcjax._numerics.arrays import divide
from pcjax.basis import Curve, PowerCurve, SmoothCurve
from pcjax.data import EventData, PanelData
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.inference import Coefficients, HypothesisTest, normal_band
from pcjax.mean import LikelihoodFit, Refit, trend_test
from pcjax.regression._strata import Strata
from pcjax.results.base import warn_if_past


class ProportionalMeans(Coefficients, LikelihoodFit):
    r"""$E N(t) = \text{baseline}(t) e^{\text{coef}'z}$.

    Attributes:
        loglik: Minus the total loss; None for an estimating equation.
        params: The loss's own parameters by name, and a power law's "scale" and "shape".
        params_stderr: The standard error of a gamma frailty's "dispersion".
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
    _offset: ModelColumns | None = None
    _offset_centre: Array | None = None
    _strata: Strata | None = None
    _end: Array | None = transient()  # of the data
    refit: Refit | None = transient()
    data: PanelData | EventData | None = transient()

    def _warn_if_past(self, t: ArrayLike) -> None:
        if not isinstance(self._curve, PowerCurve):  # which goes on by its own law
            whole = self._curve.upper if self._strata is None else self._strata.length
            warn_if_past(t, whole if self._end is None else self._end)

    def _at_zero(self) -> Array:
        known = 0 if self._offset_centre is None else self._offset_centre
        return namespace(self).exp(-self._centre @ self.coef - known)

    def _one_curve(self) -> Curve:
        if self._strata is not None:
            raise ValueError(
                "Each stratum has its own baseline, and none has a band. Use predict, or name the "
                "stratum, as in baseline(t, {'site': 'north'})."
            )
        return self._curve

    def baseline(self, t: ArrayLike, stratum: NewCovariates | None = None) -> Array:
        """The mean function at z = 0. With strata(), that of each row of `stratum`."""
        self._warn_if_past(t)
        if stratum is None:
            return self._one_curve()(t) * self._at_zero()
        if self._strata is None:
            raise ValueError("The formula has no strata(), so there is one baseline.")
        return self._strata.curves(self._curve, stratum, t) * self._at_zero()

    @property
    def baseline_curve(self) -> Curve:
        """The same as a curve, with its rate."""
        return self._one_curve().scaled(self._at_zero())

    def trend_test(self) -> HypothesisTest:
        """Test that a power-law baseline's shape is 1, so that the rate is constant."""
        return trend_test(self._curve, self._joint_cov, self.converged, self.error_df)

    def _ratios(self, rows: Array, offset: Array | None = None) -> Array:
        linear = (rows - self._centre) @ self.coef + (0 if offset is None else offset)
        return namespace(linear).exp(linear)

    def _known(self, covariates: NewCovariates, t: ArrayLike) -> Scalar:
        """The offset's factor for each row, shaped to multiply its means at t."""
        if self._offset is None or self._offset_centre is None:
            return 1.0
        offset = self._offset.matrix(covariates) - self._offset_centre
        return namespace(offset).exp(offset).reshape(-1, *(1,) * np.ndim(cast(Array, t)))

    def predict(self, covariates: NewCovariates, t: ArrayLike) -> Array:
        """The mean at times t for each row of a data frame or dict: rows first, then times."""
        self._warn_if_past(t)
        curve = (
            self._curve(t)
            if self._strata is None
            else self._strata.curves(self._curve, covariates, t)
        )
        ratios = self._ratios(self._design.matrix(covariates))
        return (
            ratios.reshape(-1, *(1,) * np.ndim(cast(Array, t))) * curve * self._known(covariates, t)
        )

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
        self._warn_if_past(t)
        rows, curve, known = (
            self._design.matrix(covariates),
            self._one_curve(),
            self._known(covariates, t),
        )
        options = level, simultaneous, draws, seed
        if isinstance(curve, SmoothCurve):
            xp, ratios = namespace(self, rows, t), self._ratios(rows)
            mean = xp.multiply.outer(ratios, curve(t))
            by_coef = xp.einsum("r...,rp->r...p", mean, rows - self._centre)
            gradient = xp.concatenate([by_coef, xp.multiply.outer(ratios, curve.gradient(t))], -1)
            band = normal_band(mean, gradient, self._joint_cov, *options, self.error_df)
        else:
            band = nan_unless(
                self.converged, Refit.band(self.refit, t, rows - self._centre, *options)
            )
        return to_host((band[0] * known, band[1] * known))

    def rate_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """exp(coef), with its interval and the Wald p-value."""
        table = self.summary(level)
        ratios = np.exp(table[["coef", "lower", "upper"]]).rename(columns={"coef": "rate_ratio"})
        return ratios.assign(pvalue=table["pvalue"])

    def _expected(self, refit: Refit) -> Array:
        rows, ratios = refit.visits, self._ratios(np.asarray(refit.covariates), refit.offset)
        return ratios[rows.subject] * (self._curve(rows.time) - self._curve(rows.start))

    def _size(self) -> int | None:
        return len(self._curve.coef) if isinstance(self._curve, SmoothCurve) else None

    def _expected_counts(self) -> Array:
        return self._expected(cast(Refit, self.refit))

    def residuals(self) -> pd.DataFrame:
        """Observed and expected new events at each visit, with raw and Pearson residuals.

        Pearson's divide by the model's standard deviation, which includes any gamma frailty.
        """
        if self.data is None or self.refit is None:
            raise ValueError("A saved fit does not keep its data. Refit the model for residuals.")
        rows, refit = self.data.rows, self.refit
        expected = np.maximum(self._expected(refit), 0)[np.flatnonzero(rows.mask)]
        table = self.data.to_frame().rename(
            columns={"stop": "time", "event": "count"} if isinstance(self.data, EventData) else {}
        )
        table = table[["id", "time", "count"]].assign(expected=expected)
        difference = table["count"].to_numpy() - expected
        dispersion = self.params["dispersion"] if self.loss == "gamma_frailty" else 0
        variance = expected * (1 + dispersion * expected)
        return table.assign(residual=difference, pearson=divide(difference, np.sqrt(variance)))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its interval, Wald test and rate ratio."""
        return super().summary(level).assign(rate_ratio=np.exp(self.coef))

    def _heading(self) -> str:
        return f"Proportional means ({self.loss}, {self.basis} baseline, {self.se} errors)"
