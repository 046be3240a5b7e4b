"""A fitted mean function."""

from typing import Any

import numpy as np
import pandas as pd

from pcjax._core.failure import nan_unless
from pcjax._core.result import Result, draw
from pcjax._core.tree import Array, static, to_host, transient
from pcjax.basis import SplineCurve
from pcjax.basis._curves import Curve
from pcjax.inference._bands import delta_stderr, normal_band
from pcjax.mean._refit import Refit, refit_band


class CurveFit(Result):
    """A fitted curve with its uncertainty."""

    curve: Curve
    cov: Array | None
    converged: Array
    last_visit: Array | None = None
    _refit: Refit | None = transient()

    @property
    def _end(self) -> float:
        """Where the data stop saying anything about the curve."""
        return float(self.curve.upper if self.last_visit is None else self.last_visit)

    def __call__(self, t: Array) -> Array:
        """The curve at t."""
        return self.curve(t)

    def rate(self, t: Array) -> Array:
        """The derivative of the curve at t. A step function has none."""
        return self.curve.rate(t)

    def stderr(self, t: Array) -> Array:
        """The sandwich standard error of a spline at t."""
        if not isinstance(self.curve, SplineCurve):
            raise ValueError("Only a spline fit has a standard error. Use band() for an interval.")
        return delta_stderr(self.curve.basis(t), self.cov)

    def band(
        self,
        t: Array,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        draws: int = 1000,
        seed: Array = 0,
    ) -> tuple[Array, Array]:
        """(lower, upper) at t: pointwise, or `simultaneous` over all the times given.

        A spline's come from its sandwich covariance, and any other curve's from subsampling.
        """
        if not isinstance(self.curve, SplineCurve):
            band = refit_band(self._refit, t, None, level, simultaneous, draws, seed)
            return nan_unless(self.converged, band)
        gradient = self.curve.basis(t)
        return to_host(normal_band(self(t), gradient, self.cov, level, simultaneous, draws, seed))

    def summary(self, times: Array | None = None, level: float = 0.95) -> pd.DataFrame:
        """The curve at `times` (five by default), with pointwise intervals for a spline."""
        if times is None:
            times = np.linspace(0, self._end, 6)[1:]
        times = np.atleast_1d(np.asarray(times, float))
        table = pd.DataFrame({"mean": np.asarray(self(times))}, pd.Index(times, name="time"))
        if isinstance(self.curve, SplineCurve):
            table["stderr"] = np.asarray(self.stderr(times))
            table["lower"], table["upper"] = np.asarray(self.band(times, level))
        return table

    def plot(self, ax: Any = None, *, band: bool | None = None, level: float = 0.95) -> Any:
        """Draw the curve. The pointwise band is drawn by default if it needs no refits."""
        return draw("curves", self, ax, band=band, level=level)


class MeanFit(CurveFit):
    """An estimate of E N(t). Call it for its value at any times.

    Attributes:
        curve: The step function or spline.
        cov: The sandwich covariance of a spline's coefficients, otherwise None.
        loglik: Minus the total loss: for a likelihood, its logarithm without factorial terms.
        params: The loss's own parameters, by name.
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
    residual: Array
    iterations: Array

    def _heading(self) -> str:
        return f"Mean function ({self.loss}, {self.basis} basis)"
