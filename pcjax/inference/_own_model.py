"""A user's function of parameters and data, in any of the forms that `estimate` takes."""

import math
from typing import Literal, Self

import jax
import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import Lifted
from pcjax._core.jax_internals import reads_input
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, PyTree
from pcjax.data import GapData, Subjects
from pcjax.inference._unknowns import Unknowns

# Moments are equations that outnumber the parameters.
Form = Literal["loss", "objective", "equations", "moments"]


class OwnModel(Tree):
    """`terms(params, data)` is the user's function, and `weighting` the matrix for its moments."""

    data: Subjects
    start: PyTree
    lower: Array
    upper: Array
    terms: Lifted
    penalty: Lifted | None
    cluster: Array | None
    form: Form = static()
    weighting: Array | None = None
    l1: Array | None = None  # for each unknown

    def values(self, params: PyTree, weights: Array) -> Array:
        """(subjects, columns), or for an objective (1, 1). The function may use the weights."""
        leaves = jax.tree.leaves(
            self.terms(params, self.data._replace(weights=weights), solving=True)
        )
        size = 1 if self.form == "objective" else len(weights)
        return jnp.hstack([leaf.reshape(size, -1) for leaf in leaves])

    def rows(self, params: PyTree, weights: Array) -> Array:
        """(subjects, columns): each one's part. In an objective, that is its weight's effect."""
        if self.form == "objective":
            rows = jax.grad(lambda w: self.values(params, w)[0, 0])(weights)[:, None]
        else:
            rows = self.values(params, weights)
        return jnp.where(weights[:, None] == 0, 0, rows)

    def sums(self, params: PyTree, weights: Array) -> Array:
        if self.form == "objective":
            return self.values(params, weights)[0]
        return weights @ self.rows(params, weights)

    def total(self, params: PyTree, weights: Array) -> Array:
        """What is minimised, or for equations what is brought to 0."""
        sums = self.sums(params, weights)
        if self.form == "equations":
            return sums
        if self.weighting is not None:
            return sums @ self.weighting @ sums
        total = sums[0] if self.penalty is None else sums[0] + self.penalty(params)
        if self.l1 is None:
            return total
        return total + self.l1 @ jnp.abs(Unknowns(self.start).vector(params))

    def checked(self) -> Self:
        """Refuse results of the wrong shape. Equations that outnumber the unknowns are moments."""
        n, unknowns = self.data.n_subjects, len(self.lower)
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.terms.trace.shapes)]
        columns = sum(map(math.prod, shapes)) // n
        if self.form == "loss" and shapes != [(n,)]:
            raise ValueError(
                f"A loss must return one value per subject, shape ({n},), not {shapes}. Wrap "
                "per-visit terms in data.visits.per_subject(...), or for one number use objective=."
            )
        if self.form == "objective" and shapes != [()]:
            raise ValueError(
                f"objective must return one number, not shape {shapes}. Sum its terms."
            )
        if self.form == "objective" and not reads_input(
            lambda weights: self.values(self.start, weights), self.data.weights
        ):
            raise ValueError(
                "objective must weight every sum over subjects by data.weights, which is how its "
                "errors are found. This one does not use them."
            )
        if self.form == "equations" and (any(s[:1] != (n,) for s in shapes) or columns < unknowns):
            raise ValueError(
                f"equations must return a row per subject and a column per parameter, shape "
                f"({n}, {unknowns}), or more columns than that; not {shapes}."
            )
        if self.penalty is not None and getattr(self.penalty.trace.shapes, "shape", None) != ():
            raise ValueError("penalty must return one number. Sum its terms.")
        if self.form == "equations" and columns > unknowns:
            if Unknowns(self.start).size:
                raise ValueError("A step function needs a loss. With equations, use a spline.")
            return self._replace(form="moments")
        return self


@kernel()
def objective_at(model: OwnModel, params: PyTree) -> Array:
    unknowns = Unknowns(model.start)
    x = unknowns.vector(params)
    outside = ((x < model.lower) | (x > model.upper)).any()
    return jnp.where(outside, jnp.inf, model.total(unknowns.tree(x, True), model.data.weights))


@kernel()
def with_harmless_padding(model: OwnModel) -> OwnModel:
    """Padding has gaps of 0, whose logarithm spoils the derivatives even where it is masked.

    So they become gaps of the mean length, unless the function adds them up with no mask.
    """
    data = model.data
    assert isinstance(data, GapData)
    typical = jax.lax.stop_gradient((data.gap * data.mask).sum() / data.mask.sum())

    def padded_with(gap: Array) -> OwnModel:
        return model._replace(data=data._replace(gap=jnp.where(data.mask, data.gap, gap)))

    sums = jax.lax.map(
        lambda gap: padded_with(gap).sums(model.start, data.weights), typical * jnp.array([1, 2])
    )
    return padded_with(jnp.where((sums[0] == sums[1]).all(), typical, 0))
