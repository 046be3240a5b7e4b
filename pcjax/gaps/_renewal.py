"""What the methods for gaps take, and a check that pooled gaps are independent."""

from collections.abc import Sequence

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.errors import warn
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, index_times
from pcjax.data import EventData, GapData

_USE_INSTEAD = "Use fit_mean, compare, fit_proportional_rates or fit_event_order."
GAPS = declare.Declaration(
    name="fit_gap_distribution",
    takes="gaps",
    frequency_weights=declare.USES,
    sampling_weights=declare.refuses("Its errors take weights for frequencies. Use compare_gaps."),
    late_entry=declare.refuses(
        f"The first gap of one that entered late is not known. {_USE_INSTEAD}"
    ),
    holes=declare.uses("A hole that follows an event was taken as time off risk."),
    time_off_risk=declare.uses("A gap starts when the subject is at risk again."),
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.refuses("It takes no cluster=. For clusters, use compare_gaps."),
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.refuses(f"No gap can be 0. {_USE_INSTEAD}"),
    totals_only=declare.NEEDS_TIMES,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


def as_gaps(data: GapData | EventData) -> GapData:
    gaps = data.to_gaps() if isinstance(data, EventData) else data
    GapData.check(gaps)
    return gaps


def _excess(data: GapData) -> tuple[Array, Array]:
    """By subject: (events - expected)^2 - events, of mean 0 in a renewal process; and expected."""
    grid, slot = index_times(np.asarray(data.gap))
    weights, size = data.gap_weights(), len(grid)
    exposed = np.cumsum(np.bincount(slot, weights, size)[::-1])[::-1]
    hazard = np.cumsum(divide(np.bincount(slot, weights * data.event, size), exposed))
    seen, expected = (
        np.bincount(data.subject, x * data.mask, data.n_subjects)
        for x in (data.event, hazard[slot])
    )
    return (seen - expected) ** 2 - seen, expected


def warn_if_dependent(parts: Sequence[GapData]) -> None:
    """Warn if, within these groups, some subjects are clearly more prone to events than others.

    The check is the score test of Commenges and Andersen (1995), with an empirical variance.

    >>> import pcjax
    >>> warn_if_dependent([pcjax.simulate.GapDesign(50)(0)])
    """
    if not is_concrete(parts):
        return
    sums = sum(
        np.array([excess, excess**2, expected**2]) @ part.weights
        for part in parts
        for excess, expected in [_excess(part)]
    )
    total, squares, scale = np.asarray(sums)
    if total > 2 * np.sqrt(squares) and total > 0.02 * scale:
        warn(
            "Subjects differ in how prone they are to events, or their gaps change over time "
            f"(z = {total / np.sqrt(squares):.1f}). So pooled gaps are not independent: short gaps "
            "are over-represented, and errors that assume independence are too small. fit_mean, "
            "compare and fit_proportional_rates allow for it."
        )
