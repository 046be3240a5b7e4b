"""The test for a group with few events: the conditional binomial test, on weighted events.

The robust variance comes from the residuals. In a group with few events they are all small and of
one sign, however many events were expected, so that variance is far too low. Here the working
model supplies it. With no frailty and no covariates this is the exact conditional test of vaccine
trials, by its mid-p (Lancaster 1961).

The names and equation numbers are those of docs/mean-ratio-derivation.md.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc, ndtri

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import inverse
from pcjax.ratio._working_model import Scores

# By the subjects with events in the poorest group: the conditional test up to the first number, the
# robust one from the second, and a blend between. Shuffles suit groups that are alike. If events
# are several times as common in one, the robust test needs more of them.
_CONDITIONAL_UP_TO, _ROBUST_FROM = 6, (16.0, 40.0)
_TIMES_AS_COMMON = 1.5, 3.0
# With less overlap, the data say little about the ratio; and with less than the second, nothing.
LITTLE_OVERLAP, LEAST_OVERLAP = 0.05, 1e-6
_SMALLEST_TAIL = 1e-300


def reliance_on_model(totals: Array, arms: Array, weights: Array) -> Array:
    """lambda in (12): 1 if a group has few subjects with events, and 0 if all have enough."""
    groups = jnp.column_stack([1 - arms.sum(1), arms])
    with_events = (weights * (totals > 0)) @ groups
    common = divide(with_events, weights @ groups)
    imbalance = common.max() / jnp.maximum(common.min(), 1e-300)
    enough = jnp.interp(imbalance, jnp.array(_TIMES_AS_COMMON), jnp.array(_ROBUST_FROM))
    return lax.stop_gradient(
        jnp.clip((enough - with_events.min()) / (enough - _CONDITIONAL_UP_TO), 0, 1)
    )


def most_dispersion(estimate: Array, reliance: Array) -> Array:
    """A bound on the frailty's variance at a ratio under test, from its free `estimate`.

    With few events a huge frailty would explain any misfit, and no ratio would be rejected.
    """
    return lax.stop_gradient((2 * estimate + 1) / reliance)


def model_covariance(scores: Scores, arms: Array, weights: Array) -> Array:
    """The covariance of the arms' scores under the working model, given the other parameters."""
    weighted = arms.T * weights
    cross = weighted @ scores.slope
    return (weighted * scores.variance) @ arms - cross @ inverse(scores.information) @ cross.T


def design_effect(scores: Scores, weights: Array, cluster: Clusters | None) -> Array:
    """How much more the clusters' residuals vary than the working model says; at least 1."""
    if cluster is None:
        return jnp.ones(())
    count = cluster.count(weights)
    squares = (cluster.sums(scores.residual, weights) ** 2).sum() * count / (count - 1)
    return jnp.maximum(divide(squares, weights @ scores.variance), 1)


def overlap(scores: Scores, arms: Array, weights: Array) -> Array:
    """omega in (11): the share of one arm's contrast that baseline and covariates leave open."""
    own, expected = (weights * arms[:, 0]) @ scores.variance, weights @ scores.variance
    return divide(model_covariance(scores, arms, weights)[0, 0] * expected, own * (expected - own))


def _binomial_probit(successes: Array, failures: Array, chance: Array) -> Array:
    """The normal quantile of the lower mid-p. The counts need not be whole."""
    # P(X >= successes) and P(X > successes), and then the same for the failures.
    own = jnp.stack([successes, successes + 1, failures, failures + 1])
    other = jnp.stack([failures + 1, failures, successes + 1, successes])
    chances = jnp.stack([chance, chance, 1 - chance, 1 - chance])
    tails = betainc(jnp.where(own > 0, own, 1), jnp.where(other > 0, other, 1), chances)
    tails = jnp.select([own <= 0, other <= 0], [1.0, 0.0], tails)
    upper, lower = jnp.maximum(tails.reshape(2, 2).mean(1), _SMALLEST_TAIL)
    return jnp.sign(upper - lower) * ndtri(jnp.minimum(lower, upper))


def conditional_probit(
    scores: Scores, arms: Array, weights: Array, cluster: Clusters | None, dispersion: Array
) -> Array:
    """(11), for one arm against the first: positive if it has more events than expected.

    The arm's weighted events are binomial among those of both, with its expected share for the
    chance. All are first scaled so that the binomial's variance is that of the score.
    """
    in_arm, own_overlap = arms[:, 0], overlap(scores, arms, weights)
    chance = divide((weights * in_arm) @ scores.variance, weights @ scores.variance)
    informative, inflation = own_overlap > LEAST_OVERLAP, design_effect(scores, weights, cluster)
    groups = jnp.stack([in_arm, 1 - in_arm]) * weights
    scale = jnp.where(informative, 1 / own_overlap, 0)
    events = groups @ scores.weighted_events * scale / inflation
    probit = _binomial_probit(events[0], events[1], chance)

    # A subject's weighted events cannot pass 1 / dispersion, so the binomial may never reject for a
    # small group with none. The model's own chance of that does. For one subject it is
    # v^(1 / dispersion), which is written so that it tends to exp(-mean) with no frailty.
    one_less_shrink = dispersion * scores.variance
    per_variance = divide(jnp.log1p(-one_less_shrink), one_less_shrink)
    log_chances = scores.variance * jnp.where(one_less_shrink > 0, per_variance, -1)
    chance_of_none = jnp.exp(groups @ log_chances * informative * own_overlap / inflation)
    bounds = jnp.where(events == 0, ndtri(jnp.maximum(chance_of_none / 2, _SMALLEST_TAIL)), jnp.inf)
    return jnp.where(events.any(), jnp.clip(probit, -bounds[1], bounds[0]), 0)


def model_probit(
    scores: Scores, arms: Array, weights: Array, cluster: Clusters | None, dispersion: Array
) -> Array:
    """The same for one arm. For several, that of the model's chi-square score test."""
    if arms.shape[1] == 1:
        return conditional_probit(scores, arms, weights, cluster, dispersion)
    total = (weights * scores.residual) @ arms
    statistic = total @ inverse(model_covariance(scores, arms, weights)) @ total
    statistic = jnp.maximum(statistic, 0) / design_effect(scores, weights, cluster)
    return -ndtri(jnp.clip(chi2_sf(statistic, len(total)), _SMALLEST_TAIL, 1 - 1e-15))
