"""The studentised score for the arms, and its p-value by shuffling or by a corrected normal law.

The names and equation numbers are those of docs/mean-ratio-derivation.md.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri

from pcjax._core.failure import nan_unless
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.batching import if_needed
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.distributions import chi2_sf
from pcjax._numerics.linalg import inverse, quadratic_form
from pcjax._numerics.running import running_sum
from pcjax.inference import covariance
from pcjax.ratio._rare_events import (
    LEAST_OVERLAP,
    LITTLE_OVERLAP,
    model_probit,
    overlap,
    reliance_on_model,
)
from pcjax.ratio._shuffles import shuffled
from pcjax.ratio._working_model import Fit, Scores, WorkingModel

MOST_SHUFFLED = 2048
_WIDTH = 1000  # shuffles at once
_NEAR = 0.035, 0.07  # the p-values that take more shuffles
_MOST_LEVERAGE = 0.999
USUAL_SHUFFLES, _NEAR_FIVE_PERCENT = 999, 9999


class Units(Tree):
    """What is shuffled: subjects, or the `cluster`s, within each `stratum`.

    Up to `capacity` of them can be; with more, the normal law is used.
    """

    cluster: Clusters | None
    stratum: Array
    key: Array
    strata: int = static()
    capacity: int = static()
    permutations: int | None = static()


class Outcome(NamedTuple):
    statistic: Array  # T for one arm, and Q for more
    pvalue: Array
    probit: Array  # of the lower tail of T
    permutations: Array
    overlap: Array | float = 1.0  # worked out only if it or the events are few


def subject_terms(scores: Scores, arms: Array, weights: Array) -> Array:
    """t (7): each subject's score for the arms, less its projection on the nuisance scores."""
    projection = inverse(scores.information) @ ((scores.slope.T * weights) @ arms)
    return arms * scores.residual[:, None] - scores.nuisance_score @ projection


def leverage(model: WorkingModel, scores: Scores, cluster: Clusters | None) -> Array:
    """(9): the share of its term's variance that a subject or cluster loses to the covariates' fit.

    A stratum's own parameter takes half of that of each of a matched pair.
    """
    weights, variance = model.weights, scores.variance
    if not model.trial.covariates.shape[1]:
        return jnp.zeros(len(weights))
    design = jnp.column_stack([jnp.ones(len(weights)), model.trial.covariates])
    weighted = design.T * weights * variance
    coef_cov = inverse(weighted @ design)
    contrast = model.arms - design @ (coef_cov @ (weighted @ model.arms))
    term_variance = variance * (contrast**2).sum(1)
    term_with_fit = (variance[:, None] * contrast)[:, :, None] * design[:, None]  # a covariance
    if cluster is not None:
        term_variance = cluster.sums(term_variance, weights)
        term_with_fit = cluster.sums(term_with_fit, weights)
    lost = ((term_with_fit @ coef_cov) * term_with_fit).sum((1, 2))
    # Bartlett's correction already allows for what the overall level takes.
    to_level = divide((term_with_fit[:, :, 0] ** 2).sum(1), weights @ variance)
    return jnp.clip(divide(lost - to_level, term_variance - to_level), 0, _MOST_LEVERAGE)


def _statistic(total: Array, cov: Array) -> Array:
    """(8): T for one arm, and Q for more. It is NaN if the terms do not vary."""
    if len(total) == 1:
        return jnp.where(cov[0, 0] > 1e-18, total[0] / jnp.sqrt(cov[0, 0]), jnp.nan)
    return quadratic_form(total, cov)


class _ByUnit(NamedTuple):
    scores: Scores
    arms: Array
    stratum: Array
    weights: Array
    whole: Array  # whether each lies in one arm and one stratum


def _by_unit(scores: Scores, arms: Array, weights: Array, units: Units) -> _ByUnit:
    if (cluster := units.cluster) is None:
        return _ByUnit(scores, arms, units.stratum, weights, jnp.asarray(True))
    sums = functools.partial(cluster.sums, weights=weights)
    sizes, labels = sums(jnp.ones(len(weights))), jnp.column_stack([arms, units.stratum])
    shared = jnp.round(divide(sums(labels), sizes[:, None]))
    whole = ((shared[cluster.codes] == labels) | (weights == 0)[:, None]).all()
    summed = scores._replace(
        residual=sums(scores.residual),
        nuisance_score=sums(scores.nuisance_score),
        slope=sums(scores.slope),
    )
    return _ByUnit(summed, shared[:, :-1], shared[:, -1].astype(int), 1.0 * (sizes > 0), whole)


def _skewness(x: Array, weights: Array) -> Array:
    share = weights / weights.sum()
    x = x - share @ x
    return divide(share @ x**3, (share @ x**2) ** 1.5)


def _by_normal_law(statistic: Array, by_unit: _ByUnit, absorbed: Array) -> Outcome:
    """(10): Hall's (1992) correction for skewness, and Bartlett's for a sum over its squares.

    The covariates have `absorbed` so many units' worth of the residuals.
    """
    weights, size = by_unit.weights, by_unit.arms.shape[1]
    n, squared, t = weights.sum() - absorbed, statistic, statistic
    if size == 1:
        skews = (_skewness(x, weights) for x in (by_unit.arms[:, 0], by_unit.scores.residual))
        kappa = by_unit.whole * math.prod(skews) / jnp.sqrt(n)
        t = t + kappa * t**2 / 3 + kappa**2 * t**3 / 27 + kappa / 6
        squared = t**2
    # A sum over the root of its own squares cannot pass sqrt(n). This maps it to an open scale.
    chi2 = -(n - size / 2 - 1) * jnp.log1p(-jnp.minimum(squared / n, 1 - 1e-9))
    if size > 1:
        pvalue = chi2_sf(chi2, size)
        return Outcome(statistic, pvalue, -ndtri(pvalue), jnp.asarray(0))
    probit = jnp.sign(t) * jnp.sqrt(chi2)
    return Outcome(statistic, 2 * ndtr(-jnp.abs(probit)), probit, jnp.asarray(0))


def _by_shuffling(
    statistic: Array, by_unit: _ByUnit, units: Units, wanted: Array | None
) -> Outcome:
    """The mid-p among the shuffles and the sample itself."""
    # A unit of weight 2 is dealt twice, so each of the slots looks up whose it is.
    place = jnp.searchsorted(running_sum(by_unit.weights), jnp.arange(units.capacity) + 0.5)
    used = place < len(by_unit.weights)
    residual, nuisance_score, slope = (jnp.asarray(x)[place] for x in by_unit.scores[:3])
    residual = residual * used
    nuisance_score, slope = nuisance_score * used[:, None], slope * used[:, None]
    arms, stratum = by_unit.arms[place], by_unit.stratum[place]
    size, width = arms.shape[1], min(_WIDTH, units.permutations or _WIDTH)

    # U, c and the rest of V are all linear in z, so one product with this table does a shuffle:
    # U = sum z net_residual, and V = sum z r^2 + 2 c' sum z variance_part.
    to_projection = slope @ inverse(by_unit.scores.information)
    net_residual = residual - to_projection @ nuisance_score.sum(0)
    variance_part = to_projection @ (nuisance_score.T @ nuisance_score) / 2
    variance_part -= residual[:, None] * nuisance_score
    table = jnp.column_stack([net_residual, residual**2, to_projection, variance_part]).T

    def statistics(dealt: Array) -> Array:
        sums = jnp.tensordot(table, dealt, 1)
        total, squares, (projection, part) = sums[0], sums[1], jnp.split(sums[2:], 2)
        cross = (projection[:, :, None] * part[:, None]).sum(0)
        cov = jnp.eye(size)[..., None] * squares + cross + cross.swapaxes(0, 1)
        return jnp.nan_to_num(jax.vmap(_statistic, -1)(total, cov))

    def pvalue(above: Array, draws: Array) -> tuple[Array, Array]:
        upper = (above + 0.5) / (draws + 1)
        return 2 * jnp.minimum(upper, 1 - upper) if size == 1 else upper, upper

    def block(state: tuple) -> tuple:
        done, total, above = state
        draws = done + jnp.arange(width)
        dealt = shuffled(units.key, draws, arms, stratum, used, units.strata)
        excess = statistics(dealt) - statistic
        # A shuffle that repeats the sample differs from it only by rounding.
        tied = jnp.abs(excess) <= 1e-7 * (1 + jnp.abs(statistic))
        above += jnp.where(draws < total, jnp.where(tied, 0.5, excess > 0), 0).sum()
        done = jnp.minimum(done + width, total)
        if wanted is None and units.permutations is None:
            so_far = pvalue(above, done)[0]
            close = (_NEAR[0] < so_far) & (so_far < _NEAR[1])
            total = jnp.where(close, _NEAR_FIVE_PERCENT, total)
        return done, total, above

    first = jnp.asarray(units.permutations or USUAL_SHUFFLES) if wanted is None else wanted
    _, total, above = lax.while_loop(
        lambda state: state[0] < state[1], block, (jnp.zeros_like(first), first, jnp.zeros(()))
    )
    two_sided, upper = pvalue(above, total)
    return Outcome(statistic, two_sided, -ndtri(upper), total)


def robust_test(
    model: WorkingModel, scores: Scores, units: Units, permutations: Array | None = None
) -> Outcome:
    """`permutations` repeats the number that an earlier outcome took."""
    arms, weights = model.arms, model.weights
    terms, by_unit = subject_terms(scores, arms, weights), _by_unit(scores, arms, weights, units)
    if units.cluster is not None:
        terms = units.cluster.sums(terms, weights)
    total, lost = by_unit.weights @ terms, leverage(model, scores, units.cluster)
    statistic = _statistic(total, covariance(terms, by_unit.weights))
    # Shuffles shrink as the statistic does, so only the normal law needs the leverage restored.
    restored = _statistic(total, covariance(terms / jnp.sqrt(1 - lost)[:, None], by_unit.weights))
    normal = _by_normal_law(restored, by_unit, by_unit.weights @ lost)._replace(statistic=statistic)
    outcome = normal
    if units.capacity:
        whole_numbers = (by_unit.weights % 1 == 0).all()
        able = by_unit.whole & whole_numbers & (by_unit.weights.sum() <= units.capacity)
        outcome = lax.cond(
            able, lambda: _by_shuffling(statistic, by_unit, units, permutations), lambda: normal
        )
    return nan_unless(jnp.isfinite(statistic), outcome)


def score_test(
    model: WorkingModel, fit: Fit, units: Units, permutations: Array | None = None
) -> Outcome:
    """The robust test, which gives way to the conditional one as a group's events become few."""
    arms, weights, observed = model.arms, model.weights, model.scores(fit)
    robust = robust_test(model, observed, units, permutations)._replace(overlap=jnp.ones(()))
    few, one_arm = reliance_on_model(model.totals, arms, weights), arms.shape[1] == 1

    def blended() -> Outcome:
        scores = observed._replace(information=model.expected_information(fit, observed))
        shared = overlap(scores, arms, weights) if one_arm else robust.overlap
        # An unidentified ratio has a robust score of 0 / 0.
        reliance = jnp.where(shared > LEAST_OVERLAP, few, 1)
        conditional = model_probit(scores, model.arms, model.weights, units.cluster, fit.dispersion)
        usable = jnp.isfinite(robust.probit)
        toward_robust = (1 - reliance) * (robust.probit - conditional)  # (12)
        probit = conditional + jnp.where(usable, toward_robust, 0)
        pvalue = 2 * ndtr(-jnp.abs(probit)) if one_arm else ndtr(-probit)
        finest = jnp.where(robust.permutations > 0, 1 / (robust.permutations + 1), 0)
        statistic = jnp.where(usable, robust.statistic, probit if one_arm else 0)
        return Outcome(statistic, jnp.maximum(pvalue, finest), probit, robust.permutations, shared)

    apart = one_arm and overlap(observed, arms, weights) < LITTLE_OVERLAP
    return if_needed((few > 0) | apart, blended, robust)
