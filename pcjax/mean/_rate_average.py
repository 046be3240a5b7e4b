"""The rate-averaging estimator of Thall and Lachin (1988)."""

from typing import overload

import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.tree import to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, sum_by
from pcjax._numerics.clusters import padded_clusters
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.basis import LinearCurve
from pcjax.data import PanelData, Visits, clusters_of
from pcjax.mean._refit import Refit
from pcjax.mean._result import MeanFit
from pcjax.results.base import nan_if_failed
from pcjax.results.by_label import Results
from pcjax.survival import at_risk

_RATE_AVERAGE = declare.Declaration(
    name="fit_rate_average",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


@kernel()
def _curve(visits: Visits, weights: Array) -> LinearCurve:
    grid = visits.distinct_times
    rates = weights[visits.subject] * visits.count / (visits.time - visits.start)
    changes = sum_by(visits.slot, rates, len(grid)).at[visits.start_slot].add(-rates)
    own = weights[visits.subject] * visits.mask
    observed = at_risk(own, visits.slot, len(grid), visits.start_slot)
    observed = jnp.where(observed > 1e-9 * weights.max(), observed, 0)
    average = jnp.maximum(divide(running_sum(changes, reverse=True), observed), 0)
    return LinearCurve(times=grid, values=running_sum(average * (grid - lagged(grid))))


class _AverageRefit(Refit):
    def curve(self, weights: Array) -> tuple[LinearCurve, Array]:
        return _curve(self.visits, weights), jnp.zeros(0)

    def is_root_n(self) -> bool:
        return True


@overload
def fit_rate_average(data: PanelData, *, by: None = ..., cluster: str | None = ...) -> MeanFit: ...


@overload
def fit_rate_average(
    data: PanelData, *, by: str, cluster: str | None = ...
) -> Results[MeanFit]: ...


def fit_rate_average(
    data: PanelData, *, by: str | None = None, cluster: str | None = None
) -> MeanFit | Results[MeanFit]:
    """Integrate the average of dN / dt over the subjects under observation (Li 2013, 1.2.1).

    Each subject's rate is taken as constant between visits, so the estimate is biased where the
    true rate changes within those intervals.

    Args:
        data: Panel data.
        by: The column of groups.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `MeanFit`, or with `by` one for each group.

    >>> import pandas as pd, pcjax
    >>> rows = pd.DataFrame({"id": [1, 2], "time": [2, 4], "count": [2, 12]})
    >>> fit_rate_average(pcjax.read_panel(rows))([2, 4]).tolist()
    [4.0, 10.0]
    """
    ready = prepare(_RATE_AVERAGE, data, needs_events=False)

    def fit_one(part: PanelData) -> MeanFit:
        part.visits.warn_if_unobserved(part.weights)
        visits, weights = part.visits.padded, part.pad(part.weights)
        codes = clusters_of(part, cluster)
        result = MeanFit(
            loss="rate_average",
            basis="linear",
            curve=to_host(_curve(visits, weights)).trimmed(part.visits),
            cov=None,
            loglik=None,
            params={},
            converged=True,
            residual=0.0,
            iterations=0,
            last_visit=(part.visits.last * (part.weights > 0)).max(),
            refit=_AverageRefit(
                model=None,
                visits=visits,
                weights=weights,
                cluster=padded_clusters(codes, part.visits.padded.n_subjects),
            ),
        )
        return nan_if_failed(result, part.valid, part.visits.visited(part.weights).any())

    return ready.data.by_group(by, fit_one, independent=cluster is None)._noting(ready.notes)
