"""A user's function of parameters and data, in any of the forms that `estimate` takes."""

import math
from collections.abc import Callable
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.kernels import kernel
from pcjax._core.errors import DataError
from pcjax._core.jax_internals import reads_input
from pcjax._core.tree import Tree, is_concrete, namespace, static, to_host
from pcjax._core.types import Array, PyTree
from pcjax._numerics.clusters import Clusters
from pcjax.data import Subjects
from pcjax.inference._unknowns import Unknowns

# Moments are equations that outnumber the parameters.
Form = Literal["loss", "objective", "equations", "moments"]


class BuiltIn(Tree):
    """One of pcjax's own losses, in place of a user's. It has no closure to trace."""

    function: Callable[[PyTree, Array], Array] = static()
    model: PyTree

    def __call__(self, params: PyTree, data: Subjects, solving: bool = False) -> Array:
        return self.function(self.model, params)


class OwnModel(Tree):
    """`terms(params, data)` is the user's function, and `weighting` the matrix for its moments.

    The vectors have an entry for each of the `Unknowns`.
    """

    data: Subjects
    start: PyTree
    lower: Array
    upper: Array
    terms: TracedFunction | BuiltIn
    penalty: TracedFunction | None
    cluster: Clusters | None
    form: Form = static()
    is_bounded: bool = static(True)
    has_integrals: bool = static(False)  # whether the loss calls a `marginal` one
    weighting: Array | None = None
    l1: Array | None = None
    fixed: Array | None = None  # the places of those that have no equation, as bounds hold them

    @property
    def traced_terms(self) -> TracedFunction:
        """The user's function, for the checks, which a built-in loss does not need."""
        assert isinstance(self.terms, TracedFunction)
        return self.terms

    @property
    def params(self) -> PyTree:
        """The start in the form that a function is traced with."""
        return Unknowns(self.start).params()

    @property
    def is_reverse_only(self) -> bool:
        return isinstance(self.terms, TracedFunction) and self.terms.trace.outline.reverse_only

    @property
    def n_columns(self) -> int:
        """Those of the function's result."""
        sizes = (math.prod(leaf.shape) for leaf in jax.tree.leaves(self.traced_terms.trace.shapes))
        return 1 if self.form == "objective" else sum(sizes) // self.data.n_subjects

    def weighted(self, weights: Array) -> Self:
        return self._replace(data=self.data._replace(weights=weights))

    def values(self, x: Array) -> Array:
        """(subjects, columns), or for an objective (1, 1)."""
        params = Unknowns(self.start).tree(x, rising=True)
        leaves = jax.tree.leaves(self.terms(params, self.data, solving=True))
        size = 1 if self.form == "objective" else self.data.n_subjects
        return jnp.hstack([leaf.reshape(size, -1) for leaf in leaves])

    def rows(self, x: Array) -> Array:
        """(subjects, columns): each one's part. In an objective, that is its weight's effect."""
        weights = self.data.weights
        if self.form == "objective":
            rows = jax.grad(lambda w: self.weighted(w).values(x)[0, 0])(weights)[:, None]
        else:
            rows = self.values(x)
        return jnp.where(weights[:, None] == 0, 0, rows)

    def sums(self, values: Array) -> Array:
        """Over the subjects, for each column."""
        if self.form == "objective":
            return values[0]
        weights = self.data.weights[:, None]
        return (weights * jnp.where(weights == 0, 0, values)).sum(0)

    def total(self, x: Array) -> Array:
        """What is minimised, but for `l1`; or for equations what is brought to 0."""
        return self.total_and_parts(x)[0]

    def total_and_parts(self, x: Array) -> tuple[Array, tuple[Array, Array]]:
        """The `total`; the same of its terms' absolute values; and the function's `values`."""
        values = self.values(x)
        total, magnitude = self.sums(values), self.sums(jnp.abs(lax.stop_gradient(values)))
        if self.form == "equations":
            held = x[:0] if self.fixed is None else (x - self.lower)[self.fixed]
            return jnp.append(total, held), (jnp.append(magnitude, 0 * held), values)
        if self.weighting is not None:
            magnitude = magnitude @ jnp.abs(self.weighting) @ magnitude
            return total @ self.weighting @ total, (magnitude, values)
        penalty = self.penalty_at(x)
        return total[0] + penalty, (magnitude[0] + jnp.abs(penalty), values)

    def penalty_at(self, x: Array) -> Array:
        if self.penalty is None:
            return np.zeros(())
        return self.penalty(Unknowns(self.start).tree(x, rising=True))

    def minimised(self, x: Array) -> Array:
        """The total with `l1`, or the equations' sum of squares."""
        total = self.total(x)
        if self.form == "equations":
            return total @ total
        return total if self.l1 is None else total + self.l1 @ jnp.abs(x)

    def checked(self) -> Self:
        """Refuse results of the wrong shape. Equations that outnumber the unknowns are moments."""
        n, columns, unknowns = self.data.n_subjects, self.n_columns, len(self.lower)
        shapes = [leaf.shape for leaf in jax.tree.leaves(self.traced_terms.trace.shapes)]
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
            lambda w: self.weighted(w).values(Unknowns(self.start).vector()), self.data.weights
        ):
            raise ValueError(
                "objective must weight every sum over subjects by data.weights, which is how its "
                "errors are found. This one does not use them."
            )
        if self.penalty is not None and getattr(self.penalty.trace.shapes, "shape", None) != ():
            raise ValueError("penalty must return one number. Sum its terms.")
        if self.l1 is not None and Unknowns(self.start).size:
            raise ValueError("l1 takes no step function. For a monotone curve, use a spline.")
        if self.form != "equations":
            return self
        is_known = is_concrete(self.lower, self.upper)
        fixed = np.flatnonzero(self.lower == self.upper if is_known else [])
        free = unknowns - len(fixed)
        if any(shape[:1] != (n,) for shape in shapes) or columns < free:
            raise ValueError(
                f"equations must return a row per subject and a column per parameter, shape "
                f"({n}, {free}), or more columns than that; not {shapes}."
            )
        if Unknowns(self.start).size:
            raise ValueError("A step function needs a loss. With equations, use a spline.")
        if len(fixed) and columns == unknowns:
            names = [Unknowns(self.start).names[place] for place in fixed]
            raise DataError(
                f"Equal bounds hold {names} fixed, so the equations cannot all be 0, and nothing "
                f"says which to give up. Return only those of the other parameters: {free} of "
                f"the {columns} columns."
            )
        return self._replace(form="moments") if columns > free else self._replace(fixed=fixed)


@kernel()
def _penalty_at(model: OwnModel, x: Array) -> Array:
    return model.penalty_at(x)


def penalties_at(model: OwnModel, x: Array) -> Array:
    """What a fit's value holds beside its subjects' losses."""
    smooth = 0.0 if model.penalty is None else to_host(_penalty_at(model, x))
    xp = namespace(smooth, model.l1, x)
    return xp.asarray(smooth) + (0 if model.l1 is None else model.l1 @ xp.abs(x))


@kernel()
def objective_at(model: OwnModel, params: PyTree) -> Array:
    x, in_range = Unknowns(model.start).located(params)
    outside = ~in_range | ((x < model.lower) | (x > model.upper)).any()
    return jnp.where(outside, jnp.inf, model.minimised(x))


@kernel()
def rows_at(model: OwnModel, x: Array) -> Array:
    """For the checks that change the function or the shapes, and so need a program of their own."""
    return model.rows(x)
