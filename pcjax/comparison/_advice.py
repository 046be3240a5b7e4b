"""The checks that bear on the choice of a test, and the choice that follows from them."""

from typing import NamedTuple

import numpy as np

from pcjax._core.draws import is_unweighted
from pcjax._core.errors import DataError
from pcjax._core.types import Array
from pcjax.comparison._checks import overlap
from pcjax.comparison._visit_process import compare_visits
from pcjax.data import PanelData
from pcjax.mean import fit_mean
from pcjax.survival import logrank

_SMALL_GROUP = 30


class Check(NamedTuple):
    question: str
    pvalue: float | None
    finding: str


class Advice(NamedTuple):
    """The `checks`, the `data` and `basis` to test with, the `reason`, and whether to `permute`."""

    checks: list[Check]
    data: PanelData
    basis: str | None
    reason: str
    permute: bool


def _logrank_pvalue(data: PanelData, event: Array, codes: Array) -> float | None:
    kept = data.weights > 0
    try:
        test = logrank(data.followup[kept], event[kept], codes[kept], data.weights[kept])
        return float(test.pvalue)
    except DataError:  # nothing happens while several groups are at risk, so they do not differ
        return None


def _overdispersion(data: PanelData, by: str) -> float:
    """The moment estimate of the variance of the subjects' rates, within groups."""
    fits, codes = fit_mean(data, by=by), data.groups(by).codes
    expected = np.array([fit(data.visits.last) for fit in fits.values()])[
        codes, np.arange(len(codes))
    ]
    seen = data.events_by_subject()
    return max(data.weights @ ((seen - expected) ** 2 - seen) / (data.weights @ expected**2), 0)


def advise(data: PanelData, by: str, seed: int) -> Advice:
    """Checks on the design, and how to run the default test on the times that the groups share.

    No p-value picks the test.

    >>> import pcjax
    >>> advise(pcjax.datasets.bladder(), "treatment", seed=0).permute
    True
    """
    groups = data.groups(by)
    died = np.zeros(data.n_subjects) if data.died is None else data.died
    unweighted = is_unweighted(data.weights)  # frequencies cannot be permuted
    visits = float(compare_visits(data, by, seed=seed).pvalue) if unweighted else None
    leaving, dying = (_logrank_pvalue(data, event, groups.codes) for event in (1 - died, died))
    dispersion = _overdispersion(data, by)
    visits_differ, leaving_differs, dying_differs = (
        p is not None and p < 0.05 for p in (visits, leaving, dying)
    )

    deaths = "No column of deaths was given, so all follow-up is taken to end for other reasons."
    if data.died is not None:
        deaths = f"{data.weights @ died:g} deaths. "
        deaths += "They differ between groups. " if dying_differs else "No sign of a difference. "
        if died.any():
            deaths += (
                "The test treats death as unrelated to the events; the reverse mean model does not."
            )
    checks = [
        Check(
            "Are the groups seen on the same schedule?",
            visits,
            "The schedules differ, which rules out tests that assume one schedule."
            if visits_differ
            else "No sign of a difference."
            if unweighted
            else "Not tested, as the subjects have weights.",
        ),
        Check(
            "Are they followed for equally long?",
            leaving,
            "Follow-up differs." if leaving_differs else "No sign of a difference.",
        ),
        Check(
            "Do subjects vary more than Poisson counts would?",
            None,
            f"Their relative rates have variance {dispersion:.2g} (0 for Poisson counts). "
            "The test and the intervals allow for it.",
        ),
        Check("Do deaths differ?", dying, deaths),
    ]

    with_events = np.bincount(groups.codes, data.weights * (data.events_by_subject() > 0))
    permute = with_events.min() < _SMALL_GROUP and not (visits_differ or leaving_differs)
    permute = permute and unweighted
    shared = overlap(data, groups)
    reason = (
        "This test compares the groups' mean curves at the times of all visits. It stays valid "
        "if their visit schedules differ or the counts are overdispersed."
    )
    if shared.outside:
        if shared.first > shared.last:
            raise DataError(
                f"{shared.outside}. The groups share no times, so they cannot be compared."
            )
        reason += (
            f" {shared.outside}, so only visits from {shared.first:g} to {shared.last:g} enter it."
        )
        # Only the cumulative counts stay meaningful, which is all that this test reads.
        inside = (
            data.visits.mask
            & (data.visits.time >= shared.first)
            & (data.visits.time <= shared.last)
        )
        data = data.with_visits(data.visits.masked(inside))
    if shared.between:
        reason += f" {shared.between}, so the curves are splines."
    return Advice(checks, data, "spline" if shared.between else None, reason, bool(permute))
