"""The estimator of Huang, Wang and Zhang (2006), which lets visits and dropout follow a frailty.

Given a subject's total m its counts are multinomial, which gives the shape F of the curve. Then
m / F(last visit) has mean L exp(b'z), which gives the level and the coefficients.
"""

from collections.abc import Mapping
from typing import cast

import jax.numpy as jnp
from jax import lax

from pcjax._core.corrections import corrected
from pcjax._core.errors import warn
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, sum_by
from pcjax._numerics.running import running_max, running_sum
from pcjax.basis import Curve, ISpline, SplineCurve, StepCurve
from pcjax.data import Visits
from pcjax.losses import xlogy
from pcjax.mean import MeanModel, MeanSolution, solve_mean
from pcjax.regression._log_linear import Regression
from pcjax.solvers import Problem, Solution, Status, Steps, solve

_MOST_WEIGHT = 0.2  # of one subject in the second stage
_RUNAWAY_SHARE = 1e-4  # of the curve's end


def _conditional_loss(visits: Visits, weights: Array, rises: Array, level: Array) -> Array:
    """Minus sum n log dF - m log F(last), per event. That is free of the level, which is pinned."""
    totals = visits.per_subject(visits.count)
    counts = weights[visits.subject] * visits.count
    loss = xlogy(weights * totals, visits.per_subject(rises)).sum() - xlogy(counts, rises).sum()
    return loss / lax.stop_gradient(counts.sum()) + (level - 1) ** 2


def _possible_jumps(visits: Visits, by_row: Array) -> Array:
    """Mass gains by moving later, until it would leave a row with events or enter someone's watch.

    A jump at any other time could be traded for one of these, and the fit would not be unique.
    """
    size, seen = len(visits.distinct_times), 1.0 * (by_row > 0)
    allowed = visits.per_time(seen * visits.count) > 0
    if visits.whole:
        return allowed
    resumes = (visits.subject != lagged(visits.subject)) | (
        visits.start_slot != lagged(visits.slot)
    )
    entering, leaving = (sum_by(slot, seen, size) for slot in (visits.start_slot, visits.slot))
    is_watched = lagged(running_sum(entering - leaving)) > 0
    return allowed | is_watched & (sum_by(visits.start_slot, seen * resumes, size) > 0)


def _between_known_times(visits: Visits, values: Array, telling: Array, others: Array) -> Array:
    """Where the `others` need the curve and the `telling` rows leave it open, it is a line."""
    times, size = visits.distinct_times, len(visits.distinct_times)
    known, needed = (
        sum_by(visits.start_slot, rows, size) + visits.per_time(rows) > 0
        for rows in (telling, others)
    )
    before = running_max(jnp.where(known, jnp.arange(size), 0))
    after = lax.cummin(jnp.where(known, jnp.arange(size), size - 1), reverse=True)
    share = divide(times - times[before], times[after] - times[before])
    latest = running_max(jnp.where(known | needed, jnp.arange(size), 0))
    return (values[before] + share * (values[after] - values[before]))[latest]


def _step_shape(model: MeanModel, visits: Visits, weights: Array) -> tuple[Curve, Solution]:
    # Given its total, a subject with one visit or no events says nothing of the shape.
    with_events = lax.stop_gradient(weights) * (visits.per_subject(visits.count) > 0)
    tells = (with_events > 0) & (visits.per_subject(jnp.ones(len(visits.time))) > 1)
    tells |= (with_events > 0) & ~tells.any()
    telling, others = ((with_events * who)[visits.subject] * visits.mask for who in (tells, ~tells))
    size, counts = len(visits.distinct_times), telling * visits.count
    seen, allowed = visits.per_time(counts), _possible_jumps(visits, telling)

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
            visits, weights * tells, rises(x), seen @ x / (seen @ start) * start[-1]
        ),
        lower=jnp.zeros(size),
        steps=Steps(allowed, curvature),
    )
    found = solve(problem)
    values = _between_known_times(visits, found.params, telling, others)
    return StepCurve(times=visits.distinct_times, values=values), found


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

        def equations(coef: Array) -> Array:
            risk = weights * jnp.exp(self.linear(scaled, coef))
            return (weights * projected / (weights @ projected) - risk / risk.sum()) @ scaled

        second = solve(Problem(start=jnp.zeros(scaled.shape[1]), equations=equations))
        level = weights @ projected / (weights @ jnp.exp(self.linear(scaled, second.params)))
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
    corrected("the two-stage estimator", (0, 5))
    if not is_concrete(params):
        return
    if params["largest_weight"] > _MOST_WEIGHT:
        warn(
            f"One subject carries {params['largest_weight']:.0%} of this estimate: events came "
            f"where the curve has reached only {params['smallest_share']:.2g} of its end. Try "
            "basis='spline', and compare with the default estimator."
        )
    elif params["smallest_share"] < _RUNAWAY_SHARE:
        warn(
            "The baseline's last step is in effect infinite, as only those seen after it say how "
            "large it is. The coefficients hold. For the end of the curve, use basis='spline'."
        )
