"""A fitted mean function."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.failure import nan_unless
from pcjax._core.tree import static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag, PyTree, Scalar, Seed
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.linalg import delta_stderr
from pcjax.basis import Curve, PowerCurve, SmoothCurve
from pcjax.data import PanelData
from pcjax.inference import Derived, HypothesisTest, effective_df, normal_band
from pcjax.mean._likelihood import LikelihoodFit
from pcjax.mean._refit import Refit
from pcjax.mean._trend import trend_test
from pcjax.results.base import Result, draw, warn_if_past
from pcjax.results.estimates import Estimates, curve_times, time_names


def curve_df(curve: SmoothCurve, effects: Array, weights: Array, cluster: Clusters | None) -> Array:
    """The typical degrees of freedom of a smooth curve's variance, from its coefficients' effects.

    >>> import pcjax
    >>> line = pcjax.basis.PowerCurve(coef=np.zeros(1), upper=1.0)
    >>> float(curve_df(line, np.array([[-1.0], [0.0], [1.0]]), np.ones(3), None))
    2.0
    """
    slopes = curve.gradient(curve.upper * np.array([0.2, 0.4, 0.6, 0.8]))
    return 1 / jnp.mean(1 / effective_df(effects @ slopes.T, weights, cluster))


class CurveFit(Result):
    """A fitted curve with its uncertainty."""

    curve: Curve
    cov: Array | None
    converged: Flag
    last_visit: Array | None = None
    error_df: Array | None = None
    refit: Refit | None = transient()

    @property
    def end(self) -> float:
        """Where the data stop saying anything about the curve."""
        return float(self.curve.upper if self.last_visit is None else self.last_visit)

    def _warn_if_past(self, t: ArrayLike) -> None:
        if not isinstance(self.curve, PowerCurve):  # which goes on by its own law
            warn_if_past(t, self.curve.upper if self.last_visit is None else self.last_visit)

    def __call__(self, t: ArrayLike) -> Array:
        """The curve at t."""
        self._warn_if_past(t)
        return self.curve(t)

    def rate(self, t: ArrayLike) -> Array:
        """The derivative of the curve at t. A step function has none."""
        self._warn_if_past(t)
        return self.curve.rate(t)

    def stderr(self, t: ArrayLike) -> Array:
        """The sandwich standard error of a spline or a power law at t."""
        if not isinstance(self.curve, SmoothCurve) or self.cov is None:
            raise ValueError("A step function has no standard error. Use band() for an interval.")
        return delta_stderr(self.curve.gradient(t), self.cov)

    def band(
        self,
        t: ArrayLike,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> tuple[Array, Array]:
        """(lower, upper) at t: pointwise, or `simultaneous` over all the times given.

        A spline's come from its sandwich covariance, and any other curve's from subsampling.
        """
        if not isinstance(self.curve, SmoothCurve) or self.cov is None:
            self._warn_if_past(t)
            band = Refit.band(self.refit, t, None, level, simultaneous, draws, seed)
            return nan_unless(self.converged, band)
        gradient = self.curve.gradient(t)
        options = level, simultaneous, draws, seed, self.error_df
        return to_host(normal_band(self(t), gradient, self.cov, *options))

    def estimates(self, times: ArrayLike | None = None) -> Estimates:
        """The curve at these `times`, five by default. A step function has no errors."""
        t = curve_times(times, lambda: self.end)
        cov: Array = np.full((len(t), len(t)), np.nan)
        if isinstance(self.curve, SmoothCurve) and self.cov is not None:
            cov = self.curve.gradient(t) @ self.cov @ self.curve.gradient(t).T
        found = Estimates(
            names=time_names(t),
            value=self(t),
            cov=cov,
            converged=self.converged,
            error_df=self.error_df,
        )
        if self.cov is None and self.refit is None:
            return found
        return found._with_interval(lambda level: self.band(t, level), costly=self.cov is None)

    def summary(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The curve at `times` (five by default), with pointwise intervals for a spline."""
        times = curve_times(times, lambda: self.end)
        table = pd.DataFrame({"mean": np.asarray(self(times))}, pd.Index(times, name="time"))
        if isinstance(self.curve, SmoothCurve):
            table["stderr"] = np.asarray(self.stderr(times))
            table["lower"], table["upper"] = np.asarray(self.band(times, level))
        return table

    def plot(
        self, ax: Axes | None = None, *, band: bool | None = None, level: float = 0.95
    ) -> Axes:
        """Draw the curve. The pointwise band is drawn by default if it needs no refits."""
        return draw("curves", self, ax, band=band, level=level)


class MeanFit(CurveFit, LikelihoodFit):
    """An estimate of E N(t). Call it for its value at any times.

    Attributes:
        curve: The step function, spline or power law.
        cov: The sandwich covariance of `curve.coef`; None for a step function.
        error_df: Its degrees of freedom, which widen the intervals.
        loglik: Minus the total loss: for a likelihood, its logarithm without factorial terms.
        params: The loss's own parameters by name, a power law's "scale" and "shape", and a
            spline's "penalty".
        params_stderr: The standard error of a gamma frailty's "dispersion".
        last_visit: The last time with a visit, after which the curve is flat.
        converged: Whether the solver reached its tolerance.
        residual: The solver's KKT residual.
        iterations: The solver's steps.

    >>> import pcjax
    >>> pcjax.fit_mean(pcjax.datasets.bladder()).converged
    True
    """

    loss: str = static()
    basis: str = static()
    loglik: Array | None
    params: dict[str, Array]
    residual: Scalar
    iterations: Array | int
    data: PanelData | None = transient()

    def _size(self) -> int | None:
        smooth = isinstance(self.curve, SmoothCurve) and "penalty" not in self.params
        return len(self.curve.coef) if smooth else None  # type: ignore[union-attr]

    def _expected_counts(self) -> Array:
        rows = self._fitted_data().rows
        return self.curve(rows.time) - self.curve(rows.start)

    def _heading(self) -> str:
        return f"Mean function ({self.loss}, {self.basis} basis)"

    def trend_test(self) -> HypothesisTest:
        """Test that a power law's shape is 1, so that the rate is constant."""
        return trend_test(self.curve, self.cov, self.converged, self.error_df)

    def derived(self, function: Callable[[SmoothCurve], PyTree]) -> Derived:
        """A JAX function of a smooth curve, such as `lambda c: c.shape`, with its errors."""
        if not isinstance(self.curve, SmoothCurve) or self.cov is None:
            raise ValueError("A step function has no standard error. Use basis='spline'.")
        own = Derived(
            names=(),
            params=self.curve,
            stderr=None,
            coef=self.curve.coef,
            cov=self.cov,
            converged=self.converged,
            error_df=self.error_df,
        )
        return own.derived(function)
