"""Keeping a comparison of mean curves to the times at which every group was seen."""

from typing import NamedTuple

from pcjax._core.errors import DataError
from pcjax.comparison._checks import overlap
from pcjax.data import PanelData


class SharedTimes(NamedTuple):
    """The `data` and `basis` to give the default test of `compare`, and any `reason`."""

    data: PanelData
    basis: str | None
    reason: str


def shared_times(data: PanelData, by: str) -> SharedTimes:
    """Leave out visits outside some group's range, and use splines if their grids differ.

    Only the running totals of those data stay meaningful, which is all that the test reads.

    Args:
        data: Panel data.
        by: The column of groups.

    Returns:
        `SharedTimes`: the data and the basis to give `compare`.

    >>> import pcjax
    >>> shared_times(pcjax.datasets.epilepsy(), "treatment").reason
    ''
    """
    data.visits.require_whole("This test")
    shared, visits, reasons = overlap(data, data.groups(by)), data.visits, []
    if shared.outside:
        if shared.first > shared.last:
            raise DataError(
                f"{shared.outside}. The groups share no times, so they cannot be compared."
            )
        reasons.append(
            f"{shared.outside}, so only visits from {shared.first:g} to {shared.last:g} enter it."
        )
        inside = (visits.time >= shared.first) & (visits.time <= shared.last)
        data = data.with_visits(visits.masked(visits.mask & inside))
    if shared.between:
        reasons.append(f"{shared.between}, so the curves are splines.")
    return SharedTimes(data, "spline" if shared.between else None, " ".join(reasons))
