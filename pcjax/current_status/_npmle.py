"""The distribution function of the onset."""

from typing import overload

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._preparing import prepare
from pcjax.data import PanelData
from pcjax.mean import CurveFit, fit_mean
from pcjax.results.by_label import Results

_SINCE_ZERO = declare.refuses("A status must cover all the time from 0. Leave out start=.")
ONSET = declare.Declaration(
    name="fit_current_status",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=_SINCE_ZERO,
    holes=_SINCE_ZERO,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.refuses(
        "Current status data have one visit per subject and a count of 0 or 1. "
        "If events can recur, use fit_mean and compare."
    ),
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


class OnsetDistribution(CurveFit):
    r"""The estimate of $P(\text{onset} \le t)$. Call it at any times.

    >>> import pcjax
    >>> float(fit_current_status(pcjax.simulate.CurrentStatusDesign(sizes=(50,))(0))(0.0))
    0.0
    """

    def band(self, t: ArrayLike, level: float = 0.95, **options: PyTree) -> tuple[Array, Array]:
        """(lower, upper) at t by subsampling, with the options of `MeanFit.band`."""
        lower, upper = super().band(t, level, **options)
        return lower, namespace(upper).minimum(upper, 1)

    def _heading(self) -> str:
        return "Distribution of onset"


def check_current_status(data: PanelData) -> Array:
    PanelData.check(data)
    visits = data.visits

    numbers: Array
    if is_concrete(visits):
        numbers = np.bincount(visits.subject, visits.mask, data.n_subjects)
    else:
        numbers = visits.per_subject(1.0 * visits.mask)
    return require(
        numbers <= 1,
        lambda: (
            "Current status data have one visit per subject and a count of 0 or 1, but "
            f"{data.describe(numbers.argmax())} has {numbers.max():g} visits. "
            "If events can recur, use fit_mean and compare. One event with several "
            "examinations is interval censoring (case II), which pcjax does not analyse."
        ),
    )


@overload
def fit_current_status(
    data: PanelData, *, by: None = ..., cluster: str | None = ...
) -> OnsetDistribution: ...


@overload
def fit_current_status(
    data: PanelData, *, by: str, cluster: str | None = ...
) -> Results[OnsetDistribution]: ...


def fit_current_status(
    data: PanelData, *, by: str | None = None, cluster: str | None = None
) -> OnsetDistribution | Results[OnsetDistribution]:
    """The onset's NPMLE: isotonic regression of status on time (Ayer et al. 1955).

    Args:
        data: Panel data with one visit a subject, and counts of 0 or 1.
        by: The column of groups.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        An `OnsetDistribution`, or with `by` one for each group.

    >>> import pandas as pd, pcjax
    >>> rows = pd.DataFrame({"id": [1, 2, 3, 4], "time": [1, 2, 3, 4], "count": [0, 1, 0, 1]})
    >>> fit_current_status(pcjax.read_panel(rows))([1, 2, 3, 4]).tolist()
    [0.0, 0.5, 0.5, 1.0]
    """
    valid = check_current_status(data)
    ready = prepare(ONSET, data, needs_events=False)

    def fit_one(part: PanelData) -> OnsetDistribution:
        fit = fit_mean(part, loss="pseudo", cluster=cluster)
        onset = OnsetDistribution(
            curve=fit.curve,
            cov=None,
            converged=fit.converged,
            last_visit=fit.last_visit,
            refit=fit.refit,
        )
        return ready.finish(onset, valid)

    return ready.data.by_group(by, fit_one, independent=cluster is None)._noting(ready.notes)
