"""Each arm against the first, and all arms together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import Clusters
from pcjax.ratio._rare_events import (
    design_effect,
    model_covariance,
    most_dispersion,
    reliance_on_model,
)
from pcjax.ratio._score_test import Outcome, Units, leverage, robust_test, score_test, subject_terms
from pcjax.ratio._working_model import Fit, Trial, WorkingModel

# For an arm with no events, the search for a limit starts where it would expect so many.
_SURELY_ACCEPTED = 0.02
_NEXT_TO_NONE = 12.0  # and in the free fit its log ratio is held this far from 0


class Inputs(Tree):
    """`codes` are the subjects' groups, of `n_groups`. `null` is the log ratio under test."""

    trial: Trial
    units: Units
    codes: Array
    null: Array
    n_groups: int = static()

    def everyone(self) -> WorkingModel:
        arms = self.codes[:, None] == jnp.arange(1, self.n_groups)
        return WorkingModel(self.trial, 1.0 * arms)

    def pair(self, code: Array) -> WorkingModel:
        weights = self.trial.weights * ((self.codes == 0) | (self.codes == code))
        return WorkingModel(
            self.trial._replace(weights=weights), 1.0 * (self.codes == code)[:, None]
        )


class Pair(NamedTuple):
    """One arm against the first."""

    log_ratio: Array  # infinite if one of the two has no events, and NaN if neither has
    stderr: Array
    accepted: Array  # a finite log ratio that the test accepts
    outcome: Outcome
    null_dispersion: Array
    most_dispersion: Array
    influences: Array  # of each subject or cluster, on the log ratio
    weights: Array  # of those
    fit: Fit


def _errors(
    model: WorkingModel, fit: Fit, overlap: Scalar, cluster: Clusters | None
) -> tuple[Array, Array, Array]:
    """The log ratio's standard error, and each subject's or cluster's influence and weight."""
    scores, weights = model.scores(fit), model.weights
    information = model_covariance(scores, model.arms, weights)[0, 0]
    influences = divide(subject_terms(scores, model.arms, weights)[:, 0], information)
    expected = (weights * scores.variance) @ jnp.column_stack([model.arms, 1 - model.arms])
    by_model = divide(design_effect(scores, weights, cluster), overlap * expected).sum()
    reliance = reliance_on_model(model.totals, model.arms, weights)
    if cluster is not None:
        influences = cluster.sums(influences, weights)
        weights = cluster.present(weights)
    robust = weights @ (influences**2 / (1 - leverage(model, scores, cluster)))
    # The two variances are blended as the two tests are.
    return jnp.sqrt(jnp.abs(robust + reliance * (by_model - robust))), influences, weights


@kernel()
def against_first(inputs: Inputs) -> Pair:
    def one(code: Array) -> Pair:
        model = inputs.pair(code)
        in_arm, events = model.arms[:, 0], model.weights * model.totals
        arm_has_events, first_has_events = events @ in_arm > 0, events @ (1 - in_arm) > 0
        finite = arm_has_events & first_has_events
        reliance = reliance_on_model(model.totals, model.arms, model.weights)

        def fit_in_turn(last: Fit, is_null: Array) -> tuple[Fit, Fit]:
            bound = jnp.where(is_null, most_dispersion(last.dispersion, reliance), jnp.inf)
            coef = jnp.where(is_null, jnp.asarray(last.coef).at[0].set(inputs.null), last.coef)
            return (model.fit(last._replace(coef=coef), finite & ~is_null, bound),) * 2

        # The free fit, and from there that under the null, in one compiled loop.
        far = _NEXT_TO_NONE * (1.0 * arm_has_events - first_has_events)
        both = lax.scan(fit_in_turn, model.start(far), jnp.array([False, True]))[1]
        free, null = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
        null = lax.stop_gradient(null)
        outcome = score_test(model.detached(), null, inputs.units)
        stderr, influences, weights = _errors(model, free, outcome.overlap, inputs.units.cluster)
        log_ratio = jnp.select(
            [finite, arm_has_events, first_has_events], [free.coef[0], jnp.inf, -jnp.inf], jnp.nan
        )
        # With no events in one arm, the search for its limit needs a ratio that is surely accepted.
        expected = model.weights * model.scores(null).variance
        quiet = jnp.where(arm_has_events, 1 - in_arm, in_arm)
        odds = divide(expected @ quiet, expected @ (1 - quiet))
        distance = jnp.log1p(expected.sum() * odds / _SURELY_ACCEPTED)
        return Pair(
            log_ratio=log_ratio,
            stderr=jnp.where(finite, stderr, jnp.inf),
            accepted=jnp.where(finite, log_ratio, inputs.null + jnp.sign(log_ratio) * distance),
            outcome=outcome,
            null_dispersion=null.dispersion,
            most_dispersion=most_dispersion(free.dispersion, reliance),
            influences=influences,
            weights=weights,
            fit=free._replace(converged=jnp.all(both.converged) | (events.sum() == 0)),
        )

    return lax.map(one, jnp.arange(1, inputs.n_groups))


@kernel("timing")
def overall(inputs: Inputs, timing: bool = False) -> tuple[Outcome, Fit]:
    """The test that all arms are alike: in their level, or in the `timing` of their events."""
    inputs = lax.stop_gradient(inputs)
    model = inputs.everyone()
    fit = model.fit(model.start(inputs.null), timing)
    if timing:
        return robust_test(model, model.timing_scores(fit), inputs.units), fit
    return score_test(model, fit, inputs.units), fit
