"""The rate-averaging estimator of Thall and Lachin (1988)."""

from typing import Any

import jax
import jax.numpy as jnp

from pcjax._core.arrays import divide, lagged, running_sum, sum_by
from pcjax._core.result import settled
from pcjax._core.tree import Array, to_host
from pcjax.basis import LinearCurve
from pcjax.data import PanelData, Visits
from pcjax.mean._estimate import trimmed
from pcjax.mean._fit import by_group
from pcjax.mean._model import visited_times
from pcjax.mean._refit import Refit
from pcjax.mean._result import MeanFit


@jax.jit
def _curve(visits: Visits, weights: Array) -> LinearCurve:
    grid = visits._grid
    rates = weights[visits.subject] * visits.count / (visits.time - visits.start)
    changes = sum_by(visits._slot, rates, len(grid)).at[visits._start_slot].add(-rates)
    observed = running_sum(sum_by(visits._last_slot, weights, len(grid)), reverse=True)
    average = jnp.maximum(divide(running_sum(changes, reverse=True), observed), 0)
    return LinearCurve(times=grid, values=running_sum(average * (grid - lagged(grid))))


class _AverageRefit(Refit):
    def curve(self, weights: Array) -> tuple[LinearCurve, None]:
        return _curve(self.visits, weights), None

    def is_root_n(self) -> bool:
        return True


def fit_rate_average(data: PanelData, *, by: str | None = None) -> Any:
    """Integrate the average of dN / dt over the subjects under observation (Li 2013, 1.2.1).

    Each subject's rate is taken as constant between visits, so the estimate is biased where the
    true rate changes within those intervals.

    >>> import pandas as pd, pcjax
    >>> rows = pd.DataFrame({"id": [1, 2], "time": [2, 4], "count": [2, 12]})
    >>> fit_rate_average(pcjax.read_panel(rows))([2, 4]).tolist()
    [4.0, 10.0]
    """

    def fit_one(part: PanelData) -> MeanFit:
        visits, weights = part.visits._padded, part._pad(part.weights)
        result = MeanFit(
            loss="rate_average",
            basis="linear",
            curve=trimmed(to_host(_curve(visits, weights)), part.visits),
            cov=None,
            loglik=None,
            params={},
            converged=True,
            residual=0.0,
            iterations=0,
            last_visit=(part.visits.last * (part.weights > 0)).max(),
            _refit=_AverageRefit(model=None, visits=visits, weights=weights),
        )
        return settled(result, part.valid, visited_times(part.visits, part.weights).any())

    return by_group(data, by, fit_one)
