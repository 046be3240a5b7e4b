"""The distribution of the gaps."""

from typing import overload

from pcjax._core.types import Array
from pcjax._preparing import prepare
from pcjax.data import EventData, GapData
from pcjax.gaps._renewal import GAPS, warn_if_dependent
from pcjax.results.by_label import Results
from pcjax.survival import SurvivalCurve, kaplan_meier


@overload
def fit_gap_distribution(
    data: GapData | EventData, *, by: None = ..., cutoff: Array | None = ...
) -> SurvivalCurve: ...


@overload
def fit_gap_distribution(
    data: GapData | EventData, *, by: str, cutoff: Array | None = ...
) -> Results[SurvivalCurve]: ...


def fit_gap_distribution(
    data: GapData | EventData, *, by: str | None = None, cutoff: Array | None = None
) -> SurvivalCurve | Results[SurvivalCurve]:
    """The product-limit and Nelson-Aalen estimates from the pooled gaps.

    Peña, Strawderman and Hollander (2001). They assume that all gaps are independent draws from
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
    ready = prepare(GAPS, data, needs_events=False)
    gaps = ready.data if cutoff is None else ready.data.until(cutoff)
    warn_if_dependent([gaps] if by is None else gaps.split(gaps.groups(by)))
    return gaps.by_group(
        by, lambda part: kaplan_meier(part.gap, part.event, part.gap_weights()), True
    )._noting(ready.notes)
