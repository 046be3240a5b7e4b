"""The proportional rates equation, with Breslow's ties: deaths, visits and more all use it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from pcjax._core.arrays import divide
from pcjax._core.tree import Array
from pcjax.data import Visits
from pcjax.solvers import Problem, Solution, solve
from pcjax.survival._risk_sets import at_risk


class Stratum(NamedTuple):
    """Events at the points of a time axis, among rows that are at risk for parts of it."""

    risk_sums: Callable[[Array], Array]  # from values by row to their sums at each point
    weights: Array
    covariates: Array
    events: Array  # the weighted events at each point
    observed: Array  # the weighted sum of covariates over all events

    def averages(self, coef: Array, values: Array) -> tuple[Array, Array]:
        """The total risk at each point, and the risk-weighted mean of `values`."""
        risk = self.weights * jnp.exp(self.covariates @ coef)
        sums = self.risk_sums(risk[:, None] * jnp.column_stack([jnp.ones(len(risk)), values]))
        total = jnp.where(self.events != 0, sums[:, 0], 0)
        return total, divide(sums[:, 1:], total[:, None])

    def score(self, coef: Array) -> Array:
        return self.observed - self.events @ self.averages(coef, self.covariates)[1]

    def baseline_jumps(self, coef: Array) -> Array:
        return divide(self.events, self.averages(coef, self.covariates[:, :0])[0])


def fit_rates(strata: Sequence[Stratum]) -> Solution:
    start = jnp.zeros(strata[0].covariates.shape[1])
    return solve(Problem(start=start, equations=lambda coef: sum(s.score(coef) for s in strata)))


def visit_stratum(
    visits: Visits, weights: Array, covariates: Array, ends: Array, marks: Array
) -> Stratum:
    """Visits, each counted `marks` times, by subjects who are at risk up to the places `ends`."""
    counted = weights[visits.subject] * marks
    return Stratum(
        functools.partial(at_risk, last=ends, size=len(visits._grid)),
        weights,
        covariates,
        visits._per_time(counted),
        visits.per_subject(counted) @ covariates,
    )
