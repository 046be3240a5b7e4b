"""The mean number of events from exact times, and the measures that allow for deaths."""

import functools
import operator
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
import pandas as pd

from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, check_choice, chosen
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import TIE, warn_if_few
from pcjax._core.names import element_names
from pcjax._core.tree import is_concrete, namespace, static, to_host, transient
from pcjax._core.types import Array, ArrayLike, Axes, Flag, Seed
from pcjax._numerics.arrays import divide, pad, safe_sqrt
from pcjax._numerics.clusters import cluster_df, padded_clusters
from pcjax._numerics.distributions import as_t, normal_critical
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import prepare
from pcjax.basis import StepCurve
from pcjax.data import EventData, GapData, clusters_of, watched_rows_at_risk
from pcjax.events._kernels import (
    Inputs,
    fit_curves,
    influences,
    joint_covariance,
    largest_errors,
    measure,
    measures_with_cov,
)
from pcjax.inference import Coefficients, Derived
from pcjax.results.base import Result, as_frame, draw, kept_data, nan_if_failed, warn_if_past
from pcjax.results.by_label import Results
from pcjax.results.estimates import Estimates, curve_times, only_variances, time_names
from pcjax.survival import SurvivalCurve

MEASURES = ("mean", "area", "while_alive", "time_alive", "survival")
_FEW, _FEW_FOR_COSTS = 10, 100


_PER_SUBJECT = declare.Declaration(
    name="fit_mean (exact times)",
    takes="times",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.uses(
        "This is per subject watched, in or out of an episode. "
        "For the rate at risk, give clock='at_risk'."
    ),
    deaths=declare.USES,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.uses("This is the number of events. For their cost, give cost=True."),
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,  # which are counts at visits, and so go to the other fit
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)
_AT_RISK = _PER_SUBJECT.variant(
    "fit_mean (clock='at_risk')",
    time_off_risk=declare.PER_TIME_AT_RISK,
    deaths=declare.AMONG_THE_LIVING,
)


class EventMean(Result):
    """The mean number of events by each time. Call it at any times.

    Attributes:
        curve: The step function, and `variance` its robust variance at each of its times.
        survival: The Kaplan-Meier estimate for death, or None if deaths were not given.
        end: The end of the longest follow-up.

    >>> import pcjax
    >>> fit = pcjax.fit_mean(pcjax.datasets.bladder_events(), by="treatment")["placebo"]
    >>> round(float(fit(48)), 4), round(float(fit.area(48)), 2)
    (2.172, 59.89)
    """

    curve: StepCurve
    variance: Array
    survival: SurvivalCurve | None
    end: Array
    converged: Flag
    error_df: Array | None = None
    _clock: str = static("watched")
    _inputs: Inputs | None = transient()

    def __call__(self, t: ArrayLike) -> Array:
        """The mean at t."""
        warn_if_past(t, self.end)
        return self.curve(t)

    def stderr(self, t: ArrayLike) -> Array:
        """The robust standard error of the mean at t, which does not assume Poisson counts."""
        return safe_sqrt(self.curve._replace(values=self.variance)(t))[()]

    def band(
        self,
        t: ArrayLike,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        draws: int = 1000,
        seed: Seed = 0,
    ) -> tuple[Array, Array]:
        """(lower, upper) at t, on the log scale: pointwise, or over all the times given."""
        mean, stderr, critical = self(t), self.stderr(t), normal_critical(level)
        if simultaneous:
            largest = largest_errors(
                self._kept(), namespace(t).asarray(t, float), stderr, draws, seed
            )
            xp = namespace(largest)
            critical = xp.maximum(xp.quantile(largest, level), critical)
        xp, margin = (
            namespace(mean, critical, self.error_df),
            as_t(critical, self.error_df) * stderr,
        )
        # Credits can bring a cost to 0 or below, where it has no logarithm.
        factor, plain = xp.exp(divide(margin, mean) * (mean > 0)), margin * (mean <= 0)
        return mean / factor - plain, mean * factor + plain

    def _kept(self) -> Inputs:
        return kept_data(self._inputs)

    def _within(self, tau: ArrayLike) -> Array:
        horizon = namespace(tau).asarray(tau, float)
        return require(
            (horizon > 0) & (horizon <= self.end * (1 + TIE)),
            lambda: f"The horizon {tau} must lie within follow-up, after 0 and up to {self.end:g}.",
        )

    def _at(self, name: str, tau: ArrayLike) -> Array:
        values = np.ones(len(self.variance)) if self.survival is None else self.survival.survival
        valid, alive = self._within(tau), self.curve._replace(values=values)
        return nan_unless(valid, measure(name, self.curve, alive, tau))

    def area(self, tau: ArrayLike) -> Array:
        """The area under the mean from 0 to tau, in events times time. Early events count more."""
        return self._at("area", tau)

    def while_alive(self, tau: ArrayLike) -> Array:
        """The mean number of events by tau, per unit of the mean time alive up to tau."""
        return self._at("while_alive", tau)

    def measures(self, tau: ArrayLike, of: Sequence[str] = MEASURES) -> Derived:
        """The mean, area, while_alive rate, time_alive and survival at tau, with their errors."""
        names = tuple(sorted({of} if isinstance(of, str) else set(of)))
        for name in names:
            check_choice("measure", name, MEASURES)
        valid = self._within(tau)
        values, cov = to_host(
            measures_with_cov(self._kept(), namespace(tau).asarray(tau, float), names)
        )
        return nan_if_failed(
            Derived.of(dict(zip(names, values)), cov, self.converged, self.error_df), valid
        )

    def estimates(self, times: ArrayLike | None = None) -> Estimates:
        """The mean at these `times`, five by default."""
        t, kept = curve_times(times, lambda: float(self.end)), self._inputs
        cov = only_variances(self.stderr(t))
        if kept is not None:
            cov = to_host(joint_covariance(influences(kept, t, "mean"), kept.weights, kept.cluster))
        found = Estimates(
            names=time_names(t),
            value=self(t),
            cov=cov,
            converged=self.converged,
            error_df=self.error_df,
        )
        return found._with_interval(lambda level: self.band(t, level))

    def summary(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The mean at `times` (five by default) with its interval, and survival beside it."""
        t = curve_times(times, lambda: float(self.end))
        lower, upper = self.band(t, level)
        columns = {"mean": self(t), "stderr": self.stderr(t), "lower": lower, "upper": upper}
        if self.survival is not None:
            columns["survival"] = self.survival(t)
        return as_frame(columns, t, "time")

    def plot(self, ax: Axes | None = None, *, band: bool = True, level: float = 0.95) -> Axes:
        """Draw the mean with its pointwise band. `survival.plot` draws survival."""
        return draw("curves", self, ax, band=band, level=level)

    def _heading(self) -> str:
        if self._clock == "at_risk":
            return "Cumulative rate of events, among those at risk"
        if self.survival is None:
            return "Mean cumulative function (Lawless-Nadeau)"
        return "Mean number of events, allowing for deaths (Ghosh-Lin)"


class CostMean(EventMean):
    """The mean cumulative cost by each time.

    >>> import pcjax
    >>> data = pcjax.EventData.from_arrays([[1.0, 2.0]] * 10, 3.0, cost=[5, 20])
    >>> float(pcjax.fit_mean(data, cost=True)(2))
    25.0
    """

    def _heading(self) -> str:
        if self._clock == "at_risk":
            return "Cumulative rate of cost, among those at risk"
        return "Mean cumulative cost" + ", allowing for deaths" * (self.survival is not None)


class EventMeans(Results[EventMean]):
    """The groups' means, with contrasts of each against the first.

    >>> import pcjax
    >>> fits = pcjax.fit_mean(pcjax.datasets.infections(), by="treatment")
    >>> fits.difference(300).coef.round(3).tolist()
    [-0.613]
    """

    def _contrast(self, tau: ArrayLike, of: str, logarithms: bool) -> Coefficients:
        if len(self) < 2:
            raise DataError(f"Column {self.name!r} has only one group, so there is no contrast.")
        check_choice("measure", of, MEASURES)
        each = [fit._at(of, tau) for fit in self.members]
        xp, size, others = namespace(each), int(np.size(each[0])), len(each) - 1
        values = xp.stack(each).reshape(-1, size)
        valid = require(not logarithms or values > 0, f"A group's {of} is 0, so it has no ratio.")
        kept = [fit._kept() for fit in self.members]
        weights, cluster = (
            functools.reduce(operator.add, (k.weights for k in kept)),
            kept[0].cluster,
        )
        # A cluster may hold several groups, so their influences are joined before they are squared.
        effects = xp.hstack([influences(k, xp.asarray(tau, float), of) for k in kept])
        slopes = xp.kron(xp.eye(others + 1)[1:] - xp.eye(others + 1)[0], xp.eye(size))
        slopes = slopes / values.ravel() if logarithms else slopes
        cov, values = (
            to_host(joint_covariance(effects @ slopes.T, weights, cluster)),
            xp.log(values) if logarithms else values,
        )
        times = (
            [f" at {t:g}" for t in np.ravel(cast(Array, tau))]
            if is_concrete(tau)
            else element_names("", (size,))
        )
        result = Coefficients(
            names=tuple(f"{of}[{label}]{at}" for label in self.labels[1:] for at in times),
            coef=xp.concatenate([value - values[0] for value in values[1:]]),
            stderr=standard_errors(cov),
            cov=cov,
            converged=self.converged,
            error_df=cluster_df(weights, cluster),
        )
        return nan_if_failed(result, valid)

    def measures(self, tau: ArrayLike, of: Sequence[str] = MEASURES) -> Results[Derived]:
        """Each group's `EventMean.measures`."""
        members = tuple(fit.measures(tau, of) for fit in self.members)
        return Results(name=self.name, labels=self.labels, members=members)

    def difference(self, tau: ArrayLike, of: str = "mean") -> Coefficients:
        """Each group's mean, or other of `EventMean.measures`, less the first group's, at tau."""
        return self._contrast(tau, of, False)

    def log_ratio(self, tau: ArrayLike, of: str = "mean") -> Coefficients:
        """The same for the logarithms of the ratios."""
        return self._contrast(tau, of, True)


def fit_event_mean(
    data: EventData | GapData,
    *,
    by: str | None = None,
    cluster: str | None = None,
    cost: bool = False,
    clock: str = "watched",
) -> EventMean | EventMeans:
    r"""The mean cumulative function, $\sum dN / Y$, with its robust error (Lawless and Nadeau
    1995).

    If the data have deaths it is $\sum S(t-) dN / Y$, the mean when no events follow death (Ghosh
    and Lin 2000). `fit_mean` calls this for event and gap data. Errors allow for any `cluster`.
    With `cost`, each event counts as its cost. Y is those who are watched, in an episode or not.
    With `clock="at_risk"` it is those at risk, and S is left out, which gives the cumulative rate.

    >>> import pcjax
    >>> fit = fit_event_mean(pcjax.datasets.infections(), by="treatment")["interferon"]
    >>> round(float(fit(100)), 6), round(float(fit.stderr(100)), 6)
    (0.031746, 0.022089)
    """
    declaration = chosen("clock", clock, {"watched": _PER_SUBJECT, "at_risk": _AT_RISK})
    ready = prepare(
        declaration, EventData.of(data).as_costs() if cost else data, needs_events=False
    )
    events = ready.data.while_watched()
    rows, size = events.rows.padded, len(events.rows.distinct_times)
    died, at_risk = None if events.died is None else rows.pad(events.died), None
    if clock == "at_risk":
        at_risk = watched_rows_at_risk(ready.data)
        at_risk = rows.mask if at_risk is None else pad(at_risk, len(rows.mask))

    def fit_one(part: EventData) -> EventMean:
        valid = require(
            part.weights @ part.observed > 0, "None of these subjects was ever at risk."
        )
        part.rows.warn_if_unobserved(part.weights)
        if cost and is_concrete(n := part.frequencies @ part.observed):
            finding = f"Costs are skewed, so with {n:g} subjects their band is a little narrow"
            warn_if_few(n, _FEW_FOR_COSTS, finding)
        else:
            ready.warn_if_few(_FEW, part)
        if (codes := clusters_of(part, cluster)) is not None and died is not None:
            corrected("the survival curve's error", (0, 5))
        inputs = Inputs(
            rows=rows,
            at_risk=at_risk,
            died=died,
            weights=rows.pad(part.weights),
            cluster=padded_clusters(codes, rows.n_subjects),
        )
        curve, variance, survival = jax.tree.map(lambda x: x[:size], to_host(fit_curves(inputs)))
        end = (part.followup * (part.weights > 0)).max()
        fit = (CostMean if cost else EventMean)(
            _clock=clock,
            curve=curve,
            variance=variance,
            survival=survival,
            end=end,
            converged=True,
            error_df=cluster_df(part.weights, codes),
            _inputs=inputs,
        )
        return ready.finish(fit, valid)

    if by is None:
        return fit_one(events)
    fits = events.by_group(by, fit_one)
    return EventMeans(
        name=by, labels=fits.labels, members=fits.members, _independent=cluster is None
    )._noting(ready.notes)
