"""I-splines (Ramsay 1988): every non-negative combination rises from 0."""

from numbers import Integral

import numpy as np
from jax import lax

from pcjax._core.errors import check_choice
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import check_count, check_limit
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import divide, weighted_quantile


class ISpline(Tree):
    """A basis of len(knots) + degree functions on [0, upper], each rising from 0 to 1.

    Function l is the sum of the B-splines of this degree numbered l and above (from 0, l >= 1).
    All are flat after `upper`. Whatever is left out here, a fit chooses from its data.

    Args:
        knots: The interior knots. They may be traced.
        upper: The right end. By default, the last time in the data.
        degree: The degree of the pieces, 1 or more.
        n_knots: How many knots to place, or "cv" to choose by five-fold cross-validation.
        placement: "quantile" or "uniform".

    >>> ISpline(knots=[1.0], upper=2.0, degree=1)([0.5, 1.5]).tolist()
    [[0.5, 0.0], [1.0, 0.5]]
    """

    knots: Array | None = None
    upper: Array | None = None
    degree: int = static(3)
    n_knots: int | str | None = static(None)
    placement: str = static("quantile")

    def __post_init__(self) -> None:
        if not isinstance(self.degree, Integral) or not 1 <= self.degree <= 20:
            raise ValueError(f"degree must be a whole number from 1 to 20, not {self.degree!r}.")
        check_choice("placement", self.placement, ("quantile", "uniform"))
        if self.n_knots not in (None, "cv"):
            check_count("n_knots", self.n_knots, "knots", least=0)
        for name in ("knots", "upper"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, namespace(value).asarray(value, float))
        if self.knots is not None:
            if self.knots.ndim != 1 or self.n_knots is not None:
                raise ValueError("Give knots= a list of times, or n_knots= a number, not both.")
            check_limit("knots", len(self.knots), "Use fewer, or the step basis.")
        self._checked()

    def _checked(self) -> Array:
        xp, upper = namespace(self), np.inf if self.upper is None else self.upper
        knots = xp.zeros(0) if self.knots is None else self.knots
        points = xp.concatenate([xp.zeros(1), knots, xp.asarray(upper)[None]])
        return require(
            (upper > 0) & (xp.diff(points) >= 0).all(),
            lambda: f"The knots {self.knots} must be in order, between 0 and upper={upper}.",
            ValueError,
        )

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self._edges()) - 2 + self.degree

    def __call__(self, t: ArrayLike) -> Array:
        """The basis at t, with one more axis than t."""
        xp = namespace(self, t)
        return xp.where(xp.asarray(t)[..., None] <= 0, 0, self._evaluate(t, self._polynomials()))

    def derivative(self, t: ArrayLike) -> Array:
        """The derivative of the basis at t: the M-splines. From the left at a knot."""
        xp = namespace(self, t)
        t = xp.asarray(t, float)
        slopes = self._polynomials()[1:] * np.arange(1, self.degree + 1)[:, None, None]
        slopes = divide(slopes, xp.diff(self._edges())[:, None])
        return xp.where(((t < 0) | (t > self.upper))[..., None], 0, self._evaluate(t, slopes))

    def taylor(self, t: ArrayLike, piece: Array) -> Array:
        """(..., power, function): the basis at t + h as a polynomial in h, within `piece`.

        Pieces count from 0, at the left of the first knot.
        """
        xp, edges = namespace(self, t, piece), self._edges()
        edges, powers = xp.asarray(edges), np.arange(self.degree + 1)
        per_width = divide(1.0, xp.diff(edges))[piece]
        u = ((t - edges[piece]) * per_width)[..., None]
        rows = [xp.asarray(polynomial)[piece] for polynomial in self._polynomials()]
        for low in powers[:-1]:  # Horner's rule, once for each power
            for power in range(self.degree - 1, low - 1, -1):
                rows[power] = rows[power] + u * rows[power + 1]
        return xp.stack([row * per_width[..., None] ** n for n, row in enumerate(rows)], -2)

    def _edges(self) -> Array:
        if self.knots is None or self.upper is None:
            raise ValueError("Give knots= and upper= to evaluate an ISpline outside a fit.")
        xp = namespace(self)
        return xp.concatenate([xp.zeros(1), self.knots, xp.asarray(self.upper)[None]])

    def _extended(self) -> Array:
        edges = self._edges()
        return edges[np.clip(np.arange(-self.degree, len(edges) + self.degree), 0, len(edges) - 1)]

    def linear_coef(self) -> Array:
        """The coefficients that give the function t."""
        knots, degree = self._extended(), self.degree
        return (knots[degree + 1 : -1] - knots[1 : -degree - 1]) / degree

    def _polynomials(self) -> Array:
        """[power, piece, function]: the Cox-de Boor recursion on polynomials in each piece."""
        xp, edges, knots = namespace(self), self._edges(), self._extended()
        left, width = edges[:-1, None], xp.diff(edges)[:, None]
        piece = np.arange(len(edges) - 1)[:, None]
        constant = np.eye(self.degree + 1)[0][:, None, None]
        splines: Array = constant * (np.arange(len(knots) - 1) == piece + self.degree)
        for k in range(1, self.degree + 1):
            span = divide(1.0, knots[k:] - knots[:-k])
            times_u = xp.concatenate([xp.zeros_like(splines[:1]), splines[:-1]])
            rising = ((left - knots[:-k]) * splines + width * times_u) * span
            splines = rising[..., :-1] + (splines - rising)[..., 1:]
        function = np.arange(1, self.size + 1)
        sums = splines @ (np.arange(self.size + 1)[:, None] >= function).astype(float)
        flat_at_one = xp.where(function <= piece, constant, sums)
        return nan_unless(self._checked(), flat_at_one)

    def _evaluate(self, t: ArrayLike, polynomials: Array) -> Array:
        xp, edges = namespace(self, t), self._edges()
        t, edges, polynomials = xp.asarray(t, float), xp.asarray(edges), xp.asarray(polynomials)
        piece = (t[..., None] > edges[1:-1]).sum(-1)
        u = xp.clip((t - edges[piece]) * divide(1.0, xp.diff(edges))[piece], 0, 1)[..., None]
        total = polynomials[-1][piece]
        for power in range(len(polynomials) - 2, -1, -1):
            total = total * u + polynomials[power][piece]
        return total

    def placed(self, points: Array, weights: Array, upper: Array, default_count: int) -> "ISpline":
        """Fill in what is open, from sorted `points` with their frequencies."""
        if not is_concrete(points, weights, upper):
            points, weights, upper = lax.stop_gradient((points, weights, upper))
        upper = upper if self.upper is None else self.upper
        knots = self.knots
        if knots is None:
            count = default_count if self.n_knots is None else int(self.n_knots)
            shares = np.arange(1, count + 1) / (count + 1)
            if self.placement == "uniform":
                knots = shares * upper
            else:
                knots = weighted_quantile(points, weights * (points <= upper), shares)
        return ISpline(knots=knots, upper=upper, degree=self.degree)
