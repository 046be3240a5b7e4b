"""Bands for curves that have no usable covariance, by refitting subsamples."""

import functools

import jax
import jax.numpy as jnp

from pcjax._core.arrays import as_key
from pcjax._core.errors import ConvergenceWarning, check_probability, warn
from pcjax._core.failure import nan_unless
from pcjax._core.tree import Array, Tree, is_concrete, namespace, to_host
from pcjax.basis._curves import Curve
from pcjax.data import Visits
from pcjax.inference._bands import subsample_band
from pcjax.inference._resampling import is_unweighted
from pcjax.mean._estimate import Estimate, estimate
from pcjax.mean._model import Model, visited_times


class Refit(Tree):
    """The data behind a fit."""

    model: Model | None
    visits: Visits
    weights: Array
    covariates: Array | None = None

    def fit(self, weights: Array) -> Estimate:
        assert self.model is not None
        return estimate(self.model, self.visits, weights, self.covariates)

    def curve(self, weights: Array) -> tuple[Curve, Array]:
        """The curve and the coefficients, or NaN."""
        fit = self.fit(weights)
        return nan_unless(fit.solution.converged, (fit.curve, fit.coef))

    def is_root_n(self) -> Array:
        """With few distinct times each is estimated like a mean; with many, they pool."""
        times = visited_times(self.visits, self.weights).sum()
        return times <= 2.5 * self.weights.sum() ** (1 / 3)


@functools.partial(jax.jit, static_argnames=("simultaneous", "draws", "unweighted"))
def _band(
    refit: Refit,
    t: Array,
    rows: Array,
    level: float,
    simultaneous: bool,
    draws: int,
    key: Array,
    unweighted: bool | None,
) -> tuple[tuple[Array, Array], Array]:
    def values(weights: Array) -> Array:
        curve, coef = refit.curve(weights)
        return curve(t) if rows is None else jnp.multiply.outer(jnp.exp(rows @ coef), curve(t))

    root_n = refit.is_root_n()
    return subsample_band(
        values, refit.weights, unweighted, root_n, level, simultaneous, draws, key
    )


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
    options = level, simultaneous, draws, as_key(seed), is_unweighted(refit.weights)
    band, failed = to_host(_band(refit, t, rows, *options))
    if is_concrete(failed) and failed:
        warn(
            f"{failed} of {draws} subsamples had no fit and were left out, which narrows the band. "
            "Merge rare levels, or use basis='spline'.",
            ConvergenceWarning,
        )
    return nan_unless(failed <= draws / 10, band)
