"""Fitting a mean function."""

from collections.abc import Mapping
from typing import cast, overload

import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, check_choice
from pcjax._core.failure import require
from pcjax._core.tree import to_host
from pcjax._core.types import Array, PyTree, Scalar
from pcjax._numerics.clusters import Clusters, cluster_df, padded_clusters
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import prepare
from pcjax.basis import ISpline, PowerCurve, SmoothCurve, SplineCurve, starting_curve
from pcjax.data import EventData, GapData, PanelData, Visits, clusters_of, padded_panel
from pcjax.events import EventMean, EventMeans, fit_event_mean
from pcjax.inference import covariance, linearize
from pcjax.losses import gamma_frailty
from pcjax.mean._estimate import solve_mean
from pcjax.mean._knots import with_knots
from pcjax.mean._model import Loss, MeanModel, MeanSolution, mean_model
from pcjax.mean._own_loss import review_own_loss
from pcjax.mean._penalised import fit_penalised, generous
from pcjax.mean._refit import Refit
from pcjax.mean._result import MeanFit, curve_df
from pcjax.results.base import check_converged, nan_if_failed
from pcjax.results.by_label import Results
from pcjax.solvers import Solver

_FEW = 30


# Only exact times have episodes and costs, and they go to `fit_event_mean`.
_MEAN = declare.Declaration(
    name="fit_mean",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.USES,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.USES,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


@kernel()
def _fit(
    model: MeanModel, visits: Visits, weights: Array, cluster: Clusters | None
) -> tuple[MeanSolution, Array | None, Array | None, Array, dict[str, Array] | None]:
    """The fit; its curve's covariance and df; if it converged; and the dispersion's error."""
    smooth, frail = model.basis is not None, model.loss is gamma_frailty
    if not (smooth or frail):
        fit = solve_mean(model, visits, weights)
        return fit, None, None, fit.solution.converged, None

    def coefficients(w: Array) -> tuple[Array, MeanSolution]:
        fit = solve_mean(model, visits, w)
        curve = [cast(SmoothCurve, fit.curve).coef] if smooth else []
        return jnp.hstack(curve + ([fit.params["dispersion"]] if frail else [])), fit

    values, effects, fit = linearize(coefficients, weights, has_aux=True)
    cov, size = covariance(effects, weights, cluster), len(values) - frail
    errors = {"dispersion": standard_errors(cov)[-1]} if frail else None
    if not smooth:
        return fit, None, None, fit.solution.converged, errors
    df = curve_df(fit.curve, effects[:, :size], weights, cluster)
    return fit, cov[:size, :size], df, fit.solution.converged & jnp.isfinite(values).all(), errors


@overload
def fit_mean(
    data: PanelData,
    loss: str | Loss = ...,
    basis: str | ISpline = ...,
    *,
    by: None = ...,
    params: Mapping[str, PyTree] | None = ...,
    solver: Solver = ...,
    penalty: Scalar | str | None = ...,
    cluster: str | None = ...,
) -> MeanFit: ...


@overload
def fit_mean(
    data: PanelData,
    loss: str | Loss = ...,
    basis: str | ISpline = ...,
    *,
    by: str,
    params: Mapping[str, PyTree] | None = ...,
    solver: Solver = ...,
    penalty: Scalar | str | None = ...,
    cluster: str | None = ...,
) -> Results[MeanFit]: ...


@overload
def fit_mean(
    data: EventData | GapData,
    *,
    by: None = ...,
    cluster: str | None = ...,
    cost: bool = ...,
    clock: str = ...,
) -> EventMean: ...


@overload
def fit_mean(
    data: EventData | GapData,
    *,
    by: str,
    cluster: str | None = ...,
    cost: bool = ...,
    clock: str = ...,
) -> EventMeans: ...


def fit_mean(
    data: PanelData | EventData | GapData,
    loss: str | Loss = "likelihood",
    basis: str | ISpline = "step",
    *,
    by: str | None = None,
    params: Mapping[str, PyTree] | None = None,
    solver: Solver = "newton",
    penalty: Scalar | str | None = None,
    cluster: str | None = None,
    cost: bool = False,
    clock: str = "watched",
) -> MeanFit | Results[MeanFit] | EventMean | EventMeans:
    r"""Estimate the mean function E N(t) by minimising $\sum_i w_i \text{loss}_i$.

    Wellner and Zhang (2000) for step functions; Lu, Zhang and Huang (2007) for splines. Exact event
    times need no loss or basis: see `events.fit_event_mean`, which this then calls.

    Args:
        data: Panel, event or gap data.
        loss: "likelihood", "pseudo", "least_squares", "generalised_least_squares",
            "gamma_frailty", or a function `loss(mean, visits, **params)`.
        basis: "step", "spline", an `ISpline`, "linear" for c t, or "power" for $c t^k$.
        by: A column, to fit each of its groups.
        params: Starting values for the loss's own parameters, by name.
        solver: As in `pcjax.solvers.minimize`.
        penalty: For a spline, a multiple of the integral of the squared second derivative of its
            rate to add to the loss, or "auto" to choose it by approximate cross-validation.
        cluster: The column of clusters, if subjects within one are not independent.
        cost: For events that were read with costs, whether to estimate the mean cumulative cost.
        clock: For exact times: "watched" gives the mean per subject, whatever the episodes, and
            "at_risk" the cumulative rate among those at risk, who are alive and not in one.

    Returns:
        A `MeanFit`, or with `by` a mapping from group to `MeanFit`.

    >>> import pcjax
    >>> fit = fit_mean(pcjax.datasets.bladder())
    >>> round(float(fit(24)), 4), round(fit.loglik, 4)
    (4.0791, -603.2342)
    """
    if isinstance(data, EventData | GapData):
        if (loss, basis, params, solver, penalty) != ("likelihood", "step", None, "newton", None):
            raise ValueError(
                "Exact event times have one estimate of the mean, so only by= and cluster= apply. "
                "For a smooth curve, count them on a fine grid with at_visits."
            )
        return fit_event_mean(data, by=by, cluster=cluster, cost=cost, clock=clock)
    if cost:
        raise DataError("Costs belong to exact events. Read them with read_events and cost=.")
    check_choice("clock", clock, ("watched", "at_risk"))  # at visits they are the same
    ready = prepare(_MEAN, data, needs_events=False)
    data = cast(PanelData, ready.data)
    chosen = mean_model(data, loss, basis, params, solver)

    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("auto", "cv"))
    if penalty is not None and not isinstance(chosen.basis, ISpline):
        raise ValueError("A penalty applies to splines. Add basis='spline'.")
    weight = None if penalty is None or isinstance(penalty, str) else 1.0 * penalty
    valid = require(weight is None or weight >= 0, "penalty must not be negative.", ValueError)

    def fit_one(part: PanelData) -> MeanFit:
        visits, extra = chosen.view(part.visits), {}
        weights, codes = visits.pad(part.weights), clusters_of(part, cluster)
        codes = padded_clusters(codes, visits.n_subjects)
        if not isinstance(chosen.basis, PowerCurve):
            part.visits.warn_if_unobserved(part.weights)
        if penalty is not None and isinstance(chosen.basis, ISpline):
            part.require_events()
            model = chosen
            start = cast(SplineCurve, starting_curve(part, generous(chosen.basis, part)))
            padded, named = (
                padded_panel(part, {"clusters": codes.codes} if codes else {}),
                cluster and "clusters",
            )
            fit, cov, extra["penalty"] = to_host(fit_penalised(model, padded, start, weight, named))
            converged, df, errors = fit.solution.converged, cluster_df(weights, codes), None
        else:
            model = with_knots(chosen, part)
            found: PyTree = to_host(_fit(model, visits, weights, codes))
            fit, cov, df, converged, errors = found
        if isinstance(fit.curve, PowerCurve):
            extra = {"scale": fit.curve.scale, "shape": fit.curve.shape}
        check_converged(converged, "The mean function", fit.why_not())
        if cov is not None:
            ready.warn_if_few(_FEW, part)
            if not model.is_builtin:
                review_own_loss(model, part, fit.curve, fit.params, cov)
        result = MeanFit(
            loss=model.loss_name,
            basis=model.basis_name,
            curve=fit.trimmed(part.visits),
            cov=cov,
            error_df=df,
            loglik=-fit.solution.value,
            params=extra | fit.params,
            params_stderr=errors,
            converged=converged,
            residual=fit.solution.residual,
            iterations=fit.solution.iterations,
            last_visit=(part.visits.last * (part.weights > 0)).max(),
            refit=Refit(model=model, visits=visits, weights=weights, cluster=codes),
            data=part,
        )
        return nan_if_failed(result.of_data(part), valid)

    return data.by_group(by, fit_one, independent=cluster is None)._noting(ready.notes)
