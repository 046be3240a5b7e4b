"""Each subject's weighted residual from a fitted curve, by level or by increment."""

import jax.numpy as jnp

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.intervals import Intervals, intervals_of
from pcjax.data import Visits


def by_visit(table: Array, slots: Array) -> Array:
    """A table by (weight, group, time) read at each visit: (visits, weight, group)."""
    return jnp.moveaxis(table, -1, 0)[slots]


def level_residuals(visits: Visits, weight: Array, curve: Array) -> Array:
    """sum_j W(t_j) {N(t_j) - L(t_j)}"""
    residual = visits.total - curve[visits.slot]
    return visits.per_subject(by_visit(weight, visits.slot) * residual[:, None, None])


def visit_intervals(visits: Visits) -> Intervals:
    return intervals_of(visits.start_slot, visits.slot, len(visits.distinct_times))


def rises(intervals: Intervals, table: Array) -> Array:
    return by_visit(table, intervals.end) - by_visit(table, intervals.start)


def per_rise(intervals: Intervals, curve: Array) -> Array:
    """1 / dL, with 0 where dL is 0."""
    expected = rises(intervals, curve)
    return divide(1.0, jnp.where(expected > 1e-13 * curve[-1], expected, 0))


def rate_residuals(visits: Visits, weight: Array, curve: Array) -> Array:
    """sum_j d(WL)_j {dN_j / dL_j - 1}: the term in Zhao (2008), (4.16), summed by parts."""
    like = visit_intervals(visits)
    excess = visits.count * like.by_row(per_rise(like, curve)) - 1
    return visits.per_subject(like.by_row(rises(like, weight * curve)) * excess[:, None, None])


def level_size(visits: Visits, weights: Array, weight: Array, curve: Array) -> Array:
    """The mean of sum_j |W| L over subjects, for each weight."""
    mass = visits.per_time(weights[visits.subject]) / weights.sum()
    return (jnp.abs(weight) @ (mass * curve)).max(1)
