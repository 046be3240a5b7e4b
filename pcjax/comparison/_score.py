"""Group indicators against residuals from the pooled fit.

`score` is Sun and Fang (2003), and `likelihood_score` is Zhao (2008), chapter 3.
"""

import dataclasses
from collections.abc import Callable

from pcjax._core.types import Array
from pcjax.basis import ISpline
from pcjax.comparison._curves import CurveSample, curve_plan, curves
from pcjax.comparison._residuals import level_residuals, level_size, rate_residuals
from pcjax.comparison._sample import Contrasts, Plan, Request, of_indicators, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.data import PanelData, Visits
from pcjax.inference import covariance
from pcjax.mean import Loss, MeanModel


@dataclasses.dataclass(frozen=True)
class _Test:
    residuals: Callable[[Visits, Array, Array], Array]
    sandwich: bool = False

    def __call__(self, sample: CurveSample) -> Contrasts:
        weight, indicators = rows_for(weight_table(sample), slice(1, None)), sample.member[1:].T

        def score(w: Array) -> tuple[Array, tuple[Array, Array], Array]:
            (curve,), converged = curves(sample, w, pooled=True, groups=False)
            centred = indicators - w @ indicators / w.sum()
            terms = self.residuals(sample.visits, weight, curve) * centred[:, None, :] / w.sum()
            scale = level_size(sample.visits, w, weight, curve)
            return (terms * w[:, None, None]).sum(0), (scale, converged), terms

        if self.sandwich:
            return sample.by_influence(lambda w: score(w)[:2])
        estimate, (scale, converged), terms = score(sample.weights)
        cov = covariance(terms, sample.weights, sample.cluster)  # the sum of the terms' squares
        return Contrasts(estimate=estimate, cov=cov, scale=scale, converged=converged)


def score(
    request: Request[PanelData], basis: str | ISpline | None = None, loss: str | Loss | None = None
) -> Plan[MeanModel]:
    request.data.visits.require_whole("This test")
    tests = _Test(level_residuals), _Test(level_residuals, sandwich=True)
    return curve_plan(request, "pseudo", basis, loss, None, *tests)._replace(trend=of_indicators)


def likelihood_score(
    request: Request[PanelData], basis: str | ISpline | None = None, loss: str | Loss | None = None
) -> Plan[MeanModel]:
    tests = _Test(rate_residuals), _Test(rate_residuals, sandwich=True)
    return curve_plan(request, "likelihood", basis, loss, None, *tests)._replace(
        trend=of_indicators
    )
