"""The test of Zhao and Sun (2011), for groups with different visit schedules.

Their statistic T is the chi-square of the differences between the groups' summaries (2), each with
the variance that follows (2): the mean over its subjects of {sum_j A(t_j) (N(t_j) - L(t_j))}^2.
A(t) is the weighted visits of all groups per visit of the group's own.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pcjax._core.errors import chosen
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, piece_heads, sum_by
from pcjax.basis import ISpline
from pcjax.comparison._curves import CurveSample, curve_plan, curves
from pcjax.comparison._integrated import SMOOTH_LEVELS, level_summaries
from pcjax.comparison._residuals import level_size
from pcjax.comparison._sample import Contrasts, Plan, Request, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.data import PanelData
from pcjax.mean import Loss, MeanModel


class _Fits(NamedTuple):
    pooled: Array
    own: Array  # (k, times): each group's isotonic fit (1)
    own_visits: Array  # (k, times): dG_l, times the size of the group
    weighted_visits: Array  # (times, J, 1 or k - 1): W dG


def _test(sample: CurveSample, terms: Callable[[CurveSample, _Fits], Array]) -> Contrasts:
    visits, weights = sample.visits, sample.weights
    weight, contrast = rows_for(weight_table(sample), slice(1, None)), sample.against_first()
    fitted, converged = curves(sample, weights, pooled=True, groups=True)
    summaries = level_summaries(visits, weights, weight, fitted[1:])  # (2)

    own_visits = visits.per_time((sample.member * weights).T[visits.subject]).T
    weighted_visits = jnp.moveaxis(weight * own_visits.sum(0), -1, 0) / weights.sum()
    fits = _Fits(fitted[0], fitted[1:], own_visits, weighted_visits)
    return Contrasts(
        estimate=(summaries * contrast).sum(-1),
        cov=sample.group_covariance(contrast, terms(sample, fits)),
        scale=level_size(visits, weights, weight, fits.pooled),
        converged=converged,
    )


def _weighted_residuals(sample: CurveSample, fits: _Fits, pieces: Array, expected: Array) -> Array:
    """sum_j A(t_j) (N(t_j) - expected_j) by subject, with A taken over each group's `pieces`."""
    visits, size = sample.visits, len(fits.pooled)

    def ratio(heads: Array, own: Array) -> Array:
        together = sum_by(heads, fits.weighted_visits, size)
        return divide(together, sum_by(heads, own, size)[:, None, None])[heads]

    sizes = sample.member @ sample.weights
    a = jax.vmap(ratio)(pieces, fits.own_visits) * sizes[:, None, None, None]
    residuals = (visits.total - expected)[:, None, None]
    return visits.per_subject(a[sample.codes[visits.subject], visits.slot] * residuals)


def _printed_terms(sample: CurveSample, fits: _Fits) -> Array:
    """A is taken time by time, so without ties it sees no other group at all."""
    visits, each_time = sample.visits, jnp.indices(fits.own.shape)[1]
    expected = fits.own[sample.codes[visits.subject], visits.slot]
    return _weighted_residuals(sample, fits, each_time, expected)


def _repaired_terms(sample: CurveSample, fits: _Fits) -> Array:
    """A is taken over each flat piece of the group's fit, with residuals from the pooled fit."""
    pieces = jax.vmap(lambda own: piece_heads(own - lagged(own) > 1e-11 * own))(fits.own)
    return _weighted_residuals(sample, fits, pieces, fits.pooled[sample.visits.slot])


_VARIANCES = {
    "repaired": functools.partial(_test, terms=_repaired_terms),
    "printed": functools.partial(_test, terms=_printed_terms),
}


def unequal_visits(
    request: Request[PanelData],
    variance: str | None = None,
    basis: str | ISpline | None = None,
    loss: str | Loss | None = None,
) -> Plan[MeanModel]:
    # The influence functions of smooth fits allow for the schedules by themselves.
    stepped, smooth = chosen("variance", variance, _VARIANCES), SMOOTH_LEVELS
    return curve_plan(request, "pseudo", basis, loss, variance, stepped, smooth)
