"""A fitted process: its parameters, its mean and its present rate."""

import numpy as np
import pandas as pd

from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, ArrayLike, Axes, Scalar
from pcjax._numerics.distributions import as_t, chi2_quantile, chi2_sf, normal_critical
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.processes._fit_check import score_test
from pcjax.processes._forecasting import Forecasting
from pcjax.processes._growth import age_at_target
from pcjax.processes._one_system import mtbf_factors, shape_pvalue
from pcjax.results.base import as_frame, draw, nan_if_failed
from pcjax.results.estimates import Estimates
from pcjax.results.hypothesis import HypothesisTest


class ProcessFit(Forecasting):
    """A parametric process. Call it for the mean number of events by any ages.

    `coef` has the parameters of M(t), the covariates' coefficients, and then any dispersion.

    Attributes:
        se: "model" or "robust".
        loglik: The log-likelihood, whole.
        events: The number in the data.

    >>> import pcjax
    >>> fit = pcjax.fit_process(pcjax.datasets.infections(), shape="constant", se="robust")
    >>> round(float(fit.mtbf)), round(float(fit(365)), 2)
    (493, 0.74)
    """

    se: str = static()
    loglik: Array
    events: Array
    _design: ModelColumns | None
    _log_average: Array  # of exp(b'z) over the subjects
    _log_rate: tuple[Array, Array]  # the current one, with its error
    _pivot_df: Array | None  # 0 unless the data are of one system
    # The baseline at the mean covariates, on its fitted clock, and b'z there. Older files lack it.
    _at_centre: tuple[Array, Array] | None = None

    @property
    def rate(self) -> Array:
        """The current rate: its mean over the living subjects, each at its own age."""
        return namespace(self).exp(self._log_rate[0])

    @property
    def mtbf(self) -> Array:
        """The current mean time between failures, 1 / `rate`."""
        return 1 / self.rate

    def __call__(self, t: ArrayLike, covariates: NewCovariates | None = None) -> Array:
        """The mean at ages t: over the data's subjects, or for each row of `covariates`."""
        xp, size = namespace(self, t), len(self._baseline.names)
        baseline, (params, centre) = self._baseline, self._at_centre or (self.coef[:size], 0.0)
        if self._at_centre is None and self.shape != "spline":
            baseline = baseline._replace(oldest=np.ones(()))
        mean = baseline.mean(params, xp.asarray(t, float))
        if covariates is None:
            return mean * xp.exp(self._log_average - centre)
        if self._design is None:
            raise ValueError("This model has no covariates, so leave them out.")
        matrix = self._design.matrix(covariates)
        linear = matrix @ self.coef[size:][: matrix.shape[1]]
        return xp.multiply.outer(xp.exp(linear - centre), mean)

    @property
    def pvalues(self) -> Array:
        """Two-sided, for each parameter being 0. That of one system's shape is exact."""
        wald, df, xp = super().pvalues, self._pivot_df, namespace(self)
        if df is None or (is_concrete(df) and not np.any(df)):
            return wald
        exact = shape_pvalue(self.coef[..., 1], self.events, df)
        is_exact = xp.asarray(df > 0)[..., None] & (np.arange(2) == 1)
        return xp.where(is_exact, xp.asarray(exact)[..., None], wald)

    def estimates(self) -> Estimates:
        """The parameters. One system's shape has its exact interval (Crow 1974)."""
        plain, df, xp = super().estimates(), self._pivot_df, namespace(self)

        def interval(level: float) -> tuple[Array, Array]:
            lower, upper = plain.interval(level)
            if self.names[-1] == "dispersion":
                lower = xp.where(
                    np.arange(len(self.names)) == len(self.names) - 1, xp.maximum(lower, 0), lower
                )
            if df is None or (is_concrete(df) and not np.any(df)):
                return lower, upper
            tail, exact = (1 - level) / 2, (df > 0)[..., None] & (np.arange(2) == 1)
            ends = (
                xp.log(chi2_quantile(p, xp.maximum(df, 1)) / (2 * self.events))
                for p in (tail, 1 - tail)
            )
            below, above = (self.coef + end[..., None] for end in ends)
            return xp.where(exact, below, lower), xp.where(exact, above, upper)

        return plain._with_interval(interval)

    def current(self, level: float = 0.95) -> pd.DataFrame:
        """The current `rate` and `mtbf`, with intervals at this `level`.

        For one system's power law they are Crow's (1982) bounds, which hold with few failures.
        """
        margin = as_t(normal_critical(level), self.error_df) * self._log_rate[1]
        below, above = np.exp([-margin, margin])
        if self._pivot_df and self.converged:
            below, above = mtbf_factors(float(self.events), float(self._pivot_df), level)
        columns = {
            "estimate": [self.rate, self.mtbf],
            "lower": [self.rate / above, self.mtbf * below],
            "upper": [self.rate / below, self.mtbf * above],
        }
        return as_frame(columns, ("rate", "mtbf"), "now")

    def time_to_mtbf(self, target: Scalar) -> Estimates:
        r"""The age from which the current mean time between failures is at least `target`.

        For the power law it is $(target \cdot scale \cdot shape)^{1 / (1 - shape)}$. It is counted
        from age 0, so for one system it is the whole test time, and not what remains.

        Args:
            target: The mean time between failures, in the data's unit of time.

        Returns:
            `Estimates` of that age. Infinity means never, which as the upper limit says that the
            data do not prove growth.

        >>> import pcjax
        >>> failures = {"time": [3, 10, 28, 70, 130, 260, 420, 700]}
        >>> data = pcjax.read_events(failures, one_system=True, event=None, followup="last")
        >>> pcjax.fit_process(data).time_to_mtbf(250).value.round().tolist()
        [1027.0]
        """
        if self.shape not in ("power", "loglinear") or self._design is not None:
            raise DataError(
                "This needs a rate that keeps to one trend. Fit shape='power' or 'loglinear' with "
                "no formula, to all the units or to a subset of them."
            )
        xp, oldest = namespace(self, target), self._baseline.oldest
        goal, message = xp.asarray(target, float), "target must be one positive length of time."
        valid = require(goal.ndim == 0 and (goal > 0) & (goal < np.inf), message, ValueError)
        age, limits = age_at_target(self.shape, self.coef[:2], self.cov[:2, :2], oldest, goal)
        if is_concrete(age) and age == np.inf:
            warn("The fitted rate does not fall with age, so no target is ever reached and held.")
        elif is_concrete(age) and age > oldest:
            warn(
                f"That is {age - oldest:.4g} past the oldest age seen, {oldest:g}. It rests on "
                "the shape holding until then, which the interval does not allow for."
            )

        def interval(level: float) -> tuple[Array, Array]:
            lower, upper = limits(as_t(normal_critical(level), self.error_df))
            return xp.atleast_1d(lower), xp.atleast_1d(upper)

        found = self._as_time(age)._with_interval(interval)
        return nan_if_failed(found, valid)._noting(self._notes)

    def goodness_of_fit(self) -> HypothesisTest:
        """Test the shape, against a mean that may depart from it in five stretches of age.

        A spline is given three stretches more than it has coefficients.
        """
        kept = self._with_data()
        if self.shape == "spline":
            corrected("the test of a spline's shape", (0, 4))
        statistic, df = to_host(score_test(kept.model, kept.params))
        if is_concrete(df) and df == 0:
            raise DataError("This shape can fit any counts at so few times, so there is no test.")
        test = HypothesisTest(
            method=f"fit of the {self.shape} shape",
            statistic=statistic,
            df=df,
            pvalue=chi2_sf(statistic, df),
            converged=self.converged,
        )
        return nan_if_failed(test, df > 0)._noting(self._notes)

    def plot(self, ax: Axes | None = None, *, level: float = 0.95, duane: bool = False) -> Axes:
        """Draw the mean over the estimate that assumes no shape.

        Args:
            ax: Where to draw.
            level: That of the latter's band, for exact times of many subjects.
            duane: Whether to draw t / M(t) on logarithmic axes, where a power law is a line.

        Returns:
            The axes.
        """
        data, oldest = self._with_data().data, float(self._baseline.oldest)
        return draw(
            "process_plots.fit", self, ax, data=data, oldest=oldest, level=level, duane=duane
        )

    def _heading(self) -> str:
        frailty = " with a gamma frailty" * (self.names[-1] == "dispersion")
        return f"Poisson process of {self.shape} shape{frailty} ({self.se} errors)"

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables()
        if self.shape == "power":
            shape = np.exp(self.summary().loc[["log_shape"], ["coef", "lower", "upper"]])
            heading = "Shape: above 1 the rate rises with age, and below 1 it falls"
            tables[heading] = shape.rename(
                index={"log_shape": "shape"}, columns={"coef": "estimate"}
            )
        return tables | {"Rate, and mean time between failures": self.current()}
