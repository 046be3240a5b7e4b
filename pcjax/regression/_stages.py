"""The three estimating equations of Li (2013): deaths, visits, then the mean.

Equation numbers are those of chapter 2; chapter 3 has the same for several event types as (3.5) to
(3.8). The variance is the derivative of `Stages.solve` in the weights, which takes the place of the
printed formula.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from pcjax._compiling.functions import StaticArgument
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import Clusters
from pcjax.data import Visits
from pcjax.inference import Scaling
from pcjax.regression._exposure import Exposure, death_stratum, mortality
from pcjax.regression._links import Link
from pcjax.regression._paths import Paths, cut_paths
from pcjax.solvers import Problem, solve
from pcjax.survival import Lifetimes, Stratum, fit_rates


class Inputs(Tree):
    link: StaticArgument[Link] = static()
    history: StaticArgument[Callable] | None = (
        static()
    )  # from a number of past visits to model columns
    by_type: bool = static()
    pieces: int = static()  # as in `Exposure`
    types: tuple[Visits, ...]
    weights: Array
    followup: Array
    windows: tuple[Array | None, ...]
    by_subject: Array
    by_visit: Array | None
    time_weights: tuple[Array, ...]
    lives: Lifetimes | None
    death_slots: Array | None
    cluster: Clusters | None


class Parameters(NamedTuple):
    """On the scale of standardised covariates."""

    death: Array
    visit: Array
    mean: Array


class Stream(NamedTuple):
    """One event type. By segment: the covariates z, the model's own x, and x as first given."""

    visits: Visits
    paths: Paths
    z: Array
    x: Array
    raw: Array


class VisitModel(NamedTuple):
    """The visits of one event type, among subjects weighted by omega = 1 / P(alive | z)."""

    exposure: Exposure
    stratum: Stratum


class Stages:
    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        paths = [
            cut_paths(v, inputs.followup, window, inputs.by_subject, inputs.by_visit)
            for v, window in zip(inputs.types, inputs.windows)
        ]
        raw = [path.covariates for path in paths]
        if inputs.history is not None:
            raw = [
                jnp.column_stack([p.covariates, inputs.history.value(p.past_visits)]) for p in paths
            ]
        # A history term changes along a path, so the scale is that of segments, by their lengths.
        followed = [inputs.weights[path.subject] for path in paths]
        time = [w * (path.exit - path.entry) for w, path in zip(followed, paths)]
        self.scaling = Scaling.of(jnp.concatenate(raw), jnp.concatenate(time))
        self.n_covariates = inputs.by_subject.shape[1]
        self.streams = []
        for index, (visits, path, values, w) in enumerate(zip(inputs.types, paths, raw, followed)):
            scaled = self.scaling(values, w)
            # With coefficients by type, each type's rows are 0 in the others' columns.
            x = jnp.kron(jnp.eye(len(paths))[index], scaled) if inputs.by_type else scaled
            self.streams.append(Stream(visits, path, scaled[:, : self.n_covariates], x, values))

    def spreads(self) -> Parameters:
        """What to divide the parameters by, to get those of the covariates as given."""
        spread, inputs = self.scaling.spread, self.inputs
        z = spread[: self.n_covariates]
        mean = jnp.tile(spread, len(self.streams) if inputs.by_type else 1)
        return Parameters(z[:0] if inputs.lives is None else z, z, mean)

    def deaths(self, weights: Array) -> Stratum:
        """Stage 1: the Cox model (2.3) for death, with coefficients delta."""
        assert self.inputs.lives is not None
        first = self.streams[0]
        return death_stratum(first.paths, self.inputs.lives._replace(weights=weights), first.z)

    def visit_models(self, weights: Array, delta: Array) -> list[VisitModel]:
        """Stage 2: the rate model (2.1). A stratum's score is (2.6), and its baseline (2.7)."""
        inputs, deaths, models = self.inputs, None, []
        if inputs.lives is not None and inputs.death_slots is not None:
            jumps = self.deaths(weights).baseline_jumps(delta)
            deaths = mortality(inputs.lives, inputs.death_slots, jumps)
        for visits, paths, z, _, _ in self.streams:
            # omega is exp(hazard ratio * baseline hazard), so the ratio is all that a path adds.
            ratio = jnp.ones(len(z)) if deaths is None else jnp.exp(z @ delta)
            exposure = Exposure(paths, visits.distinct_times, deaths, ratio, inputs.pieces)
            counted = weights[visits.subject] * visits.mask
            events, observed = visits.per_time(counted), counted @ z[paths.of_visit]
            stratum = Stratum(exposure.sums, weights[paths.subject], z, events, observed)
            models.append(VisitModel(exposure, stratum))
        return models

    def residuals(
        self,
        stream: Stream,
        model: VisitModel,
        weights: Array,
        gamma: Array,
        theta: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        """At each time: the log baseline that solves (2.4), and the sum of `values` times dM."""
        visits, (exposure, stratum) = stream.visits, model
        # The visits' baseline (2.7) is put into (2.4), and both sides are divided by the visits
        # at that time. So the mean count seen there must equal the fitted mean of those at risk.
        counts = weights[visits.subject] * visits.total
        seen = divide(visits.per_time(counts), stratum.events)
        u, fitted = self.inputs.link.value.profile(
            exposure, stratum, gamma, seen, stream.x @ theta, values
        )
        observed = visits.per_time(counts[:, None] * values[stream.paths.of_visit])
        return u, observed - stratum.events[:, None] * fitted

    def mean_equations(
        self, models: list[VisitModel], weights: Array, gamma: Array, theta: Array
    ) -> Array:
        """Stage 3: U of (2.5), the integral of W X dM, for the mean model (2.2)."""
        terms = [
            weight @ self.residuals(stream, model, weights, gamma, theta, stream.x)[1]
            for stream, model, weight in zip(self.streams, models, self.inputs.time_weights)
        ]
        return functools.reduce(jnp.add, terms)

    def additive_equations(
        self, models: list[VisitModel], weights: Array, gamma: Array
    ) -> Callable[[Array], Array]:
        """The same U where it is linear, as in chapter 3. Its two terms are summed only once."""
        at_zero, slope = jnp.zeros(()), jnp.zeros(())
        for stream, model, weight in zip(self.streams, models, self.inputs.time_weights):
            visits, x, stratum = stream.visits, stream.x, model.stratum
            # Profiling out the baseline centres x at its mean over those at risk.
            at_risk, mean_x = stratum.averages(gamma, x)
            counts = (weights[visits.subject] * visits.total * weight[visits.slot]) * visits.mask
            at_zero += counts @ (x[stream.paths.of_visit] - mean_x[visits.slot])

            # The slope is the covariance of x, summed over times. Taking its first term by segment
            # needs no matrix for each time.
            expected_visits = stratum.integrals(divide(weight * stratum.events, at_risk))
            expected_visits *= stratum.weights * jnp.exp(stream.z @ gamma)
            slope += (x.T * expected_visits) @ x - (mean_x.T * weight * stratum.events) @ mean_x
        return lambda theta: at_zero - slope @ theta

    def solve(self, weights: Array) -> tuple[Parameters, Parameters]:
        """delta, gamma and theta, and each stage's `Status`."""
        # Each solver is differentiated implicitly, so a later stage's errors cover the earlier.
        death = None if self.inputs.lives is None else fit_rates([self.deaths(weights)])
        delta = jnp.zeros(0) if death is None else death.params
        models = self.visit_models(weights, delta)
        rate = fit_rates([model.stratum for model in models])
        if self.inputs.link.value.kind == "log":
            equations = self.additive_equations(models, weights, rate.params)
        else:
            equations = functools.partial(self.mean_equations, models, weights, rate.params)
        mean = solve(Problem(start=jnp.zeros(self.streams[0].x.shape[1]), equations=equations))
        status = jnp.asarray(0) if death is None else death.status, rate.status, mean.status
        return Parameters(delta, rate.params, mean.params), Parameters(*status)
