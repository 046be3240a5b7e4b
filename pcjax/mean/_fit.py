"""Fitting a mean function."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from pcjax._core.errors import DataError
from pcjax._core.result import Results, check_converged, settled
from pcjax._core.tree import Array, is_concrete, to_host
from pcjax.basis import ISpline
from pcjax.data import PanelData, Visits
from pcjax.data._panel import check_panel
from pcjax.inference import covariance, linearize
from pcjax.mean._estimate import Estimate, estimate, trimmed, why_not
from pcjax.mean._knots import with_knots
from pcjax.mean._model import Model, make_model, visited_times
from pcjax.mean._refit import Refit
from pcjax.mean._result import MeanFit


@jax.jit
def _fit(model: Model, visits: Visits, weights: Array) -> tuple[Estimate, Array, Array]:
    if model.basis is None:
        fit = estimate(model, visits, weights)
        return fit, None, fit.solution.converged

    def coefficients(w: Array) -> tuple[Array, Estimate]:
        fit: Any = estimate(model, visits, w)
        return fit.curve.coef, fit

    _, effects, fit = linearize(coefficients, weights, has_aux=True)
    return (
        fit,
        covariance(effects, weights),
        fit.solution.converged & jnp.isfinite(fit.curve.coef).all(),
    )


def by_group(data: PanelData, by: str | None, fit: Callable[[PanelData], Any]) -> Any:
    """`fit` on the pooled data, or on each group with the others' weights set to 0."""
    check_panel(data)
    if by is None:
        return fit(data)
    groups = data._groups(by)
    parts = data._split(groups)
    if is_concrete(data):
        for label, part in zip(groups.labels, parts):
            if not visited_times(part.visits, part.weights).any():
                raise DataError(f"Group {label!r} of {by!r} has no visits. Leave it out.")
    return Results(name=by, labels=groups.labels, members=tuple(map(fit, parts)))


def fit_mean(
    data: PanelData,
    loss: str | Callable = "likelihood",
    basis: str | ISpline = "step",
    *,
    by: str | None = None,
    params: Mapping[str, Any] | None = None,
    solver: Any = "newton",
) -> Any:
    """Estimate the mean function E N(t) by minimising sum_i w_i loss_i.

    Wellner and Zhang (2000) for step functions; Lu, Zhang and Huang (2007) for splines.

    Args:
        data: Panel data.
        loss: "likelihood", "pseudo", "least_squares", "generalised_least_squares",
            "gamma_frailty", or a function `loss(mean, visits, **params)`.
        basis: "step", "spline" or an `ISpline`.
        by: A column, to fit each of its groups.
        params: Starting values for the loss's own parameters, by name.
        solver: As in `pcjax.solvers.minimize`.

    Returns:
        A `MeanFit`, or with `by` a mapping from group to `MeanFit`.

    >>> import pcjax
    >>> fit = fit_mean(pcjax.datasets.bladder())
    >>> round(float(fit(24)), 4), round(fit.loglik, 4)
    (4.0791, -603.2342)
    """
    check_panel(data)
    chosen = make_model(data, loss, basis, params, solver)

    def fit_one(part: PanelData) -> MeanFit:
        model = with_knots(chosen, part)
        visits = model.view(part.visits)
        weights = visits._pad(part.weights)
        fit, cov, converged = to_host(_fit(model, visits, weights))
        check_converged(converged, "The mean function", why_not(fit.solution))
        result = MeanFit(
            loss=model.loss_name,
            basis="step" if model.basis is None else "spline",
            curve=trimmed(fit.curve, part.visits),
            cov=cov,
            loglik=-fit.solution.value,
            params=fit.params,
            converged=converged,
            residual=fit.solution.residual,
            iterations=fit.solution.iterations,
            last_visit=(part.visits.last * (part.weights > 0)).max(),
            _refit=Refit(model=model, visits=visits, weights=weights),
        )
        return settled(result)

    return by_group(data, by, fit_one)
