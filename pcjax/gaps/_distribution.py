"""The distribution of the gaps."""

from typing import Any

from pcjax._core.result import Results
from pcjax._core.tree import Array
from pcjax.data import GapData
from pcjax.data._gaps import check_gaps
from pcjax.survival import kaplan_meier


def fit_gap_distribution(
    data: GapData, *, by: str | None = None, cutoff: Array | None = None
) -> Any:
    """The product-limit and Nelson-Aalen estimates from the pooled gaps.

    Pena, Strawderman and Hollander (2001). They assume that all gaps are independent draws from
    one distribution, which fails if some subjects are more prone to events than others.

    Args:
        data: Gap data.
        by: A column, to fit each of its groups.
        cutoff: Use only what had been seen by this calendar time.

    Returns:
        A `SurvivalCurve`, or with `by` a mapping from group to one.

    >>> import pcjax
    >>> round(float(fit_gap_distribution(pcjax.datasets.bladder_gaps(first_four=True))(12)), 6)
    0.454809
    """
    check_gaps(data, needs_events=False)
    data = data if cutoff is None else data.until(cutoff)
    if by is None:
        return kaplan_meier(data.gap, data.event, data._gap_weights())
    groups = data._groups(by)
    return Results(
        name=by, labels=groups.labels, members=tuple(map(fit_gap_distribution, data._split(groups)))
    )
