"""B-splines, for curves that may fall or be negative."""

import numpy as np

from pcjax._core.errors import warn
from pcjax._core.failure import require
from pcjax._core.limits import TIE
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array, ArrayLike
from pcjax.basis._ispline import ISpline


class BSpline(Tree):
    """A basis of len(knots) + degree + 1 functions on [lower, upper], which add up to 1.

    So it holds an intercept. Beyond the ends the outer pieces go on as polynomials, and times that
    are known to lie there draw a warning.

    Args:
        knots: The interior knots, in order. They may be traced.
        lower: The left end.
        upper: The right end.
        degree: The degree of the pieces, 1 or more.

    >>> BSpline(knots=[1.0], upper=2.0, degree=1)([0.5, 1.5]).tolist()
    [[0.5, 0.5, 0.0], [0.0, 0.5, 0.5]]
    """

    knots: Array
    lower: Array = 0.0  # type: ignore[assignment]
    upper: Array
    degree: int = static(3)

    def __post_init__(self) -> None:
        for name in ("knots", "lower", "upper"):
            value = getattr(self, name)
            object.__setattr__(self, name, namespace(value).asarray(value, float))
        if self.knots.ndim != 1:
            raise ValueError("Give knots= a list of times, which may be empty.")
        xp = namespace(self)
        edges = xp.hstack([self.lower, self.knots, self.upper])
        require(
            xp.isfinite(edges).all()
            & (edges[1] > edges[0])
            & (xp.diff(edges) >= 0).all()
            & (edges[-1] > edges[-2]),
            lambda: (
                f"The knots {self.knots} must be in order, and strictly between "
                f"lower={self.lower} and upper={self.upper}."
            ),
            ValueError,
        )
        self._sums()  # which checks the degree

    def _sums(self) -> ISpline:
        """I-spline l is the sum of the B-splines from l on, so their differences are these."""
        return ISpline(
            knots=self.knots - self.lower, upper=self.upper - self.lower, degree=self.degree
        )

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.knots) + self.degree + 1

    def __call__(self, t: ArrayLike) -> Array:
        """The basis at t, with one more axis than t."""
        return self._at(t, 0)

    def derivative(self, t: ArrayLike) -> Array:
        """The derivative of the basis at t. From the left at a knot."""
        return self._at(t, 1)

    def _at(self, t: ArrayLike, order: int) -> Array:
        xp = namespace(self, t)
        times = xp.asarray(t, float)
        self._warn_if_outside(times)
        piece = (times[..., None] > self.knots).sum(-1)
        sums = self._sums().taylor(times - self.lower, piece)[..., order, :]
        none = xp.zeros_like(sums[..., :1])
        whole = none + (order == 0)  # all of them add up to 1, whose derivative is 0
        return -xp.diff(xp.concatenate([whole, sums, none], -1)) + 0.0  # which spares a -0

    def _warn_if_outside(self, times: Array) -> None:
        if is_concrete(self, times):
            slack = TIE * (self.upper - self.lower)
            outside = (times < self.lower - slack) | (times > self.upper + slack)
            if outside.any():
                warn(
                    f"The spline covers {self.lower:g} to {self.upper:g}, and is only extrapolated "
                    f"to {np.extract(outside, times)[0]:g}. Widen lower= and upper=."
                )
