"""Keeping what is not there from spoiling a fit: rows of padding, and subjects of weight 0.

Their values are masked, but 0 times an infinite slope is NaN, so they need harmless numbers too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import like_rows
from pcjax._numerics.batching import if_needed
from pcjax.data import GapData, Subjects
from pcjax.inference._independence import with_covariates_changed
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns


def has_padded_gaps(data: Subjects) -> bool:
    return isinstance(data, GapData) and not (is_concrete(data) and data.mask.all())


def _padded_with(model: OwnModel, multiple: Array) -> OwnModel:
    """The rows of padding get gaps of this multiple of the mean length."""
    data = model.data
    assert isinstance(data, GapData)
    gap = multiple * lax.stop_gradient((data.gap * data.mask).sum() / data.mask.sum())
    return model._replace(data=data._replace(gap=jnp.where(data.mask, data.gap, gap)))


def _reads_padding(model: OwnModel, points: Array) -> Array:
    """Whether the gaps of padding change the sums at any of these points."""
    model, points = lax.stop_gradient((model, points))

    def sums(case: tuple[Array, Array]) -> Array:
        return model.sums(_padded_with(model, case[1]).values(case[0]))

    cases = jnp.tile(points, (2, 1)), np.repeat([1.0, 2.0], len(points))
    first, second = jnp.split(lax.map(sums, cases), 2)
    return ((first != second) & ~jnp.isnan(first + second)).any()


@kernel()
def with_harmless_padding(model: OwnModel) -> OwnModel:
    """Gaps of 0, whose logarithm is infinite, become gaps of the mean length.

    They stay 0 if the function adds them up with no mask. A start of 0 may hide that, so a point
    near it is tried too, and `spoiled_by_padding` has the last word.
    """
    x = Unknowns(model.start).vector()
    near = jnp.clip(1.01 * x + np.linspace(0.01, 0.02, len(x)), model.lower, model.upper)
    return _padded_with(model, 1.0 * ~_reads_padding(model, jnp.stack([x, near])))


@kernel()
def spoiled_by_padding(model: OwnModel, x: Array) -> Array:
    """Whether the gaps that padding was given have entered the estimates x."""
    data = model.data
    assert isinstance(data, GapData)
    return (~data.mask & (data.gap > 0)).any() & _reads_padding(model, x[None])


@kernel()
def with_harmless_absentees(model: OwnModel) -> OwnModel:
    """A subject of weight 0 whose value or slope is not finite gets another's covariates."""
    fixed = lax.stop_gradient(model)
    weights, x = fixed.data.weights, Unknowns(fixed.start).vector()
    x = jnp.clip(x, fixed.lower, fixed.upper)

    def parts(x: Array) -> Array:
        if model.form == "objective":
            return jax.grad(lambda w: fixed.weighted(w).values(x)[0, 0])(weights)
        return fixed.values(x).sum(1)

    def is_not_finite() -> Array:
        if model.is_reverse_only:
            return ~jnp.isfinite(parts(x))
        return ~jnp.isfinite(jnp.add(*jax.jvp(parts, (x,), (jnp.ones_like(x),))))

    absent, present = weights == 0, jnp.argmax(weights)
    harmful = absent & if_needed(absent.any(), is_not_finite, absent)
    return with_covariates_changed(
        model, lambda values: jnp.where(like_rows(harmful, values), values[present], values)
    )
