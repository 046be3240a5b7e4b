"""The studentised score for the arms, and its p-value by shuffling or by a corrected normal law.

With c = I^-1 sum z h, each subject's term is z r - c's. Then T = sum term / sqrt(sum term^2), and
for several arms Q = U' V^-1 U.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri

from pcjax._core.arrays import divide
from pcjax._core.clusters import cluster_sums
from pcjax._core.distributions import chi2_sf
from pcjax._core.failure import nan_unless
from pcjax._core.linalg import inverse, quadratic_form
from pcjax._core.running import running_sum
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array
from pcjax.inference import covariance
from pcjax.ratio._shuffles import shuffled
from pcjax.ratio._working_model import Scores

MOST_SHUFFLED = 2048
_WIDTH = 1000
_USUAL, _NEAR_FIVE_PERCENT = 999, 9999


class Units(Tree):
    """What is shuffled: subjects, or the `cluster`s, within each `stratum`."""

    cluster: Array | None
    stratum: Array
    key: Array
    strata: int = static()
    room: int = static()
    permutations: int | None = static()


class Outcome(NamedTuple):
    statistic: Array  # T for one arm, and Q for more
    pvalue: Array
    probit: Array  # of the lower tail of T
    permutations: Array


def subject_terms(scores: Scores, arms: Array, weights: Array) -> Array:
    towards = inverse(scores.information) @ ((scores.slope.T * weights) @ arms)
    return arms * scores.residual[:, None] - scores.score @ towards


def _statistic(total: Array, cov: Array) -> Array:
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
    sums = functools.partial(cluster_sums, weights=weights, cluster=cluster)
    sizes, labels = sums(jnp.ones(len(weights))), jnp.column_stack([arms, units.stratum])
    shared = jnp.round(divide(sums(labels), sizes[:, None]))
    whole = ((shared[cluster] == labels) | (weights == 0)[:, None]).all()
    summed = Scores(
        sums(scores.residual), sums(scores.score), sums(scores.slope), scores.information
    )
    return _ByUnit(summed, shared[:, :-1], shared[:, -1].astype(int), 1.0 * (sizes > 0), whole)


def _skewness(x: Array, weights: Array) -> Array:
    share = weights / weights.sum()
    x = x - share @ x
    return divide(share @ x**3, (share @ x**2) ** 1.5)


def _approximate(statistic: Array, by_unit: _ByUnit) -> Outcome:
    """Hall's (1992) correction for skewness, and Bartlett's for a sum over its own squares."""
    weights, size = by_unit.weights, by_unit.arms.shape[1]
    n, squared, t = weights.sum(), statistic, statistic
    if size == 1:
        skews = (_skewness(x, weights) for x in (by_unit.arms[:, 0], by_unit.scores.residual))
        kappa = by_unit.whole * math.prod(skews) / jnp.sqrt(n)
        t = t + kappa * t**2 / 3 + kappa**2 * t**3 / 27 + kappa / 6
        squared = t**2
    chi2 = -(n - size / 2 - 1) * jnp.log1p(-jnp.minimum(squared / n, 1 - 1e-9))
    probit = jnp.sign(t) * jnp.sqrt(chi2)
    pvalue = 2 * ndtr(-jnp.abs(probit)) if size == 1 else chi2_sf(chi2, size)
    return Outcome(statistic, pvalue, probit, jnp.asarray(0))


def _by_shuffling(
    statistic: Array, by_unit: _ByUnit, units: Units, wanted: Array | None
) -> Outcome:
    """The mid-p among the shuffles and the sample itself."""
    place = jnp.searchsorted(running_sum(by_unit.weights), jnp.arange(units.room) + 0.5)
    used = place < len(by_unit.weights)
    r, s, h = (jnp.asarray(x)[place] for x in by_unit.scores[:3])
    r, s, h = r * used, s * used[:, None], h * used[:, None]
    arms, stratum = by_unit.arms[place], by_unit.stratum[place]
    size, width = arms.shape[1], min(_WIDTH, units.permutations or _WIDTH)
    # U = sum z level, and V = sum z r^2 + c'(S c - 2 sum z r s) with c = sum z towards.
    towards = h @ inverse(by_unit.scores.information)
    level, back = r - towards @ s.sum(0), towards @ (s.T @ s) / 2 - r[:, None] * s
    table = jnp.column_stack([level, r**2, towards, back]).T

    def statistics(dealt: Array) -> Array:
        sums = jnp.tensordot(table, dealt, 1)
        c, d = jnp.split(sums[2:], 2)
        half = (c[:, :, None] * d[:, None]).sum(0)
        cov = jnp.eye(size)[..., None] * sums[1] + half + half.swapaxes(0, 1)
        return jnp.nan_to_num(jax.vmap(_statistic, -1)(sums[0], cov))

    def pvalue(above: Array, draws: Array) -> tuple[Array, Array]:
        upper = (above + 0.5) / (draws + 1)
        return 2 * jnp.minimum(upper, 1 - upper) if size == 1 else upper, upper

    def block(state: tuple) -> tuple:
        done, total, above = state
        draws = done + jnp.arange(width)
        dealt = shuffled(units.key, draws, arms, stratum, used, units.strata)
        excess = statistics(dealt) - statistic
        tied = jnp.abs(excess) <= 1e-7 * (1 + jnp.abs(statistic))
        above += jnp.where(draws < total, jnp.where(tied, 0.5, excess > 0), 0).sum()
        done = jnp.minimum(done + width, total)
        if wanted is None and units.permutations is None:
            close = jnp.abs(pvalue(above, done)[0] - 0.0525) < 0.0175
            total = jnp.where(close, _NEAR_FIVE_PERCENT, total)
        return done, total, above

    first = jnp.asarray(units.permutations or _USUAL) if wanted is None else wanted
    _, total, above = lax.while_loop(
        lambda state: state[0] < state[1], block, (0 * first, first, jnp.zeros(()))
    )
    two_sided, upper = pvalue(above, total)
    return Outcome(statistic, two_sided, -ndtri(upper), total)


def score_test(
    scores: Scores, arms: Array, weights: Array, units: Units, permutations: Array | None = None
) -> Outcome:
    """`permutations` repeats the number that an earlier outcome took."""
    scores, weights = lax.stop_gradient((scores, weights))
    terms, by_unit = subject_terms(scores, arms, weights), _by_unit(scores, arms, weights, units)
    if units.cluster is not None:
        terms = cluster_sums(terms, weights, units.cluster)
    statistic = _statistic(by_unit.weights @ terms, covariance(terms, by_unit.weights))
    outcome = _approximate(statistic, by_unit)
    if units.room:
        able = (
            by_unit.whole & (by_unit.weights % 1 == 0).all() & (by_unit.weights.sum() <= units.room)
        )
        approximate = outcome
        outcome = lax.cond(
            able,
            lambda: _by_shuffling(statistic, by_unit, units, permutations),
            lambda: approximate,
        )
    return nan_unless(jnp.isfinite(statistic), outcome)
