"""The three estimating equations of Li (2013), chapters 2 and 3: deaths, visits, then the mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from pcjax._core.arrays import divide
from pcjax._core.compiling import Recognised
from pcjax._core.tree import Array, Tree, static
from pcjax.data import Visits
from pcjax.inference._coefficients import Scaling
from pcjax.regression._exposure import Exposure, death_stratum, mortality
from pcjax.regression._links import Link
from pcjax.regression._paths import Paths, cut_paths
from pcjax.solvers import Problem, solve
from pcjax.survival._rates import Stratum, fit_rates
from pcjax.survival._risk_sets import Lifetimes


class Inputs(Tree):
    link: Recognised[Link] = static()
    history: Recognised[Callable] | None = static()  # from a number of past visits to model columns
    by_type: bool = static()
    types: tuple[Visits, ...]
    weights: Array
    followup: Array
    windows: tuple[Array | None, ...]
    by_subject: Array
    by_visit: Array | None
    time_weights: tuple[Array, ...]
    lives: Lifetimes | None
    death_slots: Array | None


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


class Stages:
    def __init__(self, problem: Inputs) -> None:
        self.problem = problem
        paths = [
            cut_paths(v, problem.followup, window, problem.by_subject, problem.by_visit)
            for v, window in zip(problem.types, problem.windows)
        ]
        raw = [path.covariates for path in paths]
        if problem.history is not None:
            raw = [
                jnp.column_stack([p.covariates, problem.history.value(p.past_visits)])
                for p in paths
            ]
        followed = [problem.weights[path.subject] for path in paths]
        time = [w * (path.exit - path.entry) for w, path in zip(followed, paths)]
        self.scaling = Scaling.of(jnp.concatenate(raw), jnp.concatenate(time))
        self.n_covariates = problem.by_subject.shape[1]
        self.streams = []
        for index, (visits, path, values, w) in enumerate(zip(problem.types, paths, raw, followed)):
            scaled = self.scaling(values, w)
            x = jnp.kron(jnp.eye(len(paths))[index], scaled) if problem.by_type else scaled
            self.streams.append(Stream(visits, path, scaled[:, : self.n_covariates], x, values))

    def spreads(self) -> Parameters:
        """What to divide the parameters by, to get those of the covariates as given."""
        spread, problem = self.scaling.spread, self.problem
        z = spread[: self.n_covariates]
        mean = jnp.tile(spread, len(self.streams) if problem.by_type else 1)
        return Parameters(z[:0] if problem.lives is None else z, z, mean)

    def deaths(self, weights: Array) -> Stratum:
        assert self.problem.lives is not None
        first = self.streams[0]
        return death_stratum(first.paths, self.problem.lives._replace(weights=weights), first.z)

    def visit_models(self, weights: Array, delta: Array) -> list[tuple[Exposure, Stratum]]:
        problem, deaths, models = self.problem, None, []
        if problem.lives is not None:
            jumps = self.deaths(weights).baseline_jumps(delta)
            deaths = mortality(problem.lives, problem.death_slots, jumps)
        for visits, paths, z, _, _ in self.streams:
            ratio = None if deaths is None else jnp.exp(z @ delta)
            exposure = Exposure(paths, visits._grid, deaths, ratio)
            counted = weights[visits.subject] * visits.mask
            observed = counted @ z[paths.of_visit]
            models.append(
                (
                    exposure,
                    Stratum(
                        exposure.sums,
                        weights[paths.subject],
                        z,
                        visits._per_time(counted),
                        observed,
                    ),
                )
            )
        return models

    def residuals(
        self,
        stream: Stream,
        model: tuple,
        weights: Array,
        gamma: Array,
        theta: Array,
        values: Array,
    ) -> tuple[Array, Array]:
        """At each time: the log baseline, and the sum over subjects of `values` times dM."""
        visits, (exposure, stratum) = stream.visits, model
        counts = weights[visits.subject] * visits.total
        seen = divide(visits._per_time(counts), stratum.events)
        u, fitted = self.problem.link.value.profile(
            exposure, stratum, gamma, seen, stream.x @ theta, values
        )
        observed = visits._per_time(counts[:, None] * values[stream.paths.of_visit])
        return u, observed - stratum.events[:, None] * fitted

    def solve(self, weights: Array) -> tuple[Parameters, Any]:
        """The parameters, and each stage's `Status`."""
        delta, death_status = jnp.zeros(0), jnp.asarray(0)
        if self.problem.lives is not None:
            found = fit_rates([self.deaths(weights)])
            delta, death_status = found.params, found.status
        models = self.visit_models(weights, delta)
        rate = fit_rates([stratum for _, stratum in models])

        def equations(theta: Array) -> Array:
            return sum(
                weight @ self.residuals(stream, model, weights, rate.params, theta, stream.x)[1]
                for stream, model, weight in zip(self.streams, models, self.problem.time_weights)
            )

        mean = solve(Problem(start=jnp.zeros(self.streams[0].x.shape[1]), equations=equations))
        return Parameters(delta, rate.params, mean.params), Parameters(
            death_status, rate.status, mean.status
        )
