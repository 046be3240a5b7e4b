"""A parameter with a range, as the solver holds it."""

from typing import Self

import numpy as np

from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array, Flag
from pcjax.parameters._ranges import Between, Covariance, NonNegative, Positive, Range, Simplex


class Ranged(Tree):
    """The user's `range`, and the `coordinates` of its start."""

    range: Range
    coordinates: Array

    @classmethod
    def of(cls, given: Range, label: str) -> Self:
        """`label` is the parameter's name, for an error."""
        xp = namespace(given)
        given = type(given)(*(xp.asarray(field, float) for field in given))
        if isinstance(given, NonNegative):  # whose start may be anywhere
            given = Positive(xp.maximum(given.start, 0))
        holds = given._holds(given.start)
        if isinstance(given, Simplex):  # a share of 0 would leave no trace for its logarithm
            holds = holds & (given.start > 0).all()
        message = f"The start of {label or 'the parameter'!r}, a {type(given).__name__}, "
        valid = require(holds, f"{message}{given._rule()}.", ValueError)
        return cls(range=given, coordinates=nan_unless(valid, given._coordinates(given.start)))

    @property
    def is_elementwise(self) -> bool:
        """Whether its coordinates are its values."""
        return isinstance(self.range, Positive | Between)

    def value(self, coordinates: Array) -> Array:
        return self.range._value(coordinates)[()]

    def located(self, value: Array) -> tuple[Array, Flag]:
        """The coordinates of another value, and whether it is in the range."""
        inside = namespace(self, value).clip(self.range._coordinates(value), *self.box())
        return inside, self.range._holds(value)

    def box(self) -> tuple[Array, Array]:
        """The limits that the solver keeps to, which are a trace inside the range's."""
        xp, box = namespace(self), self.range._box()

        def inner(limit: Array) -> Array:
            distance = self.coordinates - xp.where(xp.isfinite(limit), limit, 0)
            return limit + box.trace * distance

        return inner(xp.asarray(box.lower)), inner(xp.asarray(box.upper))

    def without_trace(self, coordinates: Array) -> Array:
        """For the report of an estimate: what is on the box's edge is put on the range's."""
        if isinstance(self.range, Covariance):  # which keeps its Cholesky factor
            return coordinates
        xp, (lower, upper), outer = namespace(self, coordinates), self.box(), self.range._box()
        coordinates = xp.where(coordinates <= lower, outer.lower, coordinates)
        return xp.where(coordinates >= upper, outer.upper, coordinates)

    def distance_to_edge(self, coordinates: Array) -> Array:
        outer = self.range._box()
        return namespace(self, coordinates).minimum(
            coordinates - outer.lower, outer.upper - coordinates
        )

    def limits(self) -> tuple[Array, Array]:
        """Those of each natural value."""
        xp, shape = namespace(self), np.shape(self.range.start)
        lower, upper = (xp.broadcast_to(limit, shape) for limit in self.range._limits())
        return lower, upper
