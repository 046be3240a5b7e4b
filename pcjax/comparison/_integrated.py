"""Integrated weighted differences between the groups' fits (Zhao 2008, chapters 2 and 4).

`integrated` compares the levels of isotonic fits, and `rate` the increments of the NPMLEs.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from pcjax._core.errors import chosen, warn
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.basis import ISpline
from pcjax.comparison._checks import warn_if_visits_close
from pcjax.comparison._curves import CurveSample, curve_plan, curves
from pcjax.comparison._residuals import (
    level_residuals,
    level_size,
    per_rise,
    rate_residuals,
    rises,
    visit_intervals,
)
from pcjax.comparison._sample import Contrasts, Plan, Request, Rerun, Weight, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.data import PanelData, Visits
from pcjax.inference import covariance
from pcjax.mean import Loss, MeanModel


def level_summaries(visits: Visits, weights: Array, weight: Array, curves: Array) -> Array:
    """The integral of W L_g over all visits, for the pooled fit and then each group's."""
    mass = visits.per_time(weights[visits.subject])
    return (weight * mass) @ curves.T / weights.sum()


def _rate_summaries(visits: Visits, weights: Array, weight: Array, curves: Array) -> Array:
    """sum d(WL) dL_g / dL over all visits; the pooled fit's own ratio is 1."""
    like = visit_intervals(visits)
    ratios = jnp.asarray(rises(like, curves) * per_rise(like, curves[0])[:, None]).at[:, 0].set(1)
    counted = ratios * like.sums(weights[visits.subject] * visits.mask)[:, None]
    return jnp.einsum("vjl,vg->jlg", rises(like, weight * curves[0]), counted) / weights.sum()


class _Form(NamedTuple):
    groups: slice  # whose weights the contrasts use
    of_fits: Array  # the contrasts, of the pooled fit and then the groups'
    of_groups: Array  # the same in the groups' means alone, for the variance


def _against_first(sample: CurveSample) -> _Form:
    """V of (4.9): each group less the first. Its covariance is (2.9) with (2.10)."""
    contrast = sample.against_first()
    return _Form(slice(1, None), jnp.pad(contrast, ((0, 0), (1, 0))), contrast)


def _against_pooled(sample: CurveSample) -> _Form:
    """U of (4.8): the pooled fit less each group but the last. Its covariance is from (2.4)."""
    identity, shares = jnp.eye(sample.k + 1), sample.member @ sample.weights / sample.weights.sum()
    return _Form(slice(0, -1), identity[0] - identity[1:-1], shares - jnp.eye(sample.k)[:-1])


# By subject, from a curve, with the weights of some groups.
Residuals: TypeAlias = Callable[[Array, slice], Array]


def _pooled_variance(sample: CurveSample, form: _Form, fitted: Array, terms: Residuals) -> Array:
    """(2.12), with residuals from the pooled fit."""
    return sample.pooled_covariance(form.of_groups, terms(fitted[0], form.groups))


def _group_variances(sample: CurveSample, form: _Form, fitted: Array, terms: Residuals) -> Array:
    by_fit = jax.vmap(lambda curve: terms(curve, form.groups))(fitted[1:])
    own = by_fit[sample.codes, jnp.arange(len(sample.codes))]
    return sample.group_covariance(form.of_groups, own)


def _printed_variance(sample: CurveSample, form: _Form, fitted: Array, terms: Residuals) -> Array:
    """(4.14) to (4.16): a group's variance is that of all subjects' residuals under its weight."""
    residuals = terms(fitted[0], slice(None))
    residuals = jnp.broadcast_to(residuals, (*residuals.shape[:2], sample.k))
    if sample.cluster is not None:  # as in `pooled_covariance`, each group keeps its own subjects
        own = residuals[jnp.arange(len(sample.codes)), :, sample.codes]
        return sample.group_covariance(form.of_groups, own[..., None])
    sizes = sample.member @ sample.weights
    by_group = [
        jnp.kron(
            covariance(residuals[..., group], sample.weights) / sample.weights.sum(),
            divide(jnp.outer(share, share), sizes[group]),
        )
        for group, share in enumerate(form.of_groups.T)
    ]
    return jnp.sum(jnp.array(by_group), 0)


_VARIANCES = {"pooled": _pooled_variance, "group": _group_variances, "printed": _printed_variance}


@dataclasses.dataclass(frozen=True)
class _Test:
    """Without a `variance`, it takes the sandwich."""

    summaries: Callable[[Visits, Array, Array, Array], Array]
    residuals: Callable[[Visits, Array, Array], Array]
    form: Callable[[CurveSample], _Form]
    variance: Callable[[CurveSample, _Form, Array, Residuals], Array] | None = None

    def __call__(self, sample: CurveSample) -> Contrasts:
        visits, form = sample.visits, self.form(sample)
        table = weight_table(sample)
        weight = rows_for(table, form.groups)

        def terms(curve: Array, groups: slice) -> Array:
            return self.residuals(visits, rows_for(table, groups), curve)

        def differences(w: Array) -> tuple[Array, tuple[Array, Array], Array]:
            fitted, converged = curves(sample, w, pooled=True, groups=True)
            estimate = (self.summaries(visits, w, weight, fitted) * form.of_fits).sum(-1)
            return estimate, (level_size(visits, w, weight, fitted[0]), converged), fitted

        if self.variance is None:
            return sample.by_influence(lambda w: differences(w)[:2])
        estimate, (scale, converged), fitted = differences(sample.weights)
        cov = self.variance(sample, form, fitted, terms)
        return Contrasts(estimate=estimate, cov=cov, scale=scale, converged=converged)


SMOOTH_LEVELS = _Test(level_summaries, level_residuals, _against_first)
_SMOOTH_RATES = _Test(_rate_summaries, rate_residuals, _against_first)


def _differs_by_group(weight: Weight) -> bool:
    """Enough to matter. The early weights are all near 1 where most visits are."""
    if isinstance(weight, Mapping):
        return len(set(weight.values())) > 1
    return weight in ("group_late", "ratio_late", "product_late")


def _no_trend(scores: Array) -> Array:
    raise ValueError("A contrast needs form='V'.")


def _plan(
    request: Request[PanelData],
    test: _Test,
    own_loss: str,
    form: str | None,
    variance: str | None,
    basis: str | ISpline | None,
    loss: str | Loss | None,
) -> Plan[MeanModel]:
    shape = chosen("form", form, {"V": _against_first, "U": _against_pooled})
    spread = chosen("variance", variance, _VARIANCES)
    if spread is _printed_variance and any(map(_differs_by_group, request.weights)):
        warn(
            "variance='printed' takes the groups' weights to be nearly the same, and these can "
            "differ so much that it rejects too often. Leave variance= out, to allow for that."
        )
    smooth = dataclasses.replace(test, form=shape)
    stepped = dataclasses.replace(smooth, variance=spread)
    plan = curve_plan(request, own_loss, basis, loss, variance, stepped, smooth)
    return plan._replace(trend=_no_trend) if shape is _against_pooled else plan


def integrated(
    request: Request[PanelData],
    form: str | None = None,
    variance: str | None = None,
    basis: str | ISpline | None = None,
    loss: str | Loss | None = None,
) -> Plan[MeanModel]:
    return _plan(request, SMOOTH_LEVELS, "pseudo", form, variance, basis, loss)


def rate(
    request: Request[PanelData],
    form: str | None = None,
    variance: str | None = None,
    basis: str | ISpline | None = None,
    loss: str | Loss | None = None,
) -> Plan[MeanModel]:
    plan = _plan(request, _SMOOTH_RATES, "likelihood", form, variance, basis, loss)

    def review(rerun: Rerun) -> None:
        plan.review(rerun)
        if request.weights != ["constant"]:
            warn_if_visits_close(request.data)

    return plan._replace(review=review)
