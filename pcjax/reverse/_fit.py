"""The two-stage estimator of Hu, Liu, Zhang and Zhao (2023)."""

from typing import overload

import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.errors import warn
from pcjax._core.tree import is_concrete, static, to_host
from pcjax._core.types import Array
from pcjax._numerics.clusters import Clusters, padded_clusters
from pcjax._numerics.linalg import eliminate, unit_diagonal
from pcjax._preparing import prepare
from pcjax.basis import ISpline, SplineCurve
from pcjax.data import PanelData, Visits, clusters_of
from pcjax.inference import covariance, linearize
from pcjax.mean import CurveFit, curve_df
from pcjax.results.base import check_converged, nan_if_failed
from pcjax.results.by_label import Results
from pcjax.reverse._deaths import Deaths
from pcjax.reverse._moments import reverse_moments
from pcjax.solvers import nonnegative_qp

_FEW = 100


REVERSE_MEAN = declare.Declaration(
    name="fit_reverse_mean",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.USES,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


class ReverseMeanFit(CurveFit):
    """The mean number of events in the last s before death. Call it at any s.

    Attributes:
        leftover: The Kaplan-Meier mass after the last death.
        identified_until: The last possible time of death, past which the curve is extrapolated.

    >>> import pcjax
    >>> data = pcjax.simulate.ReverseDesign(sizes=(100,), means=lambda s: s)(0)
    >>> fit_reverse_mean(data).leftover < 0.2
    True
    """

    tail: str = static()
    leftover: Array
    identified_until: Array

    def _heading(self) -> str:
        return f"Mean events in the time before death (tail={self.tail!r})"


@kernel()
def _fit(
    basis: ISpline, visits: Visits, deaths: Deaths, cluster: Clusters | None
) -> tuple[ReverseMeanFit, Array]:
    weights = deaths.lives.weights

    def coefficients(w: Array) -> tuple[Array, tuple[Array, Array]]:
        (products,) = reverse_moments(basis, visits, deaths, w, jnp.zeros(len(w), int), w[None])
        found = nonnegative_qp(products[:-1, :-1], products[:-1, -1])
        return found.params, (found.converged, products[:-1, :-1])

    coef, effects, (converged, matrix) = linearize(coefficients, weights, has_aux=True)
    mass, survival = deaths.distribution(weights)
    pivots = eliminate(unit_diagonal(matrix)[0], matrix[:, :0])[1]
    curve = SplineCurve(basis=basis, coef=coef)
    fit = ReverseMeanFit(
        curve=curve,
        cov=covariance(effects, weights, cluster),
        error_df=curve_df(curve, effects, weights, cluster),
        converged=converged & mass[:-1].any(),
        tail=deaths.tail,
        leftover=survival[-1],
        identified_until=(deaths.times * (mass > 0)).max(),
    )
    return fit, (pivots > 1e-9).all()


@overload
def fit_reverse_mean(
    data: PanelData,
    basis: ISpline | None = ...,
    *,
    tail: str = ...,
    by: None = ...,
    cluster: str | None = ...,
) -> ReverseMeanFit: ...


@overload
def fit_reverse_mean(
    data: PanelData,
    basis: ISpline | None = ...,
    *,
    tail: str = ...,
    by: str,
    cluster: str | None = ...,
) -> Results[ReverseMeanFit]: ...


def fit_reverse_mean(
    data: PanelData,
    basis: ISpline | None = None,
    *,
    tail: str = "drop",
    by: str | None = None,
    cluster: str | None = None,
) -> ReverseMeanFit | Results[ReverseMeanFit]:
    r"""Fit $E\{N(t) \mid \text{death at } u\} = L(u) - L(u - t)$ (Hu, Liu, Zhang and Zhao 2023).

    Kaplan-Meier gives censored subjects their chances of dying at each later death, and L
    minimises `losses.reverse_least_squares` over I-splines. The covariance covers both stages.

    Args:
        data: Panel data with `followup` and `died`.
        basis: By default cubic, with knots at the quartiles of follow-up minus visit time.
        tail: The Kaplan-Meier mass after the last death is dropped ("drop") or put at the end of
            the basis ("tau").
        by: A column, to fit each of its groups with its own Kaplan-Meier estimate.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `ReverseMeanFit`, or with `by` one for each group.

    >>> import pcjax
    >>> data = pcjax.simulate.ReverseDesign(sizes=(400,), means=lambda s: s)(0)
    >>> round(float(fit_reverse_mean(data)(4.0)))
    4
    """
    ready = prepare(REVERSE_MEAN, data, needs_events=False)

    def fit_one(part: PanelData) -> ReverseMeanFit:
        deaths, placed = Deaths.of(part, basis, tail)
        codes = clusters_of(part, cluster)
        codes = padded_clusters(codes, part.visits.padded.n_subjects)
        fit, identified = to_host(_fit(placed, part.visits.padded, deaths, codes))
        if is_concrete(fit):
            deaths.review(deaths.lives.weights, "the subjects")
            ready.warn_if_few(_FEW, part)
            if not identified or fit.identified_until < 0.8 * deaths.end:
                warn(
                    "The curve is not identified everywhere: no death comes after "
                    f"{fit.identified_until:g}, and the basis has {placed.size} functions up to "
                    f"{placed.upper:g}. Read it only before that death, or use fewer knots."
                )
        check_converged(fit.converged, "The reverse mean fit", "Use fewer knots.")
        return nan_if_failed(fit, part.valid)

    return ready.data.by_group(by, fit_one, independent=cluster is None)._noting(ready.notes)
