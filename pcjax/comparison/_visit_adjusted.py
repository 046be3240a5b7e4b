"""Comparing groups whose visit rates are proportional (Li 2013, chapter 4).

As printed, the test compares group means of exp(-g'z) sum_j W N(t_j), where g is the fitted
log ratio of visit rates; a group with shorter follow-up then looks healthier. The score form
centres the group indicators z among those still followed at each visit, and has no such fault.
"""

import jax.numpy as jnp
from jax import lax

from pcjax._core.arrays import divide, slot_of
from pcjax._core.tree import Array
from pcjax.comparison._sample import Contrasts, Sample
from pcjax.comparison._weights import weight_table
from pcjax.survival._rates import fit_rates, visit_stratum


def visit_adjusted(sample: Sample) -> Contrasts:
    if sample.time_weights.choice.shape[1] > 1:
        raise ValueError("method='visit_adjusted' needs one weight for all groups.")
    indicators, types = sample.member[1:].T, sample.types
    ends = [slot_of(visits._grid, sample.settings) for visits in types]
    marks = [weight_table(sample, i)[:, 0, v._slot] * v.total for i, v in enumerate(types)]
    totals = sum(visits.per_subject(mark.T) for visits, mark in zip(types, marks))
    n = lax.stop_gradient(sample.weights.sum())

    def contrasts(w: Array) -> tuple[Array, tuple]:
        rate = fit_rates([visit_stratum(v, w, indicators, end, 1.0) for v, end in zip(types, ends)])
        if sample.form == "printed":
            members = sample.member * w
            adjusted = jnp.exp(-indicators @ rate.params)[:, None] * totals
            estimate = (
                sample.against_first() @ divide(members @ adjusted, members.sum(1)[:, None])
            ).T
        else:
            estimate = (
                sum(
                    jnp.stack(
                        [
                            visit_stratum(v, w, indicators, end, row).score(rate.params)
                            for row in mark
                        ]
                    )
                    for v, end, mark in zip(types, ends, marks)
                )
                / n
            )
        return estimate, (w @ jnp.abs(totals) / n, rate.converged)

    return sample.by_influence(contrasts)
