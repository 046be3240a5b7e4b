"""The distribution function of the onset."""

from typing import overload

import numpy as np

from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax.data import PanelData
from pcjax.mean import CurveFit, fit_mean
from pcjax.results.base import nan_if_failed
from pcjax.results.by_label import Results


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
    visits.require_whole("Current status")

    def at_most_one(values: Array, fault: str) -> Array:
        totals = (
            np.bincount(visits.subject, values, data.n_subjects)
            if is_concrete(visits)
            else visits.per_subject(1.0 * values)
        )
        return require(
            totals <= 1,
            lambda: (
                "Current status data have one visit per subject and a count of 0 or 1, but "
                f"{data.describe(totals.argmax())} has {totals.max():g} {fault}. "
                "If events can recur, use fit_mean and compare. One event with several "
                "examinations is interval censoring (case II), which pcjax does not analyse."
            ),
        )

    return at_most_one(visits.mask, "visits") & at_most_one(visits.count, "events")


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

    def fit_one(part: PanelData) -> OnsetDistribution:
        fit = fit_mean(part, loss="pseudo", cluster=cluster)
        onset = OnsetDistribution(
            curve=fit.curve,
            cov=None,
            converged=fit.converged,
            last_visit=fit.last_visit,
            refit=fit.refit,
        )
        return nan_if_failed(onset, valid)

    return data.by_group(by, fit_one, independent=cluster is None)
