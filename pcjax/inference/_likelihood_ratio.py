"""The test of a model against a smaller one within it, by the fall of their loss."""

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.failure import require
from pcjax._core.tree import namespace, to_host
from pcjax._core.types import Array, Flag
from pcjax._numerics.arrays import divide
from pcjax._numerics.distributions import hotelling_sf
from pcjax.inference._errors import Errors
from pcjax.inference._kept import Kept, kept_errors
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import nan_if_failed
from pcjax.results.hypothesis import HypothesisTest

_ROUNDING = 1e-11  # of a loss, as the solver takes it
_NO_DIFFERENCE = 1e-6  # in the statistic
_NULL = 1e-10  # an eigenvalue of a matrix of unit scale


def _power(matrix: Array, power: float) -> Array:
    """Of a semidefinite matrix of unit scale, within the space that it spans."""
    values, axes = jnp.linalg.eigh(matrix)
    return (axes * jnp.where(values > _NULL, jnp.abs(values) ** power, 0)) @ axes.T


def _of_length_one(scores: Array, weights: Array, is_free: Array) -> tuple[Array, Array]:
    """The scores, weighted so that their products are sums over subjects; and their lengths."""
    scores = jnp.where((weights[:, None] > 0) & is_free, scores, 0) * jnp.sqrt(weights)[:, None]
    lengths = jnp.linalg.norm(scores, axis=0)
    return divide(scores, lengths), lengths


@kernel()
def _tested_by_scores(
    scores: Array, is_free: Array, smaller: Array, is_free_there: Array, weights: Array
) -> Array:
    """Rows of the combinations of unknowns that the smaller model lacks.

    Under the null its subjects' scores are combinations of the larger model's, however the two are
    written. So what is tested is the part of the larger model's scores that they do not explain.
    """
    own, lengths = _of_length_one(scores, weights, is_free)
    square = own.T @ own
    overlap = _power(square, -0.5) @ own.T @ _of_length_one(smaller, weights, is_free_there)[0]
    unexplained = _power(_power(square, 0) - _power(overlap @ overlap.T, 0), 0)
    return unexplained @ _power(square, 0.5) * lengths


@kernel()
def _design_effects(tested: Array, bread: Array, cov: Array) -> tuple[Array, Array]:
    """The statistic is a sum of chi-squares times the eigenvalues of sandwich over model variance.

    Returns their mean, and their mean square over its square (Rao and Scott 1984).
    """
    by_model, robust = (tested @ matrix @ tested.T for matrix in (bread, cov))
    scale = divide(1.0, jnp.sqrt(jnp.abs(jnp.diagonal(by_model))))
    by_model, robust = (matrix * scale * scale[:, None] for matrix in (by_model, robust))
    ratio, rank = _power(by_model, -1) @ robust, jnp.trace(_power(by_model, 0))
    return jnp.trace(ratio) / rank, rank * jnp.trace(ratio @ ratio) / jnp.trace(ratio) ** 2


def _tested(kept: Kept, errors: Errors, smaller: Kept, smaller_errors: Errors) -> Array:
    """Exactly, if the smaller model is this one with more held by equal bounds."""
    if Unknowns(kept.model.start).names == Unknowns(smaller.model.start).names:
        held = kept.is_free & ~smaller.is_free
        return namespace(held).diag(1.0 * held)
    return _tested_by_scores(
        errors.scores, kept.is_free, smaller_errors.scores, smaller.is_free, kept.model.data.weights
    )


def adjustment(kept: Kept | None, smaller: Kept | None) -> tuple[Array, tuple[Array, Array]]:
    """For a loss that is no likelihood: the test's degrees of freedom and its `_design_effects`."""
    what = "a test that the sandwich adjusts"
    (kept, errors), (smaller, smaller_errors) = kept_errors(kept, what), kept_errors(smaller, what)
    if "moments" in (kept.model.form, smaller.model.form):
        raise ValueError(
            "Two fits of equations weight them differently. Use coefficients.wald_test."
        )
    tested = _tested(kept, errors, smaller, smaller_errors)
    effects = to_host(_design_effects(tested, errors.bread, errors.cov))
    return kept.is_free.sum() - smaller.is_free.sum(), effects


def are_of_same_data(kept: Kept | None, smaller: Kept | None) -> Flag:
    """As far as the two have kept them."""
    if kept is None or smaller is None:
        return True
    first, second = kept.model.data, smaller.model.data
    if first.n_subjects != second.n_subjects:
        return False
    xp = namespace(first, second)
    is_same = xp.all(first.weights == second.weights)
    if hasattr(first, "events_by_subject") and hasattr(second, "events_by_subject"):
        is_same &= xp.allclose(first.events_by_subject(), second.events_by_subject())
    return is_same


def ratio_test(
    losses: tuple[Array, Array],
    df: Array,
    design_effects: tuple[Array, Array] | None,
    error_df: Array | None,
    boundary: bool,
    converged: Flag,
) -> HypothesisTest:
    """From the larger model's loss and the smaller's."""
    xp, (mean, unevenness) = namespace(losses, df, design_effects), design_effects or (1.0, 1.0)
    valid = require(
        df > 0,
        "The other fit must have fewer free parameters than this one. Call the test on the larger.",
        ValueError,
    )
    fall = losses[1] - losses[0]
    with np.errstate(all="ignore"):
        statistic = xp.divide(2 * fall, mean)
        is_nil = (xp.abs(fall) <= _ROUNDING * xp.abs(losses[0])) | (
            xp.abs(statistic) <= _NO_DIFFERENCE
        )
    valid &= require(
        is_nil | ~xp.less(fall, 0) | xp.logical_not(converged),
        "The smaller model has the lower loss. So it is not within the larger, or their losses "
        "differ by a constant, or the larger fit is a local minimum, for which try starts=.",
        ValueError,
    )
    statistic = xp.where(is_nil, 0.0, statistic)

    def tail(terms: Array) -> Array:
        """With Satterthwaite's degrees of freedom, if the design effects differ."""
        size = xp.maximum(terms, 1) / unevenness
        return xp.where(terms > 0, hotelling_sf(statistic / unevenness, size, error_df), 0)

    pvalue = (tail(df - 1) + tail(df)) / 2 if boundary else tail(df)
    kinds = (
        ["likelihood ratio"] + ["adjusted"] * bool(design_effects) + ["on a boundary"] * boundary
    )
    test = HypothesisTest(
        method=", ".join(kinds),
        statistic=statistic,
        df=df,
        pvalue=xp.where(is_nil, 1.0, pvalue),
        converged=converged,
    )
    return nan_if_failed(to_host(test), valid)
