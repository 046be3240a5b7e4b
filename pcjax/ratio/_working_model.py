"""The working model: a gamma frailty, times exp(b'x), times a rate a_k in each piece of time.

Nothing rests on its being true. It only decides how subjects are weighted, and so the power.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, namespace, static
from pcjax._core.types import Array, Flag, PyTree, Scalar
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.batching import in_blocks
from pcjax._numerics.intervals import intervals_of
from pcjax._numerics.running import running_sum
from pcjax.data import Visits
from pcjax.losses import frailty_derivatives, frailty_totals, xlogy
from pcjax.solvers import Problem, solve

MOST_PIECES = 30
_BLOCK = 8192
_CELLS_A_ROW = 8  # up to this, a product with a table beats a pass over the rows
_EXITS = 7  # further cuts. With 9 pieces by events, they make the 16 of a small file.
_KOLMOGOROV = 1.36  # the 5% point
# Keeps finite the coefficient of a stratum or an arm that has no events.
_RIDGE = 1e-7
_FIRST_DISPERSION = 0.5


def number_of_pieces(events: Array) -> Array:
    xp = namespace(events)
    return xp.clip(xp.minimum(events // 10, xp.sqrt(events) // 2), 1, MOST_PIECES)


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
    shape: Array  # the rates, relative to the crude one
    dispersion: Array
    coef: Array  # of the arms, and then of the covariates
    rates: Array
    converged: Flag


class Scores(NamedTuple):
    """Each subject's residual r, its score s for the other parameters, and h = -dr/d(those).

    The residual is the weighted `events` less their expectation, which is also its `variance`
    under the working model.
    """

    residual: Array
    score: Array
    slope: Array
    information: Array
    events: Array
    variance: Array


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
        self.edges = self._edges()
        own = [rows.start * rows.mask, rows.time * rows.mask, rows.count * rows.mask, rows.subject]
        self.blocks = _blocks([jnp.take(x, trial.with_events, fill_value=0) for x in own])
        self.all_blocks = _blocks(own)
        self.tabled, self.counts = self._tabled()
        if rows.whole:
            self.exposure = self._spent(0 * rows.last, rows.last)
        else:
            self.exposure = self._by_subject(lambda s, t, _: self._spent(s, t), self.all_blocks)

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

    def _edges(self) -> Array:
        """Quantiles of the rows' times, weighted by their counts.

        If the arms' follow-up differs, a rate that is not flat within a piece would pass for an
        effect. So the pieces are then also cut where follow-up ends.
        """
        rows, cut = self.trial.rows, jnp.arange(MOST_PIECES + 1)
        reached = running_sum(rows.per_time(self.weights[rows.subject] * rows.count))
        centred = self.arms - divide(self.weights @ self.arms, self.weights.sum())
        each = self.weights[:, None] * jnp.column_stack([jnp.ones(len(centred)), centred])
        left = running_sum(sum_by(rows.last_slot, each, len(reached)))
        unequal = (left[:, 1:] ** 2 > _KOLMOGOROV**2 * (self.weights @ centred**2)).any()

        pieces, last = number_of_pieces(reached[-1]), len(reached) - 1
        pieces = jnp.where(unequal, jnp.maximum(pieces - _EXITS, jnp.minimum(pieces, 9)), pieces)
        by_events = jnp.searchsorted(reached, reached[-1] * cut / pieces * (1 - TIE))
        shares = (cut - pieces + 1) / (_EXITS + 1)
        by_exits = jnp.searchsorted(left[:, 0], left[-1, 0] * shares * (1 - TIE))
        places = jnp.select([cut < pieces, unequal & (shares < 1)], [by_events, by_exits], last)
        repeated = (places[:, None] == places) & (cut[:, None] > cut)
        places = jnp.sort(jnp.where(repeated.any(1), last, places))
        # With room for fewer pieces, as for totals, the last one reaches to the end.
        return jnp.asarray(rows.distinct_times)[jnp.append(places[: self.trial.most_pieces], last)]

    def _spent(self, start: Array, time: Array) -> Array:
        inside = jnp.clip(jnp.stack([start, time])[..., None], self.edges[:-1], self.edges[1:])
        return inside[1] - inside[0]

    def _shares(self, start: Array, time: Array, rates: Array) -> tuple[Array, Array]:
        """The rate of a row's events, up to a constant, and its relative slope in each piece."""
        spans = self._spent(start, time)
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

    def _counted(self, rates: Array) -> tuple[Array, Array, Array]:
        """sum y log(rate), its gradient, and minus its Hessian."""

        def step(sums: tuple, start: Array, time: Array, y: Array) -> tuple:
            rate, slopes = self._shares(start, time, rates)
            return (
                sums[0] + xlogy(y, rate).sum(),
                sums[1] + y @ slopes,
                sums[2] + (slopes.T * y) @ slopes,
            )

        size = len(rates)
        return _fold(step, (jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))), self.tabled)

    def _linear(self, coef: Array) -> Array:
        return jnp.where(self.weights > 0, self.columns @ coef + self.trial.offset, 0)

    def _objective(self, rates: Array, dispersion: Array, coef: Array) -> Array:
        """Minus the log-likelihood."""
        linear = self._linear(coef)
        frail = frailty_totals(self.totals, self.exposure @ rates * jnp.exp(linear), dispersion)
        subjects = self.weights @ (frail - self.totals * linear)
        return subjects - self._counted(rates)[0] + _RIDGE * coef @ coef / 2

    def _derivatives(
        self, rates: Array, dispersion: Array, coef: Array
    ) -> tuple[Array, Array, Array]:
        """That value, with its gradient and Hessian in (rates, dispersion, coef)."""
        weights, n, x, linear = self.weights, self.totals, self.columns, self._linear(coef)
        exposure = self.exposure * jnp.exp(linear)[:, None]
        mean = exposure @ rates
        w = 1 / (1 + dispersion * mean)
        u, mixed = (1 + dispersion * n) * w, weights * (n - mean) * w**2
        frail, slope, curvature = frailty_derivatives(n, mean, dispersion, weights)
        counted, pull, spread = self._counted(rates)
        value = frail - counted - (weights * n) @ linear + _RIDGE * coef @ coef / 2
        gradient = [
            (weights * u) @ exposure - pull,
            slope,
            (weights * (u * mean - n)) @ x + _RIDGE * coef,
        ]
        firm = weights * u * w
        ad, ab, bd = (
            (mixed @ exposure)[:, None],
            (exposure.T * firm) @ x,
            ((mixed * mean) @ x)[:, None],
        )
        hessian = jnp.block([
            [spread - dispersion * (exposure.T * firm) @ exposure, ad, ab],
            [ad.T, curvature.reshape(1, 1), bd.T],
            [ab.T, bd, (x.T * firm * mean) @ x + _RIDGE * jnp.eye(len(coef))],
        ])  # fmt: skip
        return value, jnp.hstack(gradient), hessian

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
        most_pieces, used = self.trial.most_pieces, self.weights @ self.exposure > 0
        spent = (self.weights * jnp.exp(self._linear(start.coef))) @ self.exposure.sum(1)
        crude = lax.stop_gradient(self.weights @ self.totals / spent)
        unit = jnp.concatenate([jnp.full(most_pieces, crude), jnp.ones(1 + len(start.coef))])

        def derivatives(x: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = self._derivatives(
                crude * x[:most_pieces], x[most_pieces], x[most_pieces + 1 :]
            )
            return value, gradient * unit, hessian * unit * unit[:, None]

        held = (jnp.arange(len(start.coef)) < self.arms.shape[1]) & ~jnp.asarray(free)
        problem = Problem(
            start=jnp.hstack([start.shape * used, start.dispersion, start.coef]),
            objective=lambda x: self._objective(
                crude * x[:most_pieces], x[most_pieces], x[most_pieces + 1 :]
            ),
            derivatives=derivatives,
            lower=jnp.append(jnp.zeros(most_pieces + 1), jnp.where(held, start.coef, -jnp.inf)),
            upper=jnp.hstack(
                [jnp.where(used, jnp.inf, 0), most_dispersion, jnp.where(held, start.coef, jnp.inf)]
            ),
        )
        found = solve(problem, tolerance=1e-5)
        x = found.params
        return Fit(
            x[:most_pieces],
            x[most_pieces],
            x[most_pieces + 1 :],
            crude * x[:most_pieces],
            found.converged,
        )

    def _attributed(self, fit: Fit) -> tuple[Array, Array, Array]:
        """By subject and piece, the events seen and expected; and sum y p p' for their shares p."""
        seen = self._over_events(lambda start, time: self._shares(start, time, fit.rates)[1])
        expected = self.exposure * fit.rates * jnp.exp(self._linear(fit.coef))[:, None]
        return (
            seen * fit.rates,
            expected,
            self._counted(fit.rates)[2] * fit.rates * fit.rates[:, None],
        )

    def scores(self, fit: Fit) -> Scores:
        """For the level: r = (n - mean) / (1 + dispersion mean), the negative binomial score."""
        (seen, expected, spread), x, n = self._attributed(fit), self.trial.covariates, self.totals
        mean = expected.sum(1)
        w = 1 / (1 + fit.dispersion * mean)
        u, residual = (1 + fit.dispersion * n) * w, w * (n - mean)
        slope = w[:, None] * jnp.column_stack([expected, x * mean[:, None]])
        of_rates = spread - (expected.T * self.weights * divide(u - w, mean)) @ expected
        of_covariates = (x.T * self.weights) @ slope
        above = jnp.hstack([of_rates, of_covariates[:, : len(of_rates)].T])
        score = jnp.column_stack([seen - u[:, None] * expected, x * residual[:, None]])
        return Scores(residual, score, slope, jnp.vstack([above, of_covariates]), w * n, w * mean)

    def expected_information(self, fit: Fit, scores: Scores) -> Array:
        """In place of the observed one in `scores`, which few events can make singular."""
        ratio = jnp.exp(self._linear(fit.coef))
        expected = self.exposure * fit.rates * ratio[:, None]

        def add(total: Array, start: Array, time: Array, _: Array, subject: Array) -> Array:
            means = self._spent(start, time) * fit.rates
            return total + (means.T * divide((self.weights * ratio)[subject], means.sum(1))) @ means

        size, mean = len(fit.rates), expected.sum(1)
        spread = jnp.diag(self.weights @ expected)
        if not self.trial.exact:
            spread = _fold(add, jnp.zeros((size, size)), self.all_blocks)
        to_frailty = self.weights * fit.dispersion / (1 + fit.dispersion * mean)
        of_rates = spread - (expected.T * to_frailty) @ expected
        return jnp.asarray(scores.information).at[:size, :size].set(of_rates)

    def timing_scores(self, fit: Fit) -> Scores:
        """For a trend: how late a subject's events came, given their number. No frailty enters."""
        (seen, expected, spread), n = self._attributed(fit), self.totals
        shares, everyone = divide(expected, expected.sum(1, keepdims=True)), self.weights @ seen
        lateness = (running_sum(everyone) - everyone / 2) / everyone.sum() - 0.5

        def towards(start: Array, time: Array) -> Array:
            own = self._shares(start, time, fit.rates)[1] * fit.rates
            return own * (own @ lateness)[:, None]

        score = seen - n[:, None] * shares
        slope = self._over_events(towards) - (n * (shares @ lateness))[:, None] * shares
        # The scores say nothing of the level, which the last term pins.
        level = everyone[:, None] * everyone / everyone.sum()
        information = spread - (shares.T * self.weights * n) @ shares + level
        return Scores(score @ lateness, score, slope, information, n, n)
