"""What known data must satisfy before groups are compared, and what deserves a warning."""

import numpy as np

from pcjax._core.errors import DataError, warn
from pcjax._core.tree import is_concrete
from pcjax.data import PanelData
from pcjax.data._subjects import Groups


def check_groups(data: PanelData, groups: Groups) -> None:
    if groups.size < 2:
        raise DataError(
            f"Column {groups.name!r} has only one group, {groups.labels[0]!r}, so there is "
            "nothing to compare. Choose a column with two or more."
        )
    if not is_concrete(data):
        return
    seen = np.max([visits.last for visits in data._types], axis=0) > 0
    sizes = np.bincount(groups.codes, data.weights * seen, groups.size)
    if sizes.min() <= 1:
        raise DataError(
            f"Group {groups.labels[sizes.argmin()]!r} of {groups.name!r} has only "
            f"{'one subject' if sizes.min() else 'subjects with no visits'}, so its variance "
            "cannot be estimated. Merge it with another group, or leave it out."
        )


def check_exchangeable(data: PanelData) -> None:
    if is_concrete(data.weights) and not np.isin(data.weights, (0, 1)).all():
        raise DataError(
            "Permutation moves whole subjects, so it needs weights of 0 or 1. "
            "Repeat the subjects' rows instead of weighting them."
        )


def warn_if_small(data: PanelData, groups: Groups) -> None:
    with_events = np.bincount(groups.codes, data.weights * (data._events_by_subject() > 0))
    if with_events.min() < 5:
        warn(
            f"Group {groups.labels[with_events.argmin()]!r} has only {with_events.min():g} "
            "subjects with events, too few for the chi-square approximation. "
            "Use permutations=9999."
        )


def uncovered_group(data: PanelData, groups: Groups) -> str | None:
    """Says which group, if any, was not seen over much of the time that others were."""
    visits = data.visits
    counted = np.asarray(data.weights)[visits.subject] * visits.mask
    times, codes = np.asarray(visits.time), np.asarray(groups.codes)[visits.subject]
    for code, label in enumerate(groups.labels):
        own = times[(codes == code) & (counted > 0)]
        outside = counted @ ((times < own.min()) | (times > own.max())) / counted.sum()
        if outside > max(0.03, 6 / len(own)):
            return (
                f"{outside:.0%} of all visits fall outside the times at which group {label!r} "
                f"was seen ({own.min():g} to {own.max():g})"
            )
    return None


def warn_if_ranges_differ(data: PanelData, groups: Groups) -> None:
    if finding := uncovered_group(data, groups):
        warn(
            f"{finding}, where its curve is unknown, so the test can reject a true null. Keep to "
            "the times that all groups share, or use method='visit_adjusted' if only the length "
            "of follow-up differs."
        )


def warn_if_visits_close(data: PanelData, method: str) -> None:
    visits = data.visits
    counted = np.asarray(data.weights)[visits.subject] * visits.mask > 0
    lengths = np.asarray(visits.time - visits.start)[counted]
    if lengths.min() < 0.02 * np.asarray(visits.time)[counted].max():
        warn(
            f"Some visits are only {lengths.min():g} apart, and method={method!r} with a "
            "weight other than 'constant' then rejects too often. Use permutations=999."
        )
