"""Bands for curves that have no usable covariance, by refitting subsamples."""

import jax.numpy as jnp
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.errors import ConvergenceWarning, check_probability, warn
from pcjax._core.failure import nan_unless
from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, is_concrete, namespace, to_host
from pcjax._core.types import Array, ArrayLike, Flag, Seed
from pcjax._numerics.arrays import as_key
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.draws import is_unweighted
from pcjax.basis import Curve, LinearCurve
from pcjax.data import Visits
from pcjax.inference import subsample_band
from pcjax.mean._estimate import solve_mean
from pcjax.mean._model import MeanModel, MeanSolution


class Refit(Tree):
    """The data behind a fit, kept to refit samples of them."""

    model: MeanModel | None
    visits: Visits
    weights: Array
    covariates: Array | None = None
    offset: Array | None = None
    cluster: Clusters | None = None

    def fit(self, weights: Array) -> MeanSolution:
        """The fit with these weights."""
        assert self.model is not None
        return solve_mean(self.model, self.visits, weights, self.covariates)

    def curve(self, weights: Array) -> tuple[Curve, Array]:
        """The curve and the coefficients, or NaN."""
        fit = self.fit(weights)
        return nan_unless(fit.solution.converged, (fit.curve, fit.coef))

    def is_root_n(self) -> Flag:
        """With few distinct times each is estimated like a mean; with many, they pool."""
        times = self.visits.visited(self.weights).sum()
        return times <= 2.5 * self.weights.sum() ** (1 / 3)

    @staticmethod
    def band(
        refit: "Refit | None",
        t: ArrayLike,
        rows: Array | None,
        level: float,
        simultaneous: bool,
        draws: int,
        seed: Seed,
    ) -> tuple[Array, Array]:
        """(lower, upper) at t by subsampling, for each of the covariates' `rows` if given."""
        check_probability("level", level)
        if refit is None:
            raise ValueError(
                "This band refits the data, which a saved fit, or one returned from jit or vmap, "
                "does not keep. Call band() right after fitting, or fit with basis='spline'."
            )
        if refit.model is not None:
            refit.model.known_loss.require_unchanged()
        t = namespace(t).asarray(t, float)
        options = level, simultaneous, draws, as_key(seed), is_unweighted(refit.weights)
        band, failed = to_host(_band(refit, t, rows, *options))
        if is_concrete(failed) and failed:
            warn(
                f"{failed} of {draws} subsamples had no fit and were left out, which narrows the "
                "band. Merge rare levels, or use basis='spline'.",
                ConvergenceWarning,
            )
        return nan_unless(failed <= draws / 10, band)


@kernel("simultaneous", "draws", "unweighted", refits="draws")
def _band(
    refit: Refit,
    t: Array,
    rows: Array | None,
    level: float,
    simultaneous: bool,
    draws: int,
    key: Array,
    unweighted: bool | None,
) -> tuple[tuple[Array, Array], Array]:
    grid, seen = jnp.asarray(refit.visits.distinct_times), refit.visits.visited(refit.weights)
    # Between visits the data only bracket a step function, which the next visit bounds above.
    coming = lax.cummin(jnp.where(seen, grid, jnp.inf), reverse=True)
    later = jnp.append(coming, jnp.inf)[jnp.searchsorted(grid, t * (1 - TIE))]
    later = jnp.where((t > 0) & (later < jnp.inf), later, t)

    def values(weights: Array) -> Array:
        curve, coef = refit.curve(weights)
        both = curve(jnp.stack([t, t if isinstance(curve, LinearCurve) else later], -1))
        return both if rows is None else jnp.multiply.outer(jnp.exp(rows @ coef), both)

    options = unweighted, refit.is_root_n(), level, simultaneous, draws, key, refit.cluster
    (lower, upper), failed = subsample_band(values, refit.weights, *options)
    return (lower[..., 0], upper[..., 1]), failed
