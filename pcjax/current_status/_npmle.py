"""The distribution function of the onset."""

from typing import Any

import numpy as np

from pcjax._core.failure import require
from pcjax._core.result import settled
from pcjax._core.tree import Array, is_concrete, namespace
from pcjax.data import PanelData
from pcjax.data._panel import check_panel
from pcjax.mean import fit_mean
from pcjax.mean._fit import by_group
from pcjax.mean._result import CurveFit


class OnsetDistribution(CurveFit):
    """The estimate of P(onset <= t). Call it at any times.

    >>> import pcjax
    >>> float(fit_current_status(pcjax.simulate.CurrentStatusDesign(sizes=(50,))(0))(0.0))
    0.0
    """

    def band(self, t: Array, level: float = 0.95, **options: Any) -> tuple[Array, Array]:
        """(lower, upper) at t by subsampling, with the options of `MeanFit.band`."""
        lower, upper = super().band(t, level, **options)
        return lower, namespace(upper).minimum(upper, 1)

    def _heading(self) -> str:
        return "Distribution of onset"


def check_current_status(data: PanelData) -> Array:
    check_panel(data)
    visits = data.visits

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
                f"{data._subject(totals.argmax())} has {totals.max():g} {fault}. "
                "Correct the rows, or use fit_mean and compare."
            ),
        )

    return at_most_one(visits.mask, "visits") & at_most_one(visits.count, "events")


def fit_current_status(data: PanelData, *, by: str | None = None) -> Any:
    """The onset's NPMLE: isotonic regression of status on time (Ayer et al. 1955).

    >>> import pandas as pd, pcjax
    >>> rows = pd.DataFrame({"id": [1, 2, 3, 4], "time": [1, 2, 3, 4], "count": [0, 1, 0, 1]})
    >>> fit_current_status(pcjax.read_panel(rows))([1, 2, 3, 4]).tolist()
    [0.0, 0.5, 0.5, 1.0]
    """
    sound = check_current_status(data)

    def fit_one(part: PanelData) -> OnsetDistribution:
        fit = fit_mean(part, loss="pseudo")
        onset = OnsetDistribution(
            curve=fit.curve,
            cov=None,
            converged=fit.converged,
            last_visit=fit.last_visit,
            _refit=fit._refit,
        )
        return settled(onset, sound)

    return by_group(data, by, fit_one)
