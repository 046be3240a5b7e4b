"""Bands for curves that have no usable covariance, by refitting subsamples."""

import functools

import jax
import jax.numpy as jnp

from pcjax._core.arrays import as_key
from pcjax._core.errors import check_probability
from pcjax._core.tree import Array, Tree, namespace, to_host
from pcjax.basis._curves import Curve
from pcjax.data import Visits
from pcjax.inference._bands import subsample_band
from pcjax.mean._estimate import estimate
from pcjax.mean._model import Model, visited_times


class Refit(Tree):
    """The data behind a fit."""

    model: Model | None
    visits: Visits
    weights: Array
    covariates: Array | None = None

    def curve(self, weights: Array) -> tuple[Curve, Array]:
        assert self.model is not None
        fit = estimate(self.model, self.visits, weights, self.covariates)
        return fit.curve, fit.coef

    def is_root_n(self) -> Array:
        """With few distinct times each is estimated like a mean; with many, they pool."""
        times = visited_times(self.visits, self.weights).sum()
        return times <= 2.5 * (self.weights > 0).sum() ** (1 / 3)


@functools.partial(jax.jit, static_argnames=("simultaneous", "draws"))
def _band(
    refit: Refit, t: Array, rows: Array, level: float, simultaneous: bool, draws: int, key: Array
) -> tuple[Array, Array]:
    def values(weights: Array) -> Array:
        curve, coef = refit.curve(weights)
        return curve(t) if rows is None else jnp.multiply.outer(jnp.exp(rows @ coef), curve(t))

    return subsample_band(values, refit.weights, refit.is_root_n(), level, simultaneous, draws, key)


def refit_band(
    refit: Refit | None,
    t: Array,
    rows: Array,
    level: float,
    simultaneous: bool,
    draws: int,
    seed: Array,
) -> tuple[Array, Array]:
    check_probability("level", level)
    if refit is None:
        raise ValueError(
            "This band refits the data, which a saved fit, or one returned from jit or vmap, does "
            "not keep. Call band() right after fitting, or fit with basis='spline'."
        )
    t = namespace(t).asarray(t, float)
    return to_host(_band(refit, t, rows, level, simultaneous, draws, as_key(seed)))
