"""The maximum likelihood estimator of a step mean function (Wellner and Zhang 2000).

With L's jumps as the unknowns, the maximum is where each jump's attributed events equal those that
it predicts, or else the jump is 0. An interval's events are attributed to its jumps by their sizes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide, lagged, piece_heads, sum_by
from pcjax._numerics.intervals import intervals_of
from pcjax._numerics.linalg import inverse
from pcjax._numerics.padding import FEW_TIMES
from pcjax._numerics.running import running_sum
from pcjax.data import Visits
from pcjax.results.status import Status
from pcjax.solvers._implicit import attach_step
from pcjax.solvers._isotonic import isotonic_step
from pcjax.solvers._line_search import backtrack
from pcjax.solvers._newton import newton, toward_minimum
from pcjax.solvers._problem import Problem
from pcjax.solvers._solution import Solution

_TOLERANCE = 1e-8
_MAX_ROUNDS = 5000

_NO_EVENTS = 1e-6  # as a share of the smallest count
_MOST_CLOSING = 0.99  # the share of an interval's increment that one step may take away
_ROUNDING = 1e-15


class _Intervals(NamedTuple):
    """Minimise sum_r w_r e^(b'z_r) dL_r - sum_v c_v log(L(end_v) - L(start_v)) - b'score.

    A row r of exposure is a subject, from 0 to `last`. Or it is a visit, from `first`; then
    `entries` marks the times after which the exposure may rise.
    """

    start: Array
    end: Array
    counts: Array
    last: Array
    weights: Array
    covariates: Array
    score: Array
    first: Array | None = None
    entries: Array | None = None

    def exposed(self, values: Array) -> Array:
        return values[self.last] if self.first is None else values[self.last] - values[self.first]

    def leaving(self, risk: Array, size: int) -> Array:
        """By time, the risk that ends there less that which begins: the exposure term's slope."""
        ending = sum_by(self.last, risk, size)
        return ending if self.first is None else ending.at[self.first].add(-risk)

    def candidates(self, size: int) -> Array:
        """Mass moves to the next time for free, unless an interval ends or the exposure rises."""
        ends = sum_by(self.end, self.counts, size) > 0
        if self.entries is None:
            return ends
        covered = running_sum(self.at_ends(1.0 * (self.counts > 0), -1, size), reverse=True) > 0
        return ends | covered & self.entries

    def risk(self, coef: Array) -> Array:
        return self.weights * jnp.exp(self.covariates @ coef) if len(coef) else self.weights

    def increments(self, values: Array) -> Array:
        """1 in intervals with no events, whose logarithms count for nothing but must be finite."""
        return jnp.where(self.counts > 0, values[self.end] - values[self.start], 1)

    def objective(self, values: Array, coef: Array) -> Array:
        fitted = self.risk(coef) @ self.exposed(values)
        return fitted - self.counts @ jnp.log(self.increments(values)) - coef @ self.score

    def table(self, size: int) -> Array:
        """The counts by (start, end)."""
        return sum_by(self.start * size + self.end, self.counts, size**2).reshape(size, size)

    def merged(self, size: int) -> "_Intervals":
        """With few times, one interval for each (start, end)."""
        like = intervals_of(self.start, self.end, size)
        return self._replace(start=like.start, end=like.end, counts=like.sums(self.counts))

    def objective_by_table(self, values: Array) -> Array:
        """With few times and no covariates, a logarithm for each cell and not for each visit."""
        table = self.table(len(values))
        increments = jnp.where(table > 0, values - values[:, None], 1)
        return self.weights @ self.exposed(values) - (table * jnp.log(increments)).sum()

    def at_ends(self, terms: Array, sign: int, size: int) -> Array:
        """By time, the terms of intervals that end there, and `sign` times those that start."""
        return sum_by(self.end, terms, size).at[self.start].add(sign * terms)

    def curvature(self, values: Array, coef: Array) -> Array:
        """The Hessian's diagonal, which preconditions the implicit derivative."""
        steps = self.at_ends(self.counts / self.increments(values) ** 2, 1, len(values))
        return jnp.concatenate(
            [steps, (self.risk(coef) * self.exposed(values)) @ self.covariates**2]
        )


def _newton_on_table(data: _Intervals, size: int) -> Solution:
    """With few distinct times, the counts by (start, end) give the exact Hessian cheaply."""
    table, index = data.table(size), jnp.arange(size)
    # jumps @ upto are the values of L. As matrix products, these sums need no loop.
    upto = (index[:, None] <= index).astype(float)
    exposure = upto @ sum_by(data.last, data.weights, size)
    candidate = table.sum(0) > 0

    def increments(jumps: Array) -> Array:
        values = jumps @ upto
        return jnp.where(table > 0, values - values[:, None], 1)

    def covering(terms: Array) -> Array:
        """[j, k]: the sum over intervals that start before j and end at or after k."""
        return (1 - upto) @ terms @ upto.T

    def attributed(jumps: Array) -> Array:
        """By jump, the events attributed to it over its size: the diagonal of `covering`."""
        return ((1 - upto) * (upto @ (table / increments(jumps)).T)).sum(1)

    # One EM step from equal jumps gives the start, and the scale that makes it 1.
    unit = jnp.where(candidate, divide(attributed(candidate.astype(float)), exposure), 0)

    def objective(x: Array) -> Array:
        return exposure @ (unit * x) - (table * jnp.log(increments(unit * x))).sum()

    def derivatives(x: Array) -> tuple:
        # Two jumps are coupled through the intervals that hold both.
        both = covering(table / increments(unit * x) ** 2)
        hessian = jnp.where(upto > 0, both, both.T) * unit * unit[:, None]
        return objective(x), unit * (exposure - attributed(unit * x)), hessian

    problem = Problem(
        start=candidate * 1.0,
        objective=objective,
        derivatives=derivatives,
        lower=jnp.zeros(size),
        convex=True,
    )
    found = newton(functools.partial(toward_minimum, problem), problem, _TOLERANCE, 100)
    jumps = _pruned(unit * found.params, exposure, data)
    return found._replace(params=(running_sum(jumps), jnp.zeros(0)), _hessian=None, _gradient=None)


def _smallest_count(data: _Intervals) -> Array:
    return jnp.where(data.counts > 0, data.counts, jnp.inf).min()


def _pruned(jumps: Array, exposure: Array, data: _Intervals) -> Array:
    """Zero the jumps that account for no events, so that flat pieces are exactly flat."""
    return jnp.where(jumps * exposure > _NO_EVENTS * _smallest_count(data), jumps, 0)


class _Round(NamedTuple):
    values: Array
    coef: Array
    exposure: Array
    residual: Array
    number: Array


def _em_icm(data: _Intervals, size: int) -> Solution:
    """Alternate an EM step and an iterative convex minorant step (Wellner and Zhan 1997).

    EM is slow near the maximum, and can neither make a jump 0 nor revive one. The other step does
    both, but alone it zigzags.
    """
    candidate = data.candidates(size)
    # L is flat between candidates, so each index can point to the candidate that sets its value.
    heads = piece_heads(candidate)
    first = None if data.first is None else heads[data.first]
    data = data._replace(start=heads[data.start], last=heads[data.last], first=first)
    events, smallest = data.counts.sum(), _smallest_count(data)
    has_covariates = data.covariates.shape[1] > 0

    def coef_step(values: Array, coef: Array) -> tuple[Array, Array, Array]:
        """A Newton step for the coefficients, with the level of the curve profiled out."""
        fitted = data.risk(coef) * data.exposed(values)
        share = divide(fitted, fitted.sum())
        mean = share @ data.covariates
        centred = data.covariates - mean
        gradient = divide(data.score, events) - mean
        step = inverse((centred.T * share) @ centred) @ gradient
        shift = centred @ step
        # The objective's change is formed directly, as a difference would be lost in rounding.
        length = backtrack(
            lambda a: jnp.log1p(share @ jnp.expm1(a * shift)) - a * gradient @ step,
            -gradient @ step,
            _ROUNDING,
        )
        coef = coef + length * step
        level = divide(events, data.risk(coef) @ data.exposed(values))
        return values * level, coef, jnp.abs(gradient).max()

    def unfinished(state: _Round) -> Array:
        return (state.residual > _TOLERANCE) & (state.number < _MAX_ROUNDS)

    def one_round(state: _Round) -> _Round:
        values, coef = state.values, state.coef
        coef_residual: Scalar = 0.0
        if has_covariates:
            values, coef, coef_residual = coef_step(values, coef)
        leaving = data.leaving(data.risk(coef), size)
        exposure = running_sum(leaving, reverse=True)

        # EM multiplies each jump by its attributed events over those that it predicts.
        jumps = jnp.maximum(values - lagged(values), 0)
        log_slopes = data.at_ends(data.counts / data.increments(values), -1, size)
        ratio = jnp.where(candidate, divide(running_sum(log_slopes, reverse=True), exposure), 0)
        # At the maximum no ratio is above 1, and a jump whose ratio is below 1 predicts no events.
        violation = jnp.minimum(jumps * exposure / smallest, 1 - ratio)
        residual = jnp.maximum(jnp.abs(jnp.where(candidate, violation, 0)).max(), coef_residual)
        values = running_sum(jumps * jnp.maximum(ratio, 0))

        # The minorant step is Newton's with a diagonal Hessian, and then made monotone.
        increments = data.increments(values)
        gradient = leaving - data.at_ends(data.counts / increments, -1, size)
        diagonal = jnp.where(candidate, data.at_ends(data.counts / increments**2, 1, size), 0)
        if data.entries is not None:  # the objective can be linear in the value at an entry
            diagonal += candidate * _NO_EVENTS * divide(smallest, values[-1] ** 2)
        target = jnp.maximum(isotonic_step(diagonal * values - gradient, diagonal), 0)
        step = target - values
        relative = jnp.where(data.counts > 0, data.increments(step) / increments, 0)

        def change(length: Array) -> Array:
            # An interval with events that all but closes would take many rounds to reopen.
            closing = length * relative.min() < -_MOST_CLOSING
            gain = data.counts @ jnp.log1p(length * relative)
            return jnp.where(closing, jnp.inf, length * leaving @ step - gain)

        noise = _ROUNDING * leaving @ jnp.abs(step)
        length = backtrack(change, gradient @ step, noise, unfinished(state))
        # A whole step takes the target itself, whose flat pieces rounding would otherwise break.
        values = jnp.where(length == 1, target, values + length * step)
        return _Round(values, coef, exposure, residual, state.number + 1)

    coef: Array = jnp.zeros(data.covariates.shape[1])
    values = running_sum(candidate.astype(float))  # equal jumps, scaled to the events in all
    values *= divide(events, data.weights @ data.exposed(values))
    values, coef, exposure, residual, rounds = lax.while_loop(
        unfinished,
        one_round,
        _Round(values, coef, jnp.zeros(size), jnp.asarray(jnp.inf), jnp.asarray(0)),
    )
    values = running_sum(_pruned(values - lagged(values), exposure, data))
    return Solution.stopped((values, coef), None, residual, rounds, _TOLERANCE, _MAX_ROUNDS)


def npmle(
    visits: Visits,
    weights: Array,
    covariates: Array | None = None,
    *,
    by_visit: bool = False,
    checked: bool = True,
    offset: Array | None = None,
) -> Solution:
    """Maximise the Poisson likelihood of the counts over all non-decreasing mean functions.

    Each round is linear in the visits. The residual is the largest relative mismatch between
    the events attributed to a jump and those it predicts; the solver stops at 1e-8.

    Args:
        visits: The visits.
        weights: One weight per subject.
        covariates: One row per subject, for a mean of $L(t) e^{b'z}$. Best centred and scaled.
        by_visit: The covariates have a row per visit instead, for a rate of $e^{b'z} dL(t)$.
        checked: False keeps where it stopped if it fails under a trace, as `solve` does.
        offset: A known term to add to b'z, with a row for each of the covariates'.

    Returns:
        A solution whose `params` are the values at `visits.distinct_times`, and the coefficients.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> round(-float(npmle(data.visits, data.weights).value), 4)
    -603.2342
    """
    found = _solve(visits, weights, covariates, by_visit, offset)
    found = found.failing((jnp.asarray(weights) < 0).any(), Status.INVALID_INPUT)
    return found.checked() if checked else found


def _by_subject(visits: Visits, weights: Array, covariates: Array) -> _Intervals:
    events = visits.event_intervals()
    count = weights[events.subject] * events.count
    score = sum_by(events.subject, count, len(weights)) @ covariates
    return _Intervals(events.start, events.end, count, events.last, weights, covariates, score)


def _by_visit(
    visits: Visits, weights: Array, covariates: Array, offset: Array | None
) -> _Intervals:
    own, first, last = weights[visits.subject] * visits.mask, visits.start_slot, visits.slot
    # The exposure can rise only where a row does not carry on from the one before at equal risk.
    follows = (visits.subject == lagged(visits.subject, -1)) & (first == lagged(last))
    changes = ~follows | (covariates != lagged(covariates)).any(1)
    changes |= False if offset is None else offset != lagged(offset)
    entries = sum_by(first, own * changes, len(visits.distinct_times)) > 0
    counts = own * visits.count
    return _Intervals(
        first, last, counts, last, own, covariates, counts @ covariates, first, entries
    )


@kernel("by_visit")
def _solve(
    visits: Visits, weights: Array, covariates: Array | None, by_visit: bool, offset: Array | None
) -> Solution:
    if covariates is None:
        covariates, by_visit = jnp.zeros((len(weights), 0)), False
    of_visits = offset if by_visit or offset is None else offset[visits.subject]
    if visits.whole and not by_visit:
        events = visits.event_intervals()
        data, size, rank = _by_subject(visits, weights, covariates), len(events.points), events.rank
    else:
        data = _by_visit(
            visits, weights, covariates if by_visit else covariates[visits.subject], of_visits
        )
        offset = of_visits
        size, rank = len(visits.distinct_times), jnp.arange(len(visits.distinct_times))
    known: Scalar = 0.0
    if offset is not None and of_visits is not None:
        data = data._replace(weights=data.weights * jnp.exp(offset))
        known = (weights[visits.subject] * visits.count) @ of_visits
    # With so few times, Newton's method on a table is quicker.
    tabled = size <= FEW_TIMES and covariates.shape[1] == 0 and data.first is None
    data = data if tabled else data.merged(size)
    # The loop is not differentiated. The derivative is attached afterwards, from the optimum.
    fixed = lax.stop_gradient(data)
    found = (_newton_on_table if tabled else _em_icm)(fixed, size)
    values, coef = found.params
    x = attach_step(
        lambda y: data.objective(y[:size], y[size:]),
        jnp.concatenate([values, coef]),
        jnp.ones(len(coef), bool),
        fixed.curvature(values, coef),
    )
    values, coef = x[:size], x[size:]
    value = data.objective_by_table(values) if tabled else data.objective(values, coef)
    return found._replace(params=(values[rank], coef), value=value - known)
