"""The estimator of Huang, Wang and Zhang (2006), which lets visits and dropout follow a frailty.

Given a subject's total m its counts are multinomial, which gives the shape F of the curve. Then
m / F(last visit) has mean L exp(b'z), which gives the level and the coefficients.
"""

from collections.abc import Mapping
from typing import cast

import jax.numpy as jnp
from jax import lax

from pcjax._core.errors import warn
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.running import running_sum
from pcjax.basis import Curve, ISpline, SplineCurve, StepCurve
from pcjax.data import Visits
from pcjax.losses import xlogy
from pcjax.mean import MeanModel, MeanSolution, solve_mean
from pcjax.regression._log_linear import Regression
from pcjax.solvers import Problem, Solution, Status, Steps, solve


def _conditional_loss(visits: Visits, weights: Array, rises: Array, level: Array) -> Array:
    """Minus sum n log dF - m log F(last), per event. That is free of the level, which is pinned."""
    totals = visits.per_subject(visits.count)
    counts = weights[visits.subject] * visits.count
    loss = xlogy(weights * totals, visits.per_subject(rises)).sum() - xlogy(counts, rises).sum()
    return loss / lax.stop_gradient(counts.sum()) + (level - 1) ** 2


def _step_shape(model: MeanModel, visits: Visits, weights: Array) -> tuple[Curve, Solution]:
    size, counts = (
        len(visits.distinct_times),
        lax.stop_gradient(weights)[visits.subject] * visits.count,
    )
    seen = visits.per_time(counts)
    allowed = (
        seen > 0
        if visits.whole
        else visits.visited(weights)
        | (sum_by(visits.start_slot, counts, size) > 0).at[0].set(False)
    )

    def rises(values: Array) -> Array:
        return values[visits.slot] - values[visits.start_slot]

    def curvature(values: Array) -> Array:
        terms = divide(counts, rises(values) ** 2) / counts.sum()
        return sum_by(visits.slot, terms, size).at[visits.start_slot].add(terms) + 1e-3 * allowed

    start = solve_mean(model, visits, lax.stop_gradient(weights)).curve(visits.distinct_times)
    start = start / start[-1] + 1e-2 * running_sum(allowed / allowed.sum())
    problem = Problem(
        start=start / start[-1],
        objective=lambda x: _conditional_loss(
            visits, weights, rises(x), seen @ x / (seen @ start) * start[-1]
        ),
        lower=jnp.zeros(size),
        steps=Steps(allowed, curvature),
    )
    found = solve(problem)
    return StepCurve(times=visits.distinct_times, values=found.params), found


def _spline_shape(visits: Visits, weights: Array, basis: ISpline) -> tuple[Curve, Solution]:
    unit = lax.stop_gradient(basis.linear_coef() / cast(Array, basis.upper))
    rises = unit * (basis(visits.time) - basis(visits.start))
    typical = lax.stop_gradient(weights @ visits.per_subject(rises))
    problem = Problem(
        start=jnp.ones(basis.size),
        objective=lambda x: _conditional_loss(
            visits, weights, rises @ x, typical @ x / typical.sum()
        ),
        lower=jnp.zeros(basis.size),
    )
    found = solve(problem)
    return SplineCurve(basis=basis, coef=unit * found.params), found


class TwoStages(Regression):
    def solve(self, weights: Array, scaled: Array) -> MeanSolution:
        assert self.model is not None
        visits, basis = self.visits, self.model.basis
        weights = weights * (visits.last > 0)
        if isinstance(basis, ISpline):
            shape, first = _spline_shape(visits, weights, basis)
        else:
            shape, first = _step_shape(self.model, visits, weights)
        totals, reached = self.events() * (weights > 0), super().exposure(shape)
        projected = totals / jnp.where(totals > 0, reached, 1)
        linear = jnp.zeros(len(weights)) if self.offset is None else self.offset

        def equations(coef: Array) -> Array:
            risk = weights * jnp.exp(scaled @ coef + linear)
            return (weights * projected / (weights @ projected) - risk / risk.sum()) @ scaled

        second = solve(Problem(start=jnp.zeros(scaled.shape[1]), equations=equations))
        level = weights @ projected / (weights @ jnp.exp(scaled @ second.params + linear))
        whole = shape(visits.distinct_times[-1])
        params = {
            "smallest_share": jnp.where(totals > 0, reached, jnp.inf).min() / whole,
            "largest_total": projected.max() * whole,
            "largest_weight": projected.max() / (weights @ projected),
        }
        solution = first._replace(params=None, value=None, undetermined=None).failing(
            ~second.converged, Status.NOT_FINITE
        )
        return MeanSolution(
            curve=shape.scaled(level), coef=second.params, params=params, solution=solution
        )

    def exposure(self, curve: Curve) -> Array:
        """The second stage weights all subjects alike."""
        return 1.0 * (self.visits.last > 0)


def warn_if_carried(params: Mapping[str, Array]) -> None:
    if is_concrete(params) and params["largest_weight"] > 0.2:
        warn(
            f"One subject carries {params['largest_weight']:.0%} of this estimate: events came "
            f"where the curve has reached only {params['smallest_share']:.2g} of its end. Try "
            "basis='spline', and compare with the default estimator."
        )
