"""Checking a user's loss of the mean, once it is fitted."""

import jax.numpy as jnp

from pcjax._core.types import Array, PyTree
from pcjax.basis import Curve
from pcjax.data import PanelData
from pcjax.inference import warn_if_loss_rough
from pcjax.mean._means import Mean, call_axes
from pcjax.mean._model import MeanModel


def review_own_loss(
    model: MeanModel,
    data: PanelData,
    curve: Curve,
    params: dict[str, Array],
    cov: Array,
    *,
    coef: Array | None = None,
    covariates: Array | None = None,
    offset: Array | None = None,
) -> None:
    """Warn if it is too rough for `cov`, which is that of any `coef` and then a smooth curve's."""
    axes = [] if coef is None else call_axes(model.loss, data.visits, params)

    def loss(unknowns: PyTree, data: PanelData) -> Array:
        coef, curve = unknowns
        known = 0 if offset is None else offset
        ratio = None if coef is None else jnp.exp(covariates @ coef + known)
        mean = Mean(data.visits, lambda t, _: curve(t), ratio, axes=axes)
        return model.loss(mean, data.visits, **params)

    warn_if_loss_rough(loss, data, (coef, curve), cov)
