"""A fitted process, and what can be asked of it."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, warn
from pcjax._core.failure import require
from pcjax._core.names import Label
from pcjax._core.tree import Tree, is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, PyTree, Scalar, Seed
from pcjax._numerics.arrays import pad
from pcjax._numerics.distributions import as_t, chi2_quantile, chi2_sf, normal_critical
from pcjax._preparing import prepare
from pcjax.data import EventData, PanelData, chosen, times_by_subject
from pcjax.formula import ModelColumns, NewCovariates
from pcjax.inference import Coefficients
from pcjax.processes._fit_check import score_test
from pcjax.processes._forecast import Prediction, backtest, predict, waiting_times
from pcjax.processes._forecast_result import Backtest, Forecast, central
from pcjax.processes._growth import age_at_target
from pcjax.processes._model import Model
from pcjax.processes._one_system import mtbf_factors, shape_pvalue
from pcjax.processes._shapes import Baseline
from pcjax.results.base import as_frame, check_converged, draw, kept_data, nan_if_failed
from pcjax.results.estimates import Estimates, only_variances
from pcjax.results.hypothesis import HypothesisTest

Choice: TypeAlias = ArrayLike | str | Mapping[Label, object] | None
F = TypeVar("F", bound=Forecast)
_FAR_BEYOND = 0.1  # as a share of the forecast
_CLEAR_TREND = 2.58  # two-sided, at 1%


PROCESS = declare.Declaration(
    name="fit_process",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.PER_TIME_AT_RISK,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.uses(
        "Subjects who were never seen add nothing to the fit, but have a forecast."
    ),
)
_FORECAST = PROCESS.variant(
    "ProcessFit.forecast",
    sampling_weights=declare.refuses("It adds up the subjects. Fit the unweighted data."),
    time_off_risk=declare.uses(
        "This allows for future episodes as long, on average, as the past ones."
    ),
    deaths=declare.uses("The dead add nothing, and it is assumed that nobody else dies."),
    costs=declare.USES,
    never_seen=declare.USES,
)


class Kept(Tree):
    """The data, with the estimates on the scale on which they were fitted."""

    data: PanelData | EventData
    model: Model
    params: Array
    cov: Array


class ProcessFit(Coefficients):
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
    _baseline: Baseline
    _design: ModelColumns | None
    _log_average: Array  # of exp(b'z) over the subjects
    _log_rate: tuple[Array, Array]  # the current one, with its error
    _pivot_df: Array | None  # 0 unless the data are of one system
    # The baseline at the mean covariates, on its fitted clock, and b'z there. Older files lack it.
    _at_centre: tuple[Array, Array] | None = None
    _kept: Kept | None = transient()

    @property
    def shape(self) -> str:
        """ "power", "constant", "loglinear" or "spline"."""
        return self._baseline.shape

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

    def _as_time(self, time: Array) -> Estimates:
        """It has no standard error, as its interval is far from symmetric."""
        return Estimates(
            names=("time",),
            value=namespace(time).atleast_1d(time),
            cov=only_variances(np.full(1, np.nan)),
            converged=self.converged,
        )

    def _with_data(self) -> Kept:
        kept = kept_data(self._kept)
        check_converged(self.converged, "The process model", "Try a simpler shape.")
        return kept

    def _in_service(self, choice: Choice) -> Array:
        data, size = self._with_data().data, self._with_data().model.history.size
        corrected("the forecast of new or dead units", (0, 4))
        alive = np.ones(data.n_subjects) if data.died is None else 1.0 - data.died
        if choice is not None:
            return pad(alive * chosen(data, choice), size)
        if is_concrete(data) and data.weights @ (1 - alive) > 0:
            warn(
                "The dead add nothing to the forecast, but it assumes that nobody else dies or is "
                "retired. To accept that, name those who are left with in_service=."
            )
        return pad(alive, size)

    def _by_subject(self, name: str, given: object) -> tuple[Array, Array]:
        """Lengths of time, padded, and whether they are valid."""
        kept = self._with_data()
        values, valid = times_by_subject(kept.data, name, given)
        valid &= require(values < np.inf, f"{name}= must be a finite length of time.")
        return pad(values, kept.model.history.size), valid

    def _as_result(self, kind: type[F], found: Prediction, past: Array, **more: PyTree) -> F:
        data = self._with_data().data
        return kind(
            total=found.total,
            by_subject=found.by_subject[: data.n_subjects],
            beyond=found.beyond,
            _shape=self.shape,
            _ids=tuple(np.asarray(data.ids).tolist()) if data.ids is not None else None,
            _variance=found.variance[: data.n_subjects],
            _past_events=past[: data.n_subjects],
            _totals=found.totals,
            **more,
        )

    def forecast(
        self,
        horizon: ArrayLike | str | Mapping[Label, float],
        *,
        in_service: Choice = None,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> Forecast:
        """The events to come, from each subject's own age and history.

        A subject's age is that of its last observation: in panel data, its last visit. Future
        costs are taken to be like past ones, whatever the age or the subject.

        Args:
            horizon: How much longer the subjects run: one time, one for each, or their column.
            in_service: Which are still in service, as in `data.subset`. By default the living.
            draws: How many times to draw the parameters from their normal law.
            seed: For those draws.

        Returns:
            A `Forecast`.
        """
        kept, (lengths, valid) = self._with_data(), self._by_subject("horizon", horizon)
        ready = prepare(_FORECAST, kept.data)
        ahead = kept.model.history.ahead(lengths * self._in_service(in_service))
        found = to_host(predict(kept.model, kept.params, kept.cov, ahead, draws, seed))
        if is_concrete(found) and found.beyond > _FAR_BEYOND:
            how = "the spline's last rate" if self.shape == "spline" else f"the {self.shape} shape"
            warn(
                f"{found.beyond:.0%} of the forecast is past the oldest age seen, "
                f"{self._baseline.oldest:g}. It rests on {how} holding there, which the data "
                "cannot check and the interval does not allow for."
            )
        if (
            is_concrete(found)
            and found.cost_trend is not None
            and np.abs(found.cost_trend) > _CLEAR_TREND
        ):
            warn("An event's cost changes with age, but the forecast uses the mean of past costs.")
        result = self._as_result(
            Forecast,
            found,
            kept.model.history.events,
            cost=found.cost,
            _costs=found.costs,
            _age=kept.model.history.now[: kept.data.n_subjects],
            converged=self.converged,
        )
        return ready.finish(result, valid)

    def time_to(
        self, events: Scalar, *, in_service: Choice = None, draws: int = 1000, seed: Seed = 0
    ) -> Estimates:
        """How long until the fleet has had so many more events.

        Args:
            events: The number, beyond those in the data.
            in_service: As in `forecast`.
            draws: As in `forecast`.
            seed: As in `forecast`.

        Returns:
            `Estimates` of the time, with its prediction interval. Infinity means never.
        """
        kept, number = self._with_data(), namespace(events).asarray(events, float)
        ready, message = prepare(_FORECAST, kept.data), "events must be one number, of 1 or more."
        valid = require(number.ndim == 0 and (number >= 1) & (number < np.inf), message, ValueError)
        serving = self._in_service(in_service)
        typical, times = to_host(
            waiting_times(kept.model, kept.params, kept.cov, serving, number, draws, seed)
        )
        if is_concrete(typical) and typical > _FAR_BEYOND * self._baseline.oldest:
            warn("By then the oldest subjects are past the ages seen, where the shape is a guess.")
        found = self._as_time(typical)._with_interval(lambda level: central(times[None], level))
        return ready.finish(found, valid)

    def backtest(
        self,
        cutoff: ArrayLike | str | None = None,
        *,
        last: ArrayLike | str | None = None,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> Backtest:
        """Fit the earlier data alone, and compare their forecast with what followed.

        Args:
            cutoff: The age up to which to fit: one, one for each subject, or their column.
            last: Or how much of the end of each subject's time to hold back, as a date would.
            draws: As in `forecast`.
            seed: As in `forecast`.

        Returns:
            A `Backtest`.
        """
        if (cutoff is None) == (last is None):
            raise ValueError("Give either cutoff=, an age, or last=, a length of time.")
        kept, history = self._with_data(), self._with_data().model.history
        ages, valid = self._by_subject(*(("cutoff", cutoff) if last is None else ("last", last)))
        prepare(_FORECAST, kept.data)
        ages = ages if last is None else history.now - ages
        fitted, found, before, after = to_host(backtest(kept.model, ages, draws, seed))
        valid &= require(history.weights @ before > 0, "No event comes before that. Cut later.")
        valid &= require(found.total != 0, "Nothing was observed after that. Cut earlier.")
        check_converged(fitted.converged, "The fit to the earlier data", "Cut later.")
        result = self._as_result(
            Backtest,
            found,
            before,
            cost=None,
            _costs=None,
            _age=namespace(ages, history).clip(ages, 0, history.age)[: kept.data.n_subjects],
            converged=fitted.converged,
            observed=history.weights @ after,
        )
        return nan_if_failed(result, valid)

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
        return super()._tables() | {"Rate, and mean time between failures": self.current()}
