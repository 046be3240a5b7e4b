"""Completing a spline basis from the data."""

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax.basis import ISpline, place_knots
from pcjax.data import PanelData, Visits
from pcjax.inference import Scaling
from pcjax.mean._estimate import solve_mean
from pcjax.mean._means import Mean, call_axes
from pcjax.mean._model import MeanModel, loss_by_subject

_FOLDS = 5
_CANDIDATES = (0, 1, 2, 3, 5, 8, 12)


@kernel()
def _held_out_losses(
    model: MeanModel, visits: Visits, weights: Array, covariates: Array, fold: Array
) -> Array:
    covariates = Scaling.of(covariates, weights)(covariates, weights)
    axes = [] if model.is_builtin else call_axes(model.loss, visits, model.params)

    def held_out(k: Array) -> Array:
        fit = solve_mean(model, visits, weights * (fold != k), covariates)
        ratio = jnp.exp(covariates @ fit.coef) if len(fit.coef) else None
        mean = Mean(visits, lambda t, _: fit.curve(t), ratio, axes=axes)
        each = jnp.where((fold == k) & (weights > 0), loss_by_subject(model, mean, fit.params), 0)
        return jnp.where(fit.solution.converged, weights @ each, jnp.inf)

    return jax.lax.map(held_out, jnp.arange(_FOLDS)).sum()


def with_knots(model: MeanModel, data: PanelData, covariates: Array | None = None) -> MeanModel:
    """The model with its knots placed. Their number is cross-validated by subject on request.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> with_knots(pcjax.mean.mean_model(data, "pseudo", "spline", None, "newton"), data).basis.size
    6
    """
    basis = model.basis
    if not isinstance(basis, ISpline):
        return model
    if basis.n_knots != "cv":
        return model._replace(basis=place_knots(basis, data))
    if not is_concrete(data, covariates):
        raise ValueError(
            "n_knots='cv' changes array shapes, so it cannot be traced. Give a number."
        )
    covariates = np.zeros((data.n_subjects, 0)) if covariates is None else covariates
    # Dealing subjects out by their own records makes the folds independent of ids and row order.
    visits = data.visits
    times = np.bincount(visits.subject, visits.slot * visits.mask, data.n_subjects)
    rank = np.argsort(
        np.lexsort((times, visits.last_slot, data.events_by_subject(), data.weights > 0))
    )
    seen = model.view(visits)
    inputs: tuple = seen, *map(seen.pad, (data.weights, covariates, rank % _FOLDS))
    models = [
        model._replace(basis=place_knots(basis._replace(n_knots=count), data))
        for count in _CANDIDATES
        if count == 0 or count + basis.degree < len(visits.distinct_times) - 1
    ]
    scores = np.array([_held_out_losses(candidate, *inputs) for candidate in models])
    if not np.isfinite(scores).any():
        raise DataError("No number of knots gave a finite held-out loss. Give n_knots a number.")
    return models[int(np.nanargmin(scores))]
