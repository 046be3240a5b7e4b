"""The checks that bear on the choice of a test, and the choice that follows from them."""

from typing import NamedTuple

import numpy as np

from pcjax._core.draws import is_unweighted
from pcjax._core.errors import DataError
from pcjax._core.types import Array
from pcjax.comparison._checks import overlap
from pcjax.comparison._visit_process import compare_visits
from pcjax.data import EventData, PanelData
from pcjax.mean import fit_mean
from pcjax.survival import logrank

_SMALL_GROUP = 30
_ALIKE = "No sign of a difference."


class Check(NamedTuple):
    question: str
    pvalue: float | None
    finding: str


class Advice(NamedTuple):
    """The `checks`, the `data`, `basis` and `method` to test with, why, and if to `permute`."""

    checks: list[Check]
    data: PanelData | EventData
    basis: str | None
    reason: str
    permute: bool
    method: str = "unequal_visits"


def _logrank_pvalue(data: PanelData | EventData, event: Array, codes: Array) -> float | None:
    kept = data.weights > 0
    try:
        test = logrank(data.followup[kept], event[kept], codes[kept], data.weights[kept])
        return float(test.pvalue)
    except DataError:  # nothing happens while several groups are at risk, so they do not differ
        return None


def _overdispersion(data: PanelData | EventData, by: str) -> float:
    """The moment estimate of the variance of the subjects' rates, within groups."""
    counted = data._replace(died=None)  # the rates among the living
    fits, codes, visits = fit_mean(counted, by=by), data.groups(by).codes, data.rows
    rises = np.array([fit(visits.time) - fit(visits.start) for fit in fits.values()])
    own = rises[codes[visits.subject], np.arange(len(visits.time))] * visits.mask
    expected = np.bincount(visits.subject, own, data.n_subjects)
    seen = data.events_by_subject()
    excess = data.weights @ ((seen - expected) ** 2 - seen)
    return max(float(excess / (data.weights @ expected**2)), 0)


def _differs(check: Check) -> bool:
    return check.pvalue is not None and check.pvalue < 0.05


def _schedules(data: PanelData, by: str, seed: int) -> Check:
    check = Check("Are the groups seen on the same schedule?", None, "")
    if not is_unweighted(data.weights):  # frequencies cannot be permuted
        return check._replace(finding="Not tested, as the subjects have weights.")
    check = check._replace(pvalue=float(compare_visits(data, by, seed=seed).pvalue))
    differ = "The schedules differ, which rules out tests that assume one schedule."
    return check._replace(finding=differ if _differs(check) else _ALIKE)


def _leaving(data: PanelData | EventData, codes: Array) -> Check:
    left = np.ones(data.n_subjects) if data.died is None else 1 - data.died
    check = Check("Are they followed for equally long?", _logrank_pvalue(data, left, codes), _ALIKE)
    return check._replace(finding="Follow-up differs.") if _differs(check) else check


def _deaths(data: PanelData | EventData, codes: Array) -> Check:
    question = "Do deaths differ?"
    if data.died is None:
        none = "No column of deaths was given, so all follow-up is taken to end for other reasons."
        return Check(question, None, none)
    check = Check(question, None, "Not tested, as observation starts late or has holes.")
    if data.rows.whole:
        check = Check(question, _logrank_pvalue(data, data.died, codes), _ALIKE)
    finding = "They differ between groups." if _differs(check) else check.finding
    if isinstance(data, EventData):
        finding += " No events follow death, so read the means beside survival."
    elif data.died.any():
        finding += (
            " The test treats death as unrelated to the events; the reverse mean model does not."
        )
    return check._replace(finding=f"{data.weights @ data.died:g} deaths. {finding}")


def advise(data: PanelData | EventData, by: str, seed: int) -> Advice:
    """Checks on the design, and how to run the default test on the times that the groups share.

    No p-value picks the test.

    >>> import pcjax
    >>> advise(pcjax.datasets.bladder(), "treatment", seed=0).permute
    True
    """
    groups = data.groups(by)
    design = [_schedules(data, by, seed)] if isinstance(data, PanelData) else []
    design.append(_leaving(data, groups.codes))
    dispersion = Check(
        "Do subjects vary more than Poisson counts would?",
        None,
        f"Their relative rates have variance {_overdispersion(data, by):.2g} (0 for Poisson "
        "counts). The test and the intervals allow for it.",
    )
    checks = [*design, dispersion, _deaths(data, groups.codes)]
    with_events = np.bincount(groups.codes, data.weights * (data.events_by_subject() > 0))
    permute = with_events.min() < _SMALL_GROUP and not any(map(_differs, design))
    permute = bool(permute and is_unweighted(data.weights))
    if isinstance(data, EventData):
        reason = (
            "This test compares the groups' rates of events among those at risk at each time, with "
            "a variance that allows subjects to differ. It assumes that leaving the study does not "
            "depend on the events."
        )
        return Advice(checks, data, None, reason, permute, "robust")
    if not data.visits.whole:
        reason = (
            "Observation starts late or has holes, so the running totals are unknown. This test "
            "reads the new events at each visit, and assumes one visit schedule in all groups."
        )
        return Advice(checks, data, None, reason, permute, "likelihood_score")
    shared = overlap(data, groups)
    reason = (
        "This test compares the groups' mean curves at the times of all visits. It allows for "
        "visit schedules that differ and for overdispersed counts."
    )
    if data.visits.end_at_events():
        reason = (
            "These rows look like exact event times. This test assumes that the times of visits do "
            "not depend on the events, so it is wrong for such rows. Read them as events."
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
    return Advice(checks, data, "spline" if shared.between else None, reason, permute)
