"""A user's parameters as one vector."""

import math
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from pcjax._core.errors import suggestion
from pcjax._core.failure import nan_unless, require
from pcjax._core.names import element_names
from pcjax._core.tree import FixedSwitch, FixedText, is_concrete, namespace
from pcjax._core.types import Array, PyTree, Scalar
from pcjax.basis import (
    Curve,
    ISpline,
    LinearCurve,
    PowerCurve,
    SmoothCurve,
    SplineCurve,
    StepCurve,
    starting_curve,
)
from pcjax.data import PanelData, Subjects
from pcjax.losses import NonNegative
from pcjax.storage.records import leaves_by_name

# The loss sees curves that always rise by a trace, so that 0 * log(increment) is finite.
_TRACE = 1e-13
_OVERWHELMING = 1e100


def _held_fixed(part: PyTree) -> PyTree:
    """What a network holds beside its weights, such as an activation function, is no unknown."""
    if isinstance(part, str | bool):
        return FixedText(part) if isinstance(part, str) else FixedSwitch(part)
    return jax.tree_util.Partial(part) if callable(part) and not _is_part(part) else part


def _is_part(node: object) -> bool:
    return isinstance(node, Curve | ISpline | NonNegative)


def _numbers(part: PyTree) -> Array:
    if isinstance(part, StepCurve):
        return part.values
    return part.coef if isinstance(part, SmoothCurve) else part


class Unknowns:
    """A step curve's values come first, where the solver wants them, and `size` counts them."""

    def __init__(self, params: PyTree) -> None:
        self.parts = jax.tree.leaves(params, is_leaf=_is_part)
        self.structure = cast(PyTree, jax.tree.structure(params, is_leaf=_is_part))
        self.labels = list(leaves_by_name(self.structure.unflatten(range(len(self.parts)))))
        self.steps = [i for i, part in enumerate(self.parts) if isinstance(part, StepCurve)]
        self.others = [i for i in range(len(self.parts)) if i not in self.steps]
        self.size = sum(len(self.parts[i].values) for i in self.steps)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the unknowns after the step curve."""
        shapes = ((self.labels[i], np.shape(_numbers(self.parts[i]))) for i in self.others)
        return tuple(n or "value" for label, shape in shapes for n in element_names(label, shape))

    def spread(self, values: Sequence[Scalar]) -> Array:
        """The vector from one value, or one array, for each part."""
        xp = namespace(values)
        shaped = [
            xp.broadcast_to(x, np.shape(_numbers(part))) for x, part in zip(values, self.parts)
        ]
        return xp.concatenate([xp.ravel(shaped[i]) for i in self.steps + self.others])

    def vector(self, params: PyTree = None) -> Array:
        parts = self.parts if params is None else self.structure.flatten_up_to(params)
        return 1.0 * self.spread(list(map(_numbers, parts)))

    def _pieces(self, x: Array) -> list[Array]:
        pieces, first = {}, 0
        for i in self.steps + self.others:
            shape = np.shape(_numbers(self.parts[i]))
            pieces[i], first = (
                x[first : first + math.prod(shape)].reshape(shape),
                first + math.prod(shape),
            )
        return [pieces[i] for i in range(len(self.parts))]

    def tree(self, x: Array, rising: bool = False) -> PyTree:
        def rebuilt(part: PyTree, values: Array) -> PyTree:
            if isinstance(part, StepCurve):
                trace = rising * _TRACE * part.values[-1] * np.arange(len(values))
                return part._replace(values=values + trace)
            if isinstance(part, SplineCurve):
                return part._replace(coef=values + rising * 1e3 * _TRACE * part.coef)
            return part._replace(coef=values) if isinstance(part, PowerCurve) else values[()]

        return self.structure.unflatten(map(rebuilt, self.parts, self._pieces(x)))

    def figures(self, x: Array) -> PyTree:
        """A figure for each of `names`, shaped like the parameters. A step curve gets None."""
        pieces = self._pieces(namespace(x).pad(x, (self.size, 0)))
        return self.structure.unflatten(
            None if i in self.steps else p[()] for i, p in enumerate(pieces)
        )

    def of_curves(self) -> np.ndarray:
        """Which unknowns belong to a step curve or a spline."""
        return np.asarray(self.spread([isinstance(p, StepCurve | SplineCurve) for p in self.parts]))

    def bound(self, option: str, given: PyTree, default: float) -> Array:
        """A bound on a container holds for all inside it, and a dict may leave names out."""
        bounds = leaves_by_name(given)

        def covers(name: str, label: str) -> bool:
            return name in ("", label) or label.startswith(f"{name}.")

        for name in bounds:
            if not any(covers(name, label) for label in self.labels):
                raise ValueError(
                    f"{option} names {name!r}, which is no parameter. Bound an array by a number "
                    f"or an array. {suggestion(name, self.labels)}"
                )
        found = [
            next((x for n, x in bounds.items() if covers(n, label)), default)
            for label in self.labels
        ]
        return 1.0 * self.spread(found)

    def lasso_factors(self, given: PyTree) -> Array:
        """Given as a bound is. They are 0 where left out, and one that is infinite holds a 0."""
        factors = self.bound("l1", given, 0.0)
        valid = require(factors >= 0, "l1 must not be negative or NaN.", ValueError)
        # The adaptive lasso divides by a first estimate, which may be 0; and inf * 0 is NaN.
        return nan_unless(valid, namespace(factors).minimum(factors, _OVERWHELMING))


def prepared(
    data: Subjects, start: PyTree, lower: PyTree, upper: PyTree
) -> tuple[PyTree, Array, Array]:
    """The start as arrays and curves, and its bounds as vectors."""

    def convert(part: PyTree) -> PyTree:
        if isinstance(part, ISpline):
            return starting_curve(cast(PanelData, data), part)
        if isinstance(part, LinearCurve):
            raise ValueError("A LinearCurve cannot be fitted. Use an ISpline of degree 1.")
        value = part.start if isinstance(part, NonNegative) else part
        return value if isinstance(value, Curve) else namespace(value).asarray(value, float)

    start = jax.tree.map(_held_fixed, start, is_leaf=_is_part)
    marked = jax.tree.leaves(start, is_leaf=_is_part)
    start = jax.tree.map(convert, start, is_leaf=_is_part)
    unknowns = Unknowns(start)
    if not marked or len(unknowns.steps) > 1:
        raise ValueError("start needs some parameters, and at most one step curve. Use splines.")
    floors = [isinstance(part, NonNegative | ISpline | SplineCurve | StepCurve) for part in marked]
    low, high = unknowns.bound("lower", lower, -np.inf), unknowns.bound("upper", upper, np.inf)
    if is_concrete(low, high) and np.isfinite([low[: unknowns.size], high[: unknowns.size]]).any():
        raise ValueError("A step curve takes no bounds. Name the other parameters alone.")
    low = namespace(low).maximum(low, np.where(unknowns.spread(floors), 0, -np.inf))
    valid = require(low <= high, "Each lower bound must be at most its upper bound.", ValueError)
    return nan_unless(valid, start), low, high
