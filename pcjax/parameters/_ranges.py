"""Each range is a box of coordinates, and a smooth map from those to its values.

No edge of a range is mapped to infinity, as it would be by a logarithm. So an estimate can lie on
one, and the solver can tell that it does. Each class has the same private parts:

- `_holds(value)` says whether a value is in the range, and `_rule()` says that in words;
- `_coordinates(value)` and `_value(coordinates)` are the two directions of the map;
- `_box()` has the limits of the coordinates, and `_limits()` those of each natural value.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from pcjax._core.tree import namespace
from pcjax._core.types import Array, Flag, Scalar

_ROUNDING = 1e-6  # that a start may have in its sum, its length or its symmetry


class Box(NamedTuple):
    """The solver stays a trace inside, where a logarithm or a root still has derivatives."""

    lower: Scalar
    upper: Scalar
    trace: Scalar = 1e-12  # as a share of the start's distance from the limit


def _products_before(x: Array) -> Array:
    """Along the last axis: 1, x[0], x[0] x[1], and so on up to the product of all."""
    xp = namespace(x)
    return xp.cumprod(xp.concatenate([np.ones((*x.shape[:-1], 1)), x], -1), -1)


class Positive(NamedTuple):
    """Numbers that are not below 0, such as a standard deviation. An estimate may be exactly 0.

    Attributes:
        start: A number or an array.

    >>> Positive(0.3).start
    0.3
    """

    start: Array

    def _rule(self) -> str:
        return "must be finite and not negative"

    def _holds(self, value: Array) -> Flag:
        return ((value >= 0) & (value < np.inf)).all()

    def _coordinates(self, value: Array) -> Array:
        return value

    def _value(self, coordinates: Array) -> Array:
        return coordinates

    def _box(self) -> Box:
        return Box(*self._limits())

    def _limits(self) -> tuple[Scalar, Scalar]:
        return 0.0, np.inf


class NonNegative(Positive):
    """Marks the start of a loss's own parameter as one that must not go below 0.

    It is `parameters.Positive` by another name, but that a negative start is moved to 0.

    >>> NonNegative(0.5).start
    0.5
    """


class Between(NamedTuple):
    """Numbers within two limits, such as a share or a correlation.

    Attributes:
        start: A number or an array.
        lower: The least value: a number, or an array like the start.
        upper: The greatest value, likewise.

    >>> Between(0.2, 0, 1).upper
    1
    """

    start: Array
    lower: Scalar
    upper: Scalar

    def _rule(self) -> str:
        return "must lie within its limits, of which the lower comes first"

    def _holds(self, value: Array) -> Flag:
        return ((self.lower <= value) & (value <= self.upper) & (self.lower < self.upper)).all()

    def _coordinates(self, value: Array) -> Array:
        return value

    def _value(self, coordinates: Array) -> Array:
        return coordinates

    def _box(self) -> Box:
        return Box(*self._limits())

    def _limits(self) -> tuple[Scalar, Scalar]:
        return self.lower, self.upper


class Simplex(NamedTuple):
    """Shares that add up to 1, such as those of a mixture's classes.

    Attributes:
        start: A vector of positive shares, or a matrix with such rows.

    >>> Simplex([0.5, 0.5]).start
    [0.5, 0.5]
    """

    start: Array

    def _rule(self) -> str:
        return "must have two or more positive shares that add up to 1"

    def _holds(self, value: Array) -> Flag:
        if np.ndim(value) == 0 or value.shape[-1] < 2:
            return False
        return (value >= 0).all() & (abs(value.sum(-1) - 1) <= _ROUNDING).all()

    def _coordinates(self, value: Array) -> Array:
        """Each share's part of what the earlier ones have left, as in breaking a stick."""
        xp = namespace(value)
        left = xp.cumsum(value[..., ::-1], -1)[..., ::-1]
        return (value / xp.where(left > 0, left, 1))[..., :-1]

    def _value(self, coordinates: Array) -> Array:
        all_the_rest = np.ones((*coordinates.shape[:-1], 1))
        parts = namespace(coordinates).concatenate([coordinates, all_the_rest], -1)
        return parts * _products_before(1 - coordinates)

    def _box(self) -> Box:
        return Box(*self._limits())

    def _limits(self) -> tuple[Scalar, Scalar]:
        return 0.0, 1.0


class Increasing(NamedTuple):
    """Numbers that never fall, such as thresholds, or the means that name a mixture's classes.

    Attributes:
        start: A vector in order.

    >>> Increasing([1.0, 2.0]).start
    [1.0, 2.0]
    """

    start: Array

    def _rule(self) -> str:
        return "must be a vector of finite numbers that never fall"

    def _holds(self, value: Array) -> Flag:
        if np.ndim(value) != 1:
            return False
        return (value[1:] >= value[:-1]).all() & namespace(value).isfinite(value).all()

    def _coordinates(self, value: Array) -> Array:
        """The first, and then the rises."""
        return namespace(value).diff(value, prepend=0.0)

    def _value(self, coordinates: Array) -> Array:
        return coordinates.cumsum()

    def _box(self) -> Box:
        return Box(np.where(np.arange(len(self.start)) == 0, -np.inf, 0), np.inf)

    def _limits(self) -> tuple[Scalar, Scalar]:
        return -np.inf, np.inf


class UnitVector(NamedTuple):
    """A direction, such as the coefficients of a single index.

    If the loss is the same in the opposite direction, the estimate is usually the nearer one.

    Attributes:
        start: A vector of two or more numbers. It is scaled to a length of 1.

    >>> UnitVector([1.0, 0.0]).start
    [1.0, 0.0]
    """

    start: Array

    def _rule(self) -> str:
        return "must be a vector of two or more finite numbers, not all 0"

    def _holds(self, value: Array) -> Flag:
        if np.ndim(value) != 1 or len(value) < 2:
            return False
        return (value @ value > 0) & (value @ value < np.inf)

    def _mirrored(self, vector: Array) -> Array:
        """By the reflection of Householder (1958) that swaps the start and the first axis."""
        xp, start = namespace(self, vector), self.start / (self.start @ self.start) ** 0.5
        sign = xp.where(start[0] < 0, -1, 1)  # so that the normal is never short
        normal = start + sign * np.eye(len(start))[0]
        return sign * (2 * normal * (normal @ vector) / (normal @ normal) - vector)

    def _coordinates(self, value: Array) -> Array:
        """The stereographic projection, which has the start at 0 and misses only its opposite."""
        turned = self._mirrored(value / (value @ value) ** 0.5)
        return turned[1:] / (1 + turned[0])

    def _value(self, coordinates: Array) -> Array:
        square = coordinates @ coordinates
        turned = namespace(coordinates).append(1 - square, 2 * coordinates) / (1 + square)
        return self._mirrored(turned)

    def _box(self) -> Box:
        return Box(-np.inf, np.inf)

    def _limits(self) -> tuple[Scalar, Scalar]:
        return -1.0, 1.0


class Covariance(NamedTuple):
    """A covariance matrix, such as that of random effects.

    It always has a Cholesky factor. So a singular estimate has a variance of 1e-12 times its start
    in place of 0, or a correlation that is about 1e-8 short of 1.

    Attributes:
        start: A symmetric, positive definite matrix.

    >>> Covariance(np.eye(2)).start.shape
    (2, 2)
    """

    start: Array

    def _rule(self) -> str:
        return "must be a symmetric, positive definite matrix"

    def _holds(self, value: Array) -> Flag:
        if np.ndim(value) != 2 or value.shape[0] != value.shape[1]:
            return False
        xp = namespace(value)
        sd = xp.sqrt(xp.where(value.diagonal() > 0, value.diagonal(), np.nan))
        correlation = xp.nan_to_num(value / sd / sd[:, None])
        is_symmetric = (abs(correlation - correlation.T) <= _ROUNDING).all()
        return is_symmetric & (xp.linalg.eigvalsh(correlation) > 0).all()

    def _coordinates(self, value: Array) -> Array:
        """The standard deviations, and then the partial correlations (Joe 2006)."""
        xp, sd = namespace(value), value.diagonal() ** 0.5
        factor = xp.linalg.cholesky(value / sd / sd[:, None])
        left = 1 - (xp.cumsum(factor**2, 1) - factor**2)  # of each row's squared length of 1
        below = np.tril_indices(len(sd), -1)
        return xp.concatenate([sd, factor[below] / xp.sqrt(left[below])])

    def _value(self, coordinates: Array) -> Array:
        xp, size = namespace(coordinates), len(self.start)
        place = np.zeros((size, size), int)
        place[np.tril_indices(size, -1)] = np.arange(size, len(coordinates))
        partial = xp.where(place > 0, coordinates[place], 0)
        left = _products_before(1 - partial**2)[:, :-1]
        factor = coordinates[:size, None] * (partial + np.eye(size)) * xp.sqrt(left)
        return factor @ factor.T

    def _box(self) -> Box:
        size = len(self.start)
        is_sd = np.arange(size + math.comb(size, 2)) < size
        # The traces leave the loss's own Cholesky factor half of its digits.
        return Box(np.where(is_sd, 0, -1), np.where(is_sd, np.inf, 1), np.where(is_sd, 1e-6, 1e-8))

    def _limits(self) -> tuple[Scalar, Scalar]:
        return np.where(np.eye(len(self.start)), 0, -np.inf), np.inf


Range: TypeAlias = Positive | Between | Simplex | Increasing | UnitVector | Covariance
