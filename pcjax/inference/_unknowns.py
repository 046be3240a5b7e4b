"""A user's parameters as one vector."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.errors import suggestion
from pcjax._core.failure import nan_unless, require
from pcjax._core.names import element_names
from pcjax._core.tree import FixedSwitch, FixedText, is_concrete, namespace
from pcjax._core.types import Array, Flag, PyTree, Scalar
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
from pcjax.parameters import Range, Ranged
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
    return isinstance(node, Curve | ISpline | Range | Ranged)


def _numbers(part: PyTree) -> Array:
    if isinstance(part, StepCurve):
        return part.values
    if isinstance(part, Ranged):
        return part.coordinates
    return part.coef if isinstance(part, SmoothCurve) else part


def _has_own_coordinates(part: PyTree) -> bool:
    return isinstance(part, Ranged) and not part.is_elementwise


class Unknowns:
    """A step curve's values come first, where the solver wants them, and `size` counts them.

    A parameter with a range is there by its coordinates, which may be fewer than its values.
    """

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
        names: list[str] = []
        for label, part in ((self.labels[i], self.parts[i]) for i in self.others):
            own = element_names(label, np.shape(_numbers(part)))
            names += [label] * len(own) if _has_own_coordinates(part) else own
        return tuple(name or "value" for name in names)

    @property
    def ranged(self) -> list[Ranged]:
        return [part for part in self.parts if isinstance(part, Ranged)]

    @property
    def are_natural(self) -> bool:
        """Whether the unknowns are the values that a user sees."""
        return not any(map(_has_own_coordinates, self.parts))

    def are(self, condition: Callable[[PyTree], bool]) -> np.ndarray:
        """Which unknowns belong to a part that meets it."""
        return np.asarray(self.spread(list(map(condition, self.parts))))

    def spread(self, values: Sequence[Scalar]) -> Array:
        """The vector from one value, or one array, for each part."""
        xp = namespace(values)
        shaped = [
            xp.broadcast_to(x, np.shape(_numbers(part))) for x, part in zip(values, self.parts)
        ]
        return xp.concatenate([xp.ravel(shaped[i]) for i in self.steps + self.others])

    def vector(self) -> Array:
        return 1.0 * self.spread(list(map(_numbers, self.parts)))

    def located(self, params: PyTree) -> tuple[Array, Flag]:
        """The vector for other parameters of this form, and whether they are in their ranges."""
        pieces, holds = [], []
        for part, value in zip(self.parts, self.structure.flatten_up_to(params)):
            if isinstance(part, Ranged):
                value, is_in_range = part.located(jnp.asarray(value, float))
                holds.append(is_in_range)
            pieces.append(_numbers(value))
        return 1.0 * self.spread(pieces), jnp.asarray(holds).all()

    def pieces(self, x: Array) -> list[Array]:
        pieces, first = {}, 0
        for i in self.steps + self.others:
            shape = np.shape(_numbers(self.parts[i]))
            pieces[i], first = (
                x[first : first + math.prod(shape)].reshape(shape),
                first + math.prod(shape),
            )
        return [pieces[i] for i in range(len(self.parts))]

    def tree(self, x: Array, rising: bool = False) -> PyTree:
        """The parameters at x, with their natural values."""

        def rebuilt(part: PyTree, values: Array) -> PyTree:
            if isinstance(part, Ranged):
                return part.value(values)
            if isinstance(part, StepCurve):
                trace = rising * _TRACE * part.values[-1] * np.arange(len(values))
                return part._replace(values=values + trace)
            if isinstance(part, SplineCurve):
                return part._replace(coef=values + rising * 1e3 * _TRACE * part.coef)
            return part._replace(coef=values) if isinstance(part, PowerCurve) else values[()]

        return self.structure.unflatten(map(rebuilt, self.parts, self.pieces(x)))

    def params(self) -> PyTree:
        """The start, as a user's function is given it."""
        return self.structure.unflatten(
            part.range.start if isinstance(part, Ranged) else part for part in self.parts
        )

    def over_ranges(self, function: Callable[[Ranged, Array], Array], x: Array) -> Array:
        """x, with the function of each range and its coordinates in place of those."""
        pairs = zip(self.parts, self.pieces(x))
        return self.spread([function(p, y) if isinstance(p, Ranged) else y for p, y in pairs])

    def without_traces(self, x: Array) -> Array:
        """x, where what is within a trace of a range's edge is put on it."""
        return self.over_ranges(Ranged.without_trace, x) if self.ranged else x

    def reported(self, x: Array) -> PyTree:
        return self.tree(self.without_traces(x))

    def box(self) -> tuple[Array, Array]:
        """The limits that the parts set themselves."""

        def limits(part: PyTree) -> tuple[Scalar, Scalar]:
            if isinstance(part, Ranged):
                return part.box()
            return 0.0 if isinstance(part, StepCurve | SplineCurve) else -np.inf, np.inf

        lower, upper = zip(*map(limits, self.parts))
        return self.spread(lower), self.spread(upper)

    def figures(self, x: Array) -> PyTree:
        """A figure for each of `names`, shaped like the parameters. A step curve gets None."""
        pieces = self.pieces(namespace(x).pad(x, (self.size, 0)))
        return self.structure.unflatten(
            None if i in self.steps else p[()] for i, p in enumerate(pieces)
        )

    def of_curves(self) -> np.ndarray:
        """Which unknowns belong to a step curve or a spline."""
        return self.are(lambda part: isinstance(part, StepCurve | SplineCurve))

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
        for label, part, value in zip(self.labels, self.parts, found):
            if _has_own_coordinates(part) and value is not default:
                raise ValueError(
                    f"{option} covers {label or 'the parameter'!r}, whose values are tied together "
                    f"as a {type(part.range).__name__}. Name the other parameters alone."
                )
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

    def convert(part: PyTree, label: str) -> PyTree:
        if isinstance(part, ISpline):
            return starting_curve(cast(PanelData, data), part)
        if isinstance(part, LinearCurve):
            raise ValueError("A LinearCurve cannot be fitted. Use an ISpline of degree 1.")
        if isinstance(part, Range):
            return Ranged.of(part, label)
        return part if isinstance(part, Curve) else namespace(part).asarray(part, float)

    written = Unknowns(jax.tree.map(_held_fixed, start, is_leaf=_is_part))
    start = written.structure.unflatten(map(convert, written.parts, written.labels))
    unknowns = Unknowns(start)
    if not unknowns.parts or len(unknowns.steps) > 1:
        raise ValueError("start needs some parameters, and at most one step curve. Use splines.")
    low, high = unknowns.bound("lower", lower, -np.inf), unknowns.bound("upper", upper, np.inf)
    if is_concrete(low, high) and np.isfinite([low[: unknowns.size], high[: unknowns.size]]).any():
        raise ValueError("A step curve takes no bounds. Name the other parameters alone.")
    box = unknowns.box()
    least, most = map(unknowns.without_traces, box)
    valid = require(
        (low <= high) & (low <= most) & (least <= high),
        "Each lower bound must be at most its upper bound, and both must allow a value in the "
        "parameter's range.",
        ValueError,
    )
    low, high = (namespace(bound, box).clip(bound, *box) for bound in (low, high))
    return nan_unless(valid, start), low, high
