"""Group indicators against residuals from the pooled fit.

`score` is Sun and Fang (2003), and `likelihood_score` is Zhao (2008), chapter 3.
"""

from collections.abc import Callable

from pcjax._core.tree import Array
from pcjax.comparison._residuals import level_residuals, level_size, rate_residuals
from pcjax.comparison._sample import Contrasts, Sample, rows_for
from pcjax.comparison._weights import weight_table
from pcjax.inference import covariance


def _test(sample: Sample, residuals: Callable) -> Contrasts:
    weight = rows_for(weight_table(sample), slice(1, None))
    indicators = sample.member[1:].T

    def score(w: Array) -> tuple[Array, tuple, Array]:
        (curve,), converged = sample.curves(w, pooled=True, groups=False)
        centred = indicators - w @ indicators / w.sum()
        terms = residuals(sample.visits, weight, curve) * centred[:, None, :] / w.sum()
        scale = level_size(sample.visits, w, weight, curve)
        return (terms * w[:, None, None]).sum(0), (scale, converged), terms

    if sample.settings.basis is not None:
        return sample.by_influence(lambda w: score(w)[:2])
    estimate, (scale, converged), terms = score(sample.weights)
    cov = covariance(terms, sample.weights)
    return Contrasts(estimate=estimate, cov=cov, scale=scale, converged=converged)


def score(sample: Sample) -> Contrasts:
    return _test(sample, level_residuals)


def likelihood_score(sample: Sample) -> Contrasts:
    return _test(sample, rate_residuals)
