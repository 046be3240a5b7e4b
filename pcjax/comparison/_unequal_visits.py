"""The test of Zhao and Sun (2011), for groups with different visit schedules.

A group's residual at t counts A(t) times: the weighted visits of all groups per visit of its own.
As printed, that ratio is taken time by time, and without ties it sees no other group at all.
The repair takes it over each flat piece of the group's fit, with residuals from the pooled fit.
"""

import jax
import jax.numpy as jnp

from pcjax._core.arrays import divide, lagged, sum_by
from pcjax._core.tree import Array
from pcjax.comparison._integrated import integrated, level_summaries
from pcjax.comparison._residuals import level_size
from pcjax.comparison._sample import Contrasts, Sample, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.solvers._implicit import piece_heads


def unequal_visits(sample: Sample) -> Contrasts:
    if sample.settings.basis is not None:  # the influence functions allow for the schedules
        return integrated(sample)
    visits, weights, printed = sample.visits, sample.weights, sample.variance == "printed"
    weight, contrast = rows_for(weight_table(sample), slice(1, None)), sample.against_first()
    curves, converged = sample.curves(weights, pooled=True, groups=True)
    summaries = level_summaries(visits, weights, weight, curves[1:])

    members = sample.member * weights
    own_mass = visits._per_time(members.T[visits.subject]).T
    weighted_mass = jnp.moveaxis(weight * own_mass.sum(0), -1, 0) / weights.sum()

    def multiplier(curve: Array, mass: Array) -> Array:
        size = len(curve)
        heads = jnp.arange(size) if printed else piece_heads(curve - lagged(curve) > 1e-11 * curve)
        own = sum_by(heads, mass, size)[:, None, None]
        return divide(sum_by(heads, weighted_mass, size), own)[heads]

    ratio = jax.vmap(multiplier)(curves[1:], own_mass) * members.sum(1)[:, None, None, None]
    group = sample.codes[visits.subject]
    residual = visits.total - curves[group + 1 if printed else 0, visits._slot]
    terms = visits.per_subject(ratio[group, visits._slot] * residual[:, None, None])
    return Contrasts(
        estimate=(summaries * contrast).sum(-1),
        cov=sample.group_covariance(contrast, terms),
        scale=level_size(visits, weights, weight, curves[0]),
        converged=converged,
    )
