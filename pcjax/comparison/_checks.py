"""What known data must satisfy before groups are compared, and what deserves a warning."""

from typing import NamedTuple

import numpy as np

from pcjax._core.errors import DataError, warn
from pcjax._core.failure import require
from pcjax._core.limits import check_count, warn_if_few
from pcjax._core.types import Array, Flag
from pcjax.data import EventData, Groups, PanelData, Subjects

_FEW_WITH_EVENTS = 5


def check_exchangeable(data: Subjects) -> Array:
    if data.weight_kind == "sampling":
        raise DataError("Permutations do not hold under sampling weights. Leave out permutations=.")
    return require(
        (data.weights == 0) | (data.weights == 1),
        "Permutation moves whole subjects, so it needs weights of 0 or 1. "
        "Repeat the subjects' rows instead of weighting them.",
    )


def check_permutations(data: Subjects, permutations: int, cluster: str | None) -> Flag:
    check_count("permutations", permutations, "draws", least=0)
    if cluster is not None and permutations:
        raise ValueError(
            "These permutations move subjects, not clusters. Leave them out, or use mean_ratio."
        )
    return check_exchangeable(data) if permutations else True


def warn_if_small(data: PanelData | EventData, groups: Groups) -> None:
    with_events = np.bincount(groups.codes, data.frequencies * (data.events_by_subject() > 0))
    fewest, label = with_events.min(), groups.labels[with_events.argmin()]
    finding = f"Group {label!r} has only {fewest:g} subjects with events"
    warn_if_few(fewest, _FEW_WITH_EVENTS, finding, "Use permutations=9999.")


class Overlap(NamedTuple):
    """A group's step curve is known only at its own visit times, and lags between them."""

    first: float
    last: float
    outside: str | None  # a group that was not seen over much of the others' range
    between: str | None  # a group on a grid that misses many of the others' times


def overlap(data: PanelData, groups: Groups) -> Overlap:
    visits = data.visits
    counted = np.asarray(data.weights)[visits.subject] * visits.mask
    times, codes = np.asarray(visits.time), np.asarray(groups.codes)[visits.subject]
    found = Overlap(0.0, np.inf, None, None)
    for code, label in enumerate(groups.labels):
        rows = (codes == code) & (counted > 0)
        own, number = times[rows], counted[rows].sum()
        distinct = np.unique(own)
        inside = (times >= own.min()) & (times <= own.max())
        found = found._replace(first=max(found.first, own.min()), last=min(found.last, own.max()))
        if (share := counted @ ~inside / counted.sum()) > max(0.03, 6 / number):
            span = f"({own.min():g} to {own.max():g})"
            finding = f"{share:.0%} of all visits fall outside the times of group {label!r} {span}"
            found = found._replace(outside=finding)
        share = counted @ (inside & ~np.isin(times, distinct)) / counted.sum()
        if share > 0.1 and len(distinct) <= min(25, number / 8):
            finding = f"{share:.0%} of all visits fall between the few times of group {label!r}"
            found = found._replace(between=finding)
    return found


def warn_if_times_differ(data: PanelData, groups: Groups, stepped: bool) -> None:
    found = overlap(data, groups)
    if found.outside:
        warn(
            f"{found.outside}, where its curve is unknown, so the test can reject a true null. "
            "Keep to the times that all groups share, or use method='visit_adjusted' if only the "
            "length of follow-up differs; or use mean_ratio."
        )
    if found.between and stepped:
        warn(
            f"{found.between}, where its step curve lags, so the test can reject a true null. "
            "Use basis='spline', or mean_ratio."
        )


def warn_if_visits_close(data: PanelData) -> None:
    visits = data.visits
    counted = np.asarray(data.weights)[visits.subject] * visits.mask > 0
    lengths = np.asarray(visits.time - visits.start)[counted]
    if lengths.min() < 0.02 * np.asarray(visits.time)[counted].max():
        warn(
            f"Some visits are only {lengths.min():g} apart, and method='rate' with a "
            "weight other than 'constant' then rejects too often. Use permutations=999, or "
            "method='likelihood_score'."
        )
