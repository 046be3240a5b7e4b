"""Fitting a parametric process to exact times or panel counts."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import check_choice, errors_called, warn
from pcjax._core.failure import require
from pcjax._core.limits import warn_if_few
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import pad
from pcjax._numerics.clusters import Clusters, cluster_df, padded_clusters
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import prepare
from pcjax.basis import ISpline, place_knots
from pcjax.data import EventData, GapData, PanelData, last_known, life_of, time_off_risk_per_event
from pcjax.inference import check_bounded
from pcjax.processes._forecasting import PROCESS, Kept
from pcjax.processes._history import History, Spells
from pcjax.processes._model import Findings, Model, findings
from pcjax.processes._result import ProcessFit
from pcjax.processes._shapes import SHAPES, Baseline
from pcjax.results.base import check_converged

_FEWEST_FOR_SANDWICH = 10
_FEW = 50  # units
_MUCH_DISPERSION = 0.3  # the frailty's variance, above which few units give narrow intervals
_CLEAR_EXCESS = 2.33  # one-sided, at 1%


def _history(data: PanelData | EventData, covariates: Array, cluster: Clusters | None) -> History:
    rows, exact = data.rows.padded, isinstance(data, EventData)
    cost = data.cost if isinstance(data, EventData) else None
    return History(
        rows=Spells(
            subject=rows.subject,
            start=rows.start * rows.mask,
            stop=rows.time * rows.mask,
            count=rows.count * rows.mask,
        ),
        age=rows.last,
        now=rows.pad(last_known(data)),
        off_risk=time_off_risk_per_event(data),
        events=rows.pad(data.events_by_subject()),
        weights=rows.pad(data.weights),
        covariates=rows.pad(covariates),
        cluster=padded_clusters(cluster, rows.n_subjects),
        cost=None if cost is None else pad(cost, len(rows.time)),
        exact=exact,
        whole=rows.whole,
    )


@kernel()
def _fit(model: Model, alive: Array, centre: Array, spread: Array) -> tuple[Findings, Array, Array]:
    """Also the estimates and their covariance, in the data's own units."""
    found = findings(model, alive)

    def reported(params: Array) -> Array:
        own, coef, dispersion = model.parts(params)
        own = model.baseline.on_own_clock(own, -(coef / spread) @ centre)
        return jnp.concatenate([own, coef / spread, jnp.full(int(model.frailty), dispersion)])

    slopes = jax.jacfwd(reported)(found.fitted.params)
    return found, reported(found.fitted.params), slopes @ found.fitted.cov @ slopes.T


def _review(found: Findings, model: Model) -> None:
    remedy = "The data may have too few distinct times or events for this shape. Try a simpler one."
    check_converged(found.fitted.converged, "The process model", remedy)
    if found.overdispersion > _CLEAR_EXCESS and not model.frailty and not model.robust:
        warn(
            "The subjects differ more than a Poisson process allows, so the errors and forecasts "
            "are too narrow. Add frailty=True."
        )
    if model.frailty and found.fitted.params[-1] > _MUCH_DISPERSION:
        warn_if_few(model.history.weights.sum(), _FEW)


def _log_mean_exp(x: Array, weights: Array) -> Array:
    """About the mean, as a covariate such as a calendar year would overflow the exponential."""
    xp, centre = namespace(x, weights), weights @ x / weights.sum()
    return centre + xp.log(weights @ xp.exp(xp.where(weights > 0, x - centre, 0)) / weights.sum())


def _pivot_df(model: Model) -> Array | None:
    """For one system, 2 n shape / its estimate is chi-square on these degrees of freedom."""
    history, rows = model.history, model.history.rows
    plain = history.exact and history.whole and not (model.frailty or history.covariates.size)
    if not plain or model.baseline.shape != "power":
        return None
    ends_in_failure = (rows.count * (rows.stop == model.baseline.oldest)).max() > 0
    return 2 * (history.weights @ history.events - ends_in_failure) * (history.weights.sum() == 1)


def fit_process(
    data: PanelData | EventData | GapData,
    formula: str | Sequence[str] | None = None,
    shape: str | ISpline = "power",
    frailty: bool = False,
    *,
    se: str = "model",
    cluster: str | None = None,
) -> ProcessFit:
    r"""Fit the mean $u e^{b'z} M(t)$ by maximum likelihood (Crow 1974; Lawless 1987).

    Given its frailty u, a subject's events are a Poisson process. Late entry and holes are allowed
    for, and deaths end observation.

    Args:
        data: Event, gap or panel data, of one system or many.
        formula: Covariates that do not change, as in `fit_proportional_means`.
        shape: "power", for M = scale $t^{shape}$, the Crow-AMSAA model; "constant"; "loglinear",
            for the rate scale $e^{slope \cdot t}$; "spline", or an `ISpline`.
        frailty: Whether u is gamma, with mean 1 and a variance, the dispersion, that is fitted.
            Otherwise it is 1.
        se: "model", from the observed information; or "robust" (or "sandwich"), which needs many
            subjects.
        cluster: The column of clusters, if subjects within one are not independent. The errors
            are then robust.

    Returns:
        A `ProcessFit`.

    >>> import pcjax
    >>> fit = fit_process(pcjax.datasets.infections(), "treatment", frailty=True)
    >>> fit.names
    ('log_scale', 'log_shape', 'treatment[T.interferon]', 'dispersion')
    """
    spline = shape if isinstance(shape, ISpline) else ISpline() if shape == "spline" else None
    name = "spline" if spline is not None else str(shape)
    check_choice("shape", name, SHAPES)
    se = errors_called(se, ("model", "robust"))
    ready = prepare(PROCESS, data, formula=formula or None, cluster=cluster)
    data, weights, clusters = cast(PanelData | EventData, ready.data), ready.weights, ready.clusters
    robust = se == "robust" or clusters is not None
    valid = require(
        data.frequencies @ data.observed
        >= (_FEWEST_FOR_SANDWICH if robust else 2 if frailty else 1),
        "Robust errors and a frailty come from how subjects differ, and these are too few. Leave "
        "out se=, cluster= and frailty=.",
    )
    (centre, spread), scaled = ready.scaled()
    oldest = (data.rows.last * (weights > 0)).max()
    if spline is not None:
        spline = place_knots(spline, data)
    history = _history(data, scaled, clusters)
    model = Model(
        baseline=Baseline(shape=name, oldest=oldest, spline=spline),
        history=history,
        frailty=bool(frailty),
        robust=robust,
    )
    alive = pad(1.0 - life_of(data).dead, history.size)
    found, coef, cov = to_host(_fit(model, alive, centre, spread))
    terms, size = ready.names, len(model.baseline.names)
    check_bounded(found.infinite, terms)
    if is_concrete(found):
        _review(found, model)
    result = ProcessFit(
        names=(*model.baseline.names, *terms, *["dispersion"] * model.frailty),
        coef=coef,
        stderr=standard_errors(cov),
        cov=cov,
        converged=found.fitted.converged & ~found.infinite.any(),
        error_df=cluster_df(weights, clusters),
        se="robust" if robust else "model",
        loglik=found.loglik,
        events=data.weights @ data.events_by_subject(),
        _baseline=model.baseline,
        _design=ready.columns,
        _log_average=_log_mean_exp(ready.matrix @ coef[size:][: len(terms)], weights),
        _at_centre=(found.fitted.params[:size], centre @ coef[size:][: len(terms)]),
        _log_rate=found.log_rate,
        _pivot_df=_pivot_df(model),
        _kept=Kept(data=data, model=model, params=found.fitted.params, cov=found.fitted.cov),
    )
    return ready.finish(result, valid)
