"""Integrated weighted differences between the groups' fits (Zhao 2008, chapters 2 and 4).

`integrated` compares the levels of isotonic fits, and `rate` the increments of the NPMLEs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._core.tree import Array
from pcjax.comparison._residuals import level_residuals, level_size, rate_residuals, relative, rises
from pcjax.comparison._sample import Contrasts, Sample, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.data import Visits


def level_summaries(visits: Visits, weights: Array, weight: Array, curves: Array) -> Array:
    """The integral of W L_g over all visits, for the pooled fit and then each group's."""
    mass = visits._per_time(weights[visits.subject])
    return (weight * mass) @ curves.T / weights.sum()


def _rate_summaries(visits: Visits, weights: Array, weight: Array, curves: Array) -> Array:
    """sum d(WL) dL_g / dL over all visits; the pooled fit's own ratio is 1."""
    ratios = relative(visits, rises(visits, curves), curves[0]).at[:, 0].set(1)
    counted = ratios * (weights[visits.subject] * visits.mask)[:, None]
    return jnp.einsum("vjl,vg->jlg", rises(visits, weight * curves[0]), counted) / weights.sum()


def _test(sample: Sample, summaries: Callable, residuals: Callable) -> Contrasts:
    visits, k = sample.visits, sample.k
    if sample.form == "U":  # the pooled fit minus each group but the last
        weight = rows_for(weight_table(sample), slice(0, -1))
        combination = jnp.eye(k + 1)[0] - jnp.eye(k + 1)[1:-1]
        contrast = sample.member @ sample.weights / sample.weights.sum() - jnp.eye(k)[:-1]
    else:
        weight, contrast = rows_for(weight_table(sample), slice(1, None)), sample.against_first()
        combination = jnp.pad(contrast, ((0, 0), (1, 0)))

    def differences(w: Array) -> tuple[Array, tuple, Array]:
        curves, converged = sample.curves(w, pooled=True, groups=True)
        estimate = (summaries(visits, w, weight, curves) * combination).sum(-1)
        return estimate, (level_size(visits, w, weight, curves[0]), converged), curves

    if sample.settings.basis is not None:
        return sample.by_influence(lambda w: differences(w)[:2])
    estimate, (scale, converged), curves = differences(sample.weights)
    if sample.variance == "group":
        terms = jax.vmap(lambda curve: residuals(visits, weight, curve))(curves[1:])
        cov = sample.group_covariance(contrast, terms[sample.codes, jnp.arange(len(sample.codes))])
    else:
        cov = sample.pooled_covariance(contrast, residuals(visits, weight, curves[0]))
    return Contrasts(estimate=estimate, cov=cov, scale=scale, converged=converged)


def integrated(sample: Sample) -> Contrasts:
    return _test(sample, level_summaries, level_residuals)


def rate(sample: Sample) -> Contrasts:
    return _test(sample, _rate_summaries, rate_residuals)
