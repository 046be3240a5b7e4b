"""Covariates for the mean number of events in the time before death."""

from collections.abc import Sequence

from pcjax._core import declarations as declare
from pcjax._preparing import prepare
from pcjax.basis import ISpline
from pcjax.data import PanelData
from pcjax.regression import ProportionalMeans, fit_proportional_means
from pcjax.reverse._fit import REVERSE_MEAN

_REGRESSION = REVERSE_MEAN.variant(
    "fit_reverse_means",
    deaths=declare.uses("This is of those who died, in time before their deaths."),
    never_seen=declare.ADD_NOTHING,
)


def fit_reverse_means(
    data: PanelData,
    formula: str | Sequence[str],
    basis: str | ISpline = "spline",
    *,
    cluster: str | None = None,
) -> ProportionalMeans:
    """Fit the mean $L(s) e^{b'z}$ of the events in the last s of life.

    The model of Hu, Liu, Zhang and Zhao (2023) is conditional on the time of death. So the subjects
    whose deaths were seen are a fair sample, if censoring says nothing more of the counts, and no
    model for death is needed. This is `fit_proportional_means` on `data.before_death()`. It says
    nothing of those who outlive the study.

    Args:
        data: Panel data with deaths.
        formula: Covariates that do not change, as in `fit_proportional_means`.
        basis: For L: "spline", an `ISpline`, "linear" or "power".
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        `ProportionalMeans`, whose time is that before death.

    >>> import pcjax
    >>> data = pcjax.simulate.ReverseDesign((50, 50), lambda s: s)(0)
    >>> fit_reverse_means(data, "group").names
    ('group',)
    """
    ready = prepare(_REGRESSION, data, outcome=formula)
    dead = ready.data.before_death()
    return ready.finish(fit_proportional_means(dead, formula, basis=basis, cluster=cluster))
