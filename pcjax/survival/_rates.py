"""The proportional rates equation, with Breslow's ties: deaths, visits and more all use it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide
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
        r"""$\sum (z - \bar z) dN$, with the mean taken over those at risk."""
        return self.observed - self.events @ self.averages(coef, self.covariates)[1]

    def integrals(self, by_time: Array) -> Array:
        """By row, the sum of `by_time` over its time at risk: the transpose of `risk_sums`."""
        column = jnp.zeros((len(self.weights), 1))
        return jax.vjp(self.risk_sums, column)[1](by_time[:, None])[0][:, 0]

    def score_and_slope(self, coef: Array) -> tuple[Array, Array]:
        """The score and its Jacobian. Summing zz' by row spares a sum over time for each pair."""
        z, (total, means) = self.covariates, self.averages(coef, self.covariates)
        expected = self.weights * jnp.exp(z @ coef) * self.integrals(divide(self.events, total))
        slope = (means.T * self.events) @ means - (z.T * expected) @ z
        return self.observed - self.events @ means, slope

    def baseline_jumps(self, coef: Array) -> Array:
        r"""Breslow's $dN / \sum Y e^{\text{coef}'z}$ at each point."""
        return divide(self.events, self.averages(coef, self.covariates[:, :0])[0])

    @classmethod
    def of_visits(
        cls, visits: Visits, weights: Array, covariates: Array, ends: Array, marks: Scalar
    ) -> Self:
        """Visits, each counted `marks` times, by subjects at risk up to the places `ends`."""
        counted = weights[visits.subject] * marks
        return cls(
            functools.partial(at_risk, last=ends, size=len(visits.distinct_times)),
            weights,
            covariates,
            visits.per_time(counted),
            visits.per_subject(counted) @ covariates,
        )


def fit_rates(strata: Sequence[Stratum]) -> Solution:
    """The coefficients at which the strata's scores add up to 0 (Lin, Wei, Yang and Ying 2000).

    >>> z, everyone = jnp.array([[0.0], [1.0]]), lambda rows: rows.sum(0, keepdims=True)
    >>> stratum = Stratum(everyone, jnp.ones(2), z, jnp.array([4.0]), jnp.array([2.0]))
    >>> fit_rates([stratum]).params.tolist()
    [0.0]
    """
    start = jnp.zeros(strata[0].covariates.shape[1])

    def equations(coef: Array) -> Array:
        return functools.reduce(jnp.add, [stratum.score(coef) for stratum in strata])

    def jacobian(coef: Array) -> tuple[Array, Array]:
        each = [stratum.score_and_slope(coef) for stratum in strata]
        return jax.tree.map(lambda *parts: sum(parts), *each)

    return solve(Problem(start=start, equations=equations, jacobian=jacobian))
