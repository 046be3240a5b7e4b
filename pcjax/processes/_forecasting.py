"""What a fitted process says of the future: forecasts, waiting times and backtests."""

from collections.abc import Mapping
from typing import TypeAlias, TypeVar

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import warn
from pcjax._core.failure import require
from pcjax._core.names import Label
from pcjax._core.tree import Tree, is_concrete, namespace, to_host, transient
from pcjax._core.types import Array, ArrayLike, PyTree, Scalar, Seed
from pcjax._numerics.arrays import pad
from pcjax._preparing import prepare
from pcjax.data import EventData, PanelData, chosen, life_of, times_by_subject
from pcjax.inference import Coefficients
from pcjax.processes._forecast import Prediction, backtest, predict, waiting_times
from pcjax.processes._forecast_result import Backtest, Forecast, central
from pcjax.processes._model import Model
from pcjax.processes._shapes import Baseline
from pcjax.results.base import check_converged, kept_data, nan_if_failed
from pcjax.results.estimates import Estimates, only_variances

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
    window=declare.USES,
    composite=declare.WITH_DEATHS,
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
    window=declare.uses("The forecast knows only the events in the window."),
    composite=declare.uses("The events include deaths, but no subject is taken to stop at one."),
)


class Kept(Tree):
    """The data, with the estimates on the scale on which they were fitted."""

    data: PanelData | EventData
    model: Model
    params: Array
    cov: Array


class Forecasting(Coefficients):
    """The part of a `ProcessFit` that needs the data, which a saved one does not keep."""

    _baseline: Baseline
    _kept: Kept | None = transient()

    @property
    def shape(self) -> str:
        """One of "power", "constant", "loglinear" and "spline"."""
        return self._baseline.shape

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
        alive = 1.0 - life_of(data).dead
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
