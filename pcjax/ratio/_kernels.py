"""Each arm against the first, all arms together, and the interval that inverts the test."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide
from pcjax._core.clusters import cluster_sums
from pcjax._core.kernels import kernel
from pcjax._core.linalg import inverse
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax.ratio._score_test import Outcome, Units, score_test, subject_terms
from pcjax.ratio._working_model import Fit, Trial, WorkingModel

_FARTHEST = 10.0  # a logarithm of the ratio, past which an interval is open


class Inputs(Tree):
    trial: Trial
    units: Units
    codes: Array
    k: int = static()

    def everyone(self) -> WorkingModel:
        return WorkingModel(self.trial, 1.0 * (self.codes[:, None] == jnp.arange(1, self.k)))

    def pair(self, code: Array) -> WorkingModel:
        weights = self.trial.weights * ((self.codes == 0) | (self.codes == code))
        return WorkingModel(
            self.trial._replace(weights=weights), 1.0 * (self.codes == code)[:, None]
        )


class Pair(NamedTuple):
    log_ratio: Array
    stderr: Array
    outcome: Outcome
    null_dispersion: Array
    fit: Fit


def _effects(model: WorkingModel, fit: Fit, cluster: Array | None) -> tuple[Array, Array]:
    """The influence of each subject or cluster on the logarithm of the ratio, and its weight."""
    scores, weights, z = model.scores(fit), model.weights, model.arms[:, 0]
    own = (weights * z) @ scores.slope
    information = own[: model.trial.room].sum() - own @ inverse(scores.information) @ own
    effects = divide(subject_terms(scores, model.arms, weights)[:, 0], information)
    if cluster is None:
        return effects, weights
    return cluster_sums(effects, weights, cluster), 1.0 * (
        cluster_sums(1 + 0 * z, weights, cluster) > 0
    )


@kernel()
def against_first(inputs: Inputs) -> Pair:
    def one(code: Array) -> Pair:
        model = inputs.pair(code)
        events = model.weights * model.totals
        treated = events @ model.arms[:, 0]
        # If one arm has all the events there is no finite estimate to look for.
        freed = jnp.stack([False, (treated > 0) & (events @ (1 - model.arms[:, 0]) > 0)])
        free, both = lax.scan(
            lambda start, free: (model.fit(start, free),) * 2, model.start(), freed
        )
        null = jax.tree.map(lambda x: x[0], both)
        outcome = score_test(model.scores(null), model.arms, model.weights, inputs.units)
        effects, weights = _effects(model, free, inputs.units.cluster)
        log_ratio = jnp.select([freed[1], treated > 0], [free.coef[0], jnp.inf], -jnp.inf)
        fit = free._replace(converged=jnp.all(both.converged))
        return Pair(log_ratio, jnp.sqrt(weights @ effects**2), outcome, null.dispersion, fit)

    return lax.map(one, jnp.arange(1, inputs.k))


@kernel("timing")
def overall(inputs: Inputs, timing: bool = False) -> tuple[Outcome, Fit]:
    model = inputs.everyone()
    fit = model.fit(model.start(), timing)
    scores = model.timing_scores(fit) if timing else model.scores(fit)
    return score_test(scores, model.arms, model.weights, inputs.units), fit


@kernel()
def influences(inputs: Inputs, pairs: Pair) -> tuple[Array, Array]:
    def one(item: tuple[Array, Fit]) -> tuple[Array, Array]:
        return _effects(inputs.pair(item[0]), item[1], inputs.units.cluster)

    return lax.map(one, (jnp.arange(1, inputs.k), pairs.fit))


class _Bracket(NamedTuple):
    """Distances from the estimate that the test accepts and rejects, and by how much."""

    inner: Array
    outer: Array
    below: Array
    above: Array
    trial: Array
    steps: Array

    def narrowed(self, distance: Array, excess: Array) -> "_Bracket":
        accepted = self._replace(inner=distance, below=excess)
        rejected = self._replace(outer=distance, above=excess)
        return jax.tree.map(functools.partial(jnp.where, excess <= 0), accepted, rejected)


def _limit(model: WorkingModel, pair: Pair, units: Units, critical: Array, side: Array) -> Array:
    centre = jnp.where(jnp.isinf(pair.log_ratio), 6 * jnp.sign(pair.log_ratio), pair.log_ratio)
    scale = jnp.clip(jnp.where(jnp.isinf(pair.log_ratio), 2, pair.stderr), 1e-9, 2)

    def step(state: _Bracket) -> _Bracket:
        coef = jnp.asarray(pair.fit.coef).at[0].set(centre + side * state.trial)
        fit = model.fit(pair.fit._replace(coef=coef), False)
        found = score_test(
            model.scores(fit), model.arms, model.weights, units, pair.outcome.permutations
        )
        excess = jnp.where(fit.converged, -side * found.probit - critical, jnp.nan)
        new = state.narrowed(state.trial, excess)
        share = jnp.clip(
            new.below / (new.below - new.above), 0.02 * state.steps, 1 - 0.02 * state.steps
        )
        further = new.inner * jnp.clip(
            critical / jnp.maximum(new.below + critical, 1e-9), 1.05, 2.5
        )
        trial = jnp.where(
            jnp.isinf(new.outer), further, new.inner + share * (new.outer - new.inner)
        )
        # Shuffles give the p-value in steps, so a limit is known to about a hundredth of an error.
        fine = jnp.where(found.permutations > 0, 1e-2, 1e-7)
        arrived = (jnp.abs(excess) < fine) | (new.outer - new.inner < fine * scale)
        trial = jnp.select(
            [jnp.isnan(excess), arrived, new.inner > _FARTHEST],
            [jnp.nan, state.trial, jnp.inf],
            trial,
        )
        return new._replace(trial=trial, steps=jnp.where(arrived, 99, state.steps + 1))

    far, zero = jnp.asarray(jnp.inf), jnp.zeros(())
    start = _Bracket(zero, far, -critical, far, critical * scale, jnp.asarray(1))
    # Starting from the test of a ratio of 1 makes the interval agree with it.
    known = start.narrowed(-side * centre, -side * pair.outcome.probit - critical)
    start = jax.tree.map(functools.partial(jnp.where, side * centre < 0), known, start)
    trial = jnp.minimum(jnp.maximum(start.trial, 1.01 * start.inner), 0.99 * start.outer)
    start = start._replace(trial=jnp.where(side * pair.log_ratio == jnp.inf, jnp.inf, trial))
    end = lax.while_loop(lambda state: (state.steps < 25) & jnp.isfinite(state.trial), step, start)
    return centre + side * jnp.where((end.steps == 25) & jnp.isinf(end.outer), jnp.inf, end.trial)


@kernel()
def limits(inputs: Inputs, pairs: Pair, critical: Array) -> Array:
    """(2, arms): the ratios at which the test begins to reject."""
    inputs, pairs = lax.stop_gradient((inputs, pairs))

    def one(item: tuple[Array, Pair]) -> Array:
        limit = functools.partial(_limit, inputs.pair(item[0]), item[1], inputs.units, critical)
        return lax.map(limit, jnp.array([-1.0, 1.0]))

    return jnp.exp(lax.map(one, (jnp.arange(1, inputs.k), pairs))).T
