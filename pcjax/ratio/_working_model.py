"""The working model: a gamma frailty, times exp(b'x), times a rate a_k in each piece of time.

Nothing rests on its being true. It only decides how subjects are weighted, and so the power.
docs/mean-ratio-derivation.md derives these formulas, under these names and equation numbers.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, Flag, PyTree, Scalar
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.batching import in_blocks
from pcjax._numerics.intervals import intervals_of
from pcjax._numerics.running import running_sum
from pcjax.data import Visits
from pcjax.losses import frailty_derivatives, frailty_totals, xlogy
from pcjax.ratio._pieces import edges_of_pieces
from pcjax.solvers import Problem, solve

_BLOCK = 8192  # rows
_CELLS_A_ROW = 8  # up to this, a product with a table beats a pass over the rows
# Keeps finite the coefficient of a stratum or an arm that has no events.
_RIDGE = 1e-7
_FIRST_DISPERSION = 0.5
_TOLERANCE = 1e-5  # the step that is then taken squares it


class Trial(Tree):
    """Rows end at events if `exact`, and otherwise at visits."""

    rows: Visits
    with_events: Array  # the numbers of those rows that may have any, and then of padding
    weights: Array
    covariates: Array
    offset: Array
    exact: bool = static()
    most_pieces: int = static()


class Fit(NamedTuple):
    relative_rates: Array  # over the crude rate, which is the scale that the solver works on
    dispersion: Array  # theta
    coef: Array  # beta, of the arms, and then gamma, of the covariates
    rates: Array  # a
    converged: Flag


class Scores(NamedTuple):
    """By subject, but for the `information`. The nuisance parameters are log a and gamma."""

    residual: Array  # r (3), which is `weighted_events` less `variance`
    nuisance_score: Array  # s (4)
    slope: Array  # h (5), the expectation of -dr / d(nuisance parameters)
    information: Array  # I (6)
    weighted_events: Array  # v n
    variance: Array  # v mu: that of r, and the mean of v n, under the working model


class _Counted(NamedTuple):
    """The sum of y log(rate) in (2), with its gradient and minus its Hessian in the rates."""

    value: Array
    gradient: Array
    information: Array


def _blocks(columns: list[Array]) -> list[Array]:
    return [in_blocks(column, min(_BLOCK, len(column))) for column in columns]


def _fold(step: Callable[..., PyTree], start: PyTree, blocks: list[Array]) -> PyTree:
    """Block by block, so that no array is as large as rows times pieces."""
    if len(blocks[0]) == 1:
        return step(start, *(column[0] for column in blocks))
    return lax.scan(lambda sums, block: (step(sums, *block), None), start, blocks)[0]


class WorkingModel:
    def __init__(self, trial: Trial, arms: Array) -> None:
        rows, self.weights, self.trial = trial.rows, trial.weights, trial
        self.arms, self.totals = arms, rows.per_subject(rows.count)
        # About the events' centre, a level with no events can fall away without moving the rest.
        columns, events = jnp.column_stack([arms, trial.covariates]), self.weights * self.totals
        self.columns = columns - lax.stop_gradient(divide(events @ columns, events.sum()))
        self.edges = edges_of_pieces(rows, self.weights, arms, trial.most_pieces)
        own = [rows.start * rows.mask, rows.time * rows.mask, rows.count * rows.mask, rows.subject]
        self.blocks = _blocks([jnp.take(x, trial.with_events, fill_value=0) for x in own])
        self.all_blocks = _blocks(own)
        self.tabled, self.counts = self._tabled()
        if rows.whole:
            self.exposure = self._time_in_pieces(0 * rows.last, rows.last)
        else:
            self.exposure = self._by_subject(
                lambda s, t, _: self._time_in_pieces(s, t), self.all_blocks
            )

    def _tabled(self) -> tuple[list[Array], Array | None]:
        """Blocks of (start, time, weighted count). With few times, like rows are summed.

        With very few, also the counts by subject and interval.
        """
        rows, times = self.trial.rows, jnp.asarray(self.trial.rows.distinct_times)
        start, time, count, subject = self.blocks
        if len(times) ** 2 > count.size:
            return [start, time, self.weights[subject] * count], None
        like, count = intervals_of(rows.start_slot, rows.slot, len(times)), rows.count * rows.mask
        ends, size = [times[like.start], times[like.end]], len(like.start)
        if like.of_row is None or size * rows.n_subjects > _CELLS_A_ROW * len(count):
            return _blocks([*ends, like.sums(self.weights[rows.subject] * count)]), None
        table = sum_by(rows.subject * size + like.of_row, count, rows.n_subjects * size)
        table = table.reshape(rows.n_subjects, size)
        return [column[None] for column in (*ends, self.weights @ table)], table

    def _time_in_pieces(self, start: Array, time: Array) -> Array:
        """e, by row and piece."""
        inside = jnp.clip(jnp.stack([start, time])[..., None], self.edges[:-1], self.edges[1:])
        return inside[1] - inside[0]

    def _row_rates(self, start: Array, time: Array, rates: Array) -> tuple[Array, Array]:
        """Each row's sum of e a, and the slopes of its logarithm. Times a, those are the shares p.

        An exact event has the rate of the piece that it falls in.
        """
        spans = self._time_in_pieces(start, time)
        if self.trial.exact:
            spans = 1.0 * ((self.edges[:-1] < time[:, None]) & (time[:, None] <= self.edges[1:]))
        rate = spans @ rates
        return rate, spans * divide(1.0, rate)[:, None]

    def _by_subject(
        self, terms: Callable[[Array, Array, Array], Array], blocks: list[Array]
    ) -> Array:
        empty = jnp.zeros((len(self.weights), self.trial.most_pieces))
        return _fold(lambda sums, *row: sums.at[row[3]].add(terms(*row[:3])), empty, blocks)

    def _over_events(self, terms: Callable[[Array, Array], Array]) -> Array:
        """By subject, the sum over its events of `terms(start, time)` of their rows."""
        if self.counts is not None:
            return self.counts @ terms(self.tabled[0][0], self.tabled[1][0])
        return self._by_subject(lambda s, t, y: terms(s, t) * y[:, None], self.blocks)

    def _counted(self, rates: Array) -> _Counted:
        def add(sums: _Counted, start: Array, time: Array, count: Array) -> _Counted:
            rate, slopes = self._row_rates(start, time, rates)
            return _Counted(
                sums.value + xlogy(count, rate).sum(),
                sums.gradient + count @ slopes,
                sums.information + (slopes.T * count) @ slopes,
            )

        size = len(rates)
        nothing = _Counted(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
        return _fold(add, nothing, self.tabled)

    def _linear(self, coef: Array) -> Array:
        """eta. It is 0 for a subject with no weight, whose covariates might overflow."""
        return jnp.where(self.weights > 0, self.columns @ coef + self.trial.offset, 0)

    def _objective(self, rates: Array, dispersion: Array, coef: Array) -> Array:
        """Minus the log-likelihood (2)."""
        linear = self._linear(coef)
        mean = self.exposure @ rates * jnp.exp(linear)
        of_totals = frailty_totals(self.totals, mean, dispersion) - self.totals * linear
        return self.weights @ of_totals - self._counted(rates).value + _RIDGE * coef @ coef / 2

    def _derivatives(
        self, rates: Array, dispersion: Array, coef: Array
    ) -> tuple[Array, Array, Array]:
        """That value, with its gradient and Hessian in (rates, dispersion, coef).

        The totals' term depends on the rates and on coef only through the mean. Its slope in the
        mean is the `frailty` u, so every block follows from that and the chain rule.
        """
        weights, totals, columns = self.weights, self.totals, self.columns
        linear, counted = self._linear(coef), self._counted(rates)
        mean_per_rate = self.exposure * jnp.exp(linear)[:, None]
        mean = mean_per_rate @ rates
        shrink = 1 / (1 + dispersion * mean)
        frailty = (1 + dispersion * totals) * shrink
        of_totals, by_dispersion, dispersion_dispersion = frailty_derivatives(
            totals, mean, dispersion, weights
        )
        value = of_totals - counted.value - (weights * totals) @ linear + _RIDGE * coef @ coef / 2
        by_rates = (weights * frailty) @ mean_per_rate - counted.gradient
        by_coef = (weights * (frailty * mean - totals)) @ columns + _RIDGE * coef

        # u v is -dr / d(mean), and (n - mean) v^2 is du / d(dispersion).
        residual_slope = weights * frailty * shrink
        frailty_slope = weights * (totals - mean) * shrink**2
        weighted = mean_per_rate.T * residual_slope
        rates_rates = counted.information - dispersion * weighted @ mean_per_rate
        rates_coef = weighted @ columns
        rates_dispersion = (frailty_slope @ mean_per_rate)[:, None]
        coef_dispersion = ((frailty_slope * mean) @ columns)[:, None]
        coef_coef = (columns.T * residual_slope * mean) @ columns + _RIDGE * jnp.eye(len(coef))
        hessian = jnp.block([
            [rates_rates, rates_dispersion, rates_coef],
            [rates_dispersion.T, dispersion_dispersion.reshape(1, 1), coef_dispersion.T],
            [rates_coef.T, coef_dispersion, coef_coef],
        ])  # fmt: skip
        return value, jnp.hstack([by_rates, by_dispersion, by_coef]), hessian

    def detached(self) -> "WorkingModel":
        """For a test, which has no derivative."""
        other = copy.copy(self)
        vars(other).update(lax.stop_gradient(vars(self)))
        return other

    def start(self, log_ratio: Array) -> Fit:
        """A constant rate, with this coefficient for every arm."""
        ones, of_arm = jnp.ones(self.trial.most_pieces), jnp.arange(self.columns.shape[1])
        coef = jnp.where(of_arm < self.arms.shape[1], log_ratio, 0.0)
        return Fit(ones, jnp.asarray(_FIRST_DISPERSION), coef, ones, jnp.asarray(True))

    def fit(self, start: Fit, free: Flag, most_dispersion: Scalar = jnp.inf) -> Fit:
        """The arms' coefficients are held at their start unless they are `free`."""
        pieces, used = self.trial.most_pieces, self.weights @ self.exposure > 0
        # Over the crude rate the rates are near 1, whatever the unit of time.
        exposure = (self.weights * jnp.exp(self._linear(start.coef))) @ self.exposure.sum(1)
        crude = lax.stop_gradient(self.weights @ self.totals / exposure)
        unit = jnp.concatenate([jnp.full(pieces, crude), jnp.ones(1 + len(start.coef))])

        def parameters(x: Array) -> tuple[Array, Array, Array]:
            return crude * x[:pieces], x[pieces], x[pieces + 1 :]

        def derivatives(x: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = self._derivatives(*parameters(x))
            return value, gradient * unit, hessian * unit * unit[:, None]

        # Equal bounds hold a parameter, so one program serves the free fit and that under the null.
        held = (jnp.arange(len(start.coef)) < self.arms.shape[1]) & ~jnp.asarray(free)
        least_coef, most_coef = (jnp.where(held, start.coef, end) for end in (-jnp.inf, jnp.inf))
        problem = Problem(
            start=jnp.hstack([start.relative_rates * used, start.dispersion, start.coef]),
            objective=lambda x: self._objective(*parameters(x)),
            derivatives=derivatives,
            lower=jnp.append(jnp.zeros(pieces + 1), least_coef),
            upper=jnp.hstack([jnp.where(used, jnp.inf, 0), most_dispersion, most_coef]),
        )
        found = solve(problem, tolerance=_TOLERANCE)
        rates, dispersion, coef = parameters(found.params)
        return Fit(found.params[:pieces], dispersion, coef, rates, found.converged)

    def _expected(self, fit: Fit) -> Array:
        """d (1): the events expected of each subject in each piece."""
        return self.exposure * fit.rates * jnp.exp(self._linear(fit.coef))[:, None]

    def _attributed(self, fit: Fit) -> tuple[Array, Array]:
        """Each subject's events by piece, as sum y p; and sum y p p' over all subjects."""
        slopes = self._over_events(lambda start, time: self._row_rates(start, time, fit.rates)[1])
        products = self._counted(fit.rates).information * fit.rates * fit.rates[:, None]
        return slopes * fit.rates, products

    def scores(self, fit: Fit) -> Scores:
        """For the ratio: (3) to (6)."""
        covariates, totals, expected = self.trial.covariates, self.totals, self._expected(fit)
        (attributed, share_products), mean = self._attributed(fit), expected.sum(1)
        shrink = 1 / (1 + fit.dispersion * mean)
        frailty = (1 + fit.dispersion * totals) * shrink
        residual = shrink * (totals - mean)
        nuisance_score = jnp.column_stack(
            [attributed - frailty[:, None] * expected, covariates * residual[:, None]]
        )
        slope = shrink[:, None] * jnp.column_stack([expected, covariates * mean[:, None]])

        to_frailty = self.weights * divide(frailty - shrink, mean)
        of_rates = share_products - (expected.T * to_frailty) @ expected
        of_covariates = (covariates.T * self.weights) @ slope
        across = of_covariates[:, : len(of_rates)].T
        information = jnp.vstack([jnp.hstack([of_rates, across]), of_covariates])
        return Scores(residual, nuisance_score, slope, information, shrink * totals, shrink * mean)

    def expected_information(self, fit: Fit, scores: Scores) -> Array:
        """(6) with the counts at their means, as few events can make the observed one singular."""
        ratio, expected = jnp.exp(self._linear(fit.coef)), self._expected(fit)

        def add(total: Array, start: Array, time: Array, _: Array, subject: Array) -> Array:
            means = self._time_in_pieces(start, time) * fit.rates
            return total + (means.T * divide((self.weights * ratio)[subject], means.sum(1))) @ means

        size, mean = len(fit.rates), expected.sum(1)
        share_products = jnp.diag(self.weights @ expected)  # an exact event lies in one piece
        if not self.trial.exact:
            share_products = _fold(add, jnp.zeros((size, size)), self.all_blocks)
        to_frailty = self.weights * fit.dispersion / (1 + fit.dispersion * mean)
        of_rates = share_products - (expected.T * to_frailty) @ expected
        return jnp.asarray(scores.information).at[:size, :size].set(of_rates)

    def timing_scores(self, fit: Fit) -> Scores:
        """For a trend in the ratio (13): how late a subject's events came, given their number.

        Given that number they are multinomial over the pieces, so no frailty enters.
        """
        (attributed, share_products), totals = self._attributed(fit), self.totals
        expected, by_piece = self._expected(fit), self.weights @ attributed
        chances = divide(expected, expected.sum(1, keepdims=True))
        lateness = (running_sum(by_piece) - by_piece / 2) / by_piece.sum() - 0.5  # a mid-rank

        def late_shares(start: Array, time: Array) -> Array:
            shares = self._row_rates(start, time, fit.rates)[1] * fit.rates
            return shares * (shares @ lateness)[:, None]

        score = attributed - totals[:, None] * chances
        slope = self._over_events(late_shares) - (totals * (chances @ lateness))[:, None] * chances
        # The scores say nothing of the level, which this term pins.
        level = by_piece[:, None] * by_piece / by_piece.sum()
        information = share_products - (chances.T * self.weights * totals) @ chances + level
        return Scores(score @ lateness, score, slope, information, totals, totals)
