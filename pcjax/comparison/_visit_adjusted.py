"""Comparing groups whose visit rates are proportional (Li 2013, chapter 4).

As printed, the test compares group means of exp(-g'z) sum_j W N(t_j), where g is the fitted
log ratio of visit rates; a group with shorter follow-up then looks healthier. The score form
centres the group indicators z among those still followed at each visit, and has no such fault.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from pcjax._core.errors import chosen, warn
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide, slot_of
from pcjax.comparison._sample import (
    Contrasts,
    Plan,
    Request,
    Rerun,
    Sample,
    of_differences,
    of_indicators,
)
from pcjax.comparison._weights import choose_weights, weight_table
from pcjax.data import PanelData, Visits
from pcjax.survival import Stratum, fit_rates


class _Counts:
    """The weighted cumulative counts W(t) N(t) at each type's visits. Settings are follow-ups."""

    def __init__(self, sample: Sample[Array]) -> None:
        self.sample, self.indicators = sample, sample.member[1:].T
        self.marks = [
            weight_table(sample, i)[:, 0, v.slot] * v.total for i, v in enumerate(sample.types)
        ]
        self.totals = sum(v.per_subject(mark.T) for v, mark in zip(sample.types, self.marks))
        self.n = lax.stop_gradient(sample.weights.sum())

    def stratum(self, visits: Visits, w: Array, marks: Scalar) -> Stratum:
        ends = slot_of(visits.distinct_times, self.sample.settings)
        return Stratum.of_visits(visits, w, self.indicators, ends, marks)


def _printed(counts: _Counts, w: Array, gamma: Array) -> Array:
    """(4.3), from the group means (4.4) of the adjusted totals (4.2); for several types, (4.7)."""
    members = counts.sample.member * w
    adjusted = jnp.exp(-counts.indicators @ gamma)[:, None] * counts.totals
    return (counts.sample.against_first() @ divide(members @ adjusted, members.sum(1)[:, None])).T


def _score(counts: _Counts, w: Array, gamma: Array) -> Array:
    """The repair: the visits' own score (4.5), with each visit counted W N times."""
    scores = [
        [counts.stratum(visits, w, row).score(gamma) for row in marks]
        for visits, marks in zip(counts.sample.types, counts.marks)
    ]
    return jnp.asarray(scores).sum(0) / counts.n


def _test(sample: Sample[Array], form: Callable[[_Counts, Array, Array], Array]) -> Contrasts:
    """The variance is the derivative in the weights, which equals that of appendix C."""
    counts = _Counts(sample)

    def contrasts(w: Array) -> tuple[Array, tuple[Array, Array]]:
        rate = fit_rates([counts.stratum(visits, w, 1.0) for visits in sample.types])  # (4.5)
        return form(counts, w, rate.params), (w @ jnp.abs(counts.totals) / counts.n, rate.converged)

    return sample.by_influence(contrasts)


_FORMS = {
    "score": (functools.partial(_test, form=_score), of_indicators),
    "printed": (functools.partial(_test, form=_printed), of_differences),
}


def visit_adjusted(request: Request[PanelData], form: str | None = None) -> Plan[Array]:
    data, (contrasts, trend) = request.data, chosen("form", form, _FORMS)
    for visits in data.visits_by_type:
        visits.require_whole("This test")
    time_weights = choose_weights(request.weights, request.groups, data.visits_by_type)
    if time_weights.choice.shape[1] > 1:
        raise ValueError("method='visit_adjusted' needs one weight for all groups.")
    types = [visits.padded for visits in data.visits_by_type]
    sample = request.sample(types, time_weights, data.pad(data.followup))

    def review(rerun: Rerun) -> None:
        """With each visit's time in place of its count the null is true, if the visit model is."""
        timed = tuple(visits._replace(total=visits.time * visits.mask) for visits in types)
        if (pvalue := float(rerun(sample._replace(types=timed)))) < 0.05:
            warn(
                "The groups' visits fall at different times than this test's model for them allows "
                f"(p = {pvalue:.2g}), and it can then reject most true nulls. Check that followup= "
                "is given, or use method='unequal_visits'."
            )

    return Plan(contrasts, sample, trend, review)
