"""Fitted curves, as functions of time."""

from typing import Self, TypeAlias, cast

import numpy as np

from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import divide, slot_of
from pcjax.basis._ispline import ISpline
from pcjax.data import Visits


class StepCurve(Tree):
    """A right-continuous step function with `values` from `times` on. The first time is 0.

    >>> import numpy as np
    >>> float(StepCurve(times=np.array([0.0, 2.0]), values=np.array([0.0, 5.0]))(2.0))
    5.0
    """

    times: Array
    values: Array

    @property
    def upper(self) -> Array:
        return self.times[..., -1]

    def __call__(self, t: ArrayLike) -> Array:
        xp = namespace(self, t)
        t = xp.asarray(t, float)
        return xp.where(xp.isnan(t), t, xp.asarray(self.values)[slot_of(self.times, t)])[()]

    def rate(self, t: ArrayLike) -> Array:
        raise ValueError("A step function has no rate. Fit with basis='spline' to get one.")

    def scaled(self, factor: Array) -> "StepCurve":
        """The curve times `factor`."""
        return self._replace(values=self.values * factor)

    def trimmed(self, visits: Visits) -> Self:
        """Without the times that were added to pad these visits."""
        size = len(visits.distinct_times)
        return self._replace(times=self.times[:size], values=self.values[:size])


class LinearCurve(StepCurve):
    """The straight lines through (`times`, `values`), flat after the last.

    >>> import numpy as np
    >>> float(LinearCurve(times=np.array([0.0, 2.0]), values=np.array([0.0, 5.0]))(1.0))
    2.5
    """

    def __call__(self, t: ArrayLike) -> Array:
        xp = namespace(self, t)
        return xp.interp(xp.asarray(t, float), self.times, self.values)

    def rate(self, t: ArrayLike) -> Array:
        xp = namespace(self, t)
        slopes = xp.pad(divide(xp.diff(self.values), xp.diff(self.times)), 1)
        return slopes[xp.searchsorted(self.times, xp.asarray(t, float))]


class SplineCurve(Tree):
    """A combination of I-splines with the coefficients `coef`.

    >>> import numpy as np
    >>> line = SplineCurve(basis=ISpline(knots=[], upper=2.0, degree=1), coef=np.array([4.0]))
    >>> float(line(1.0)), float(line.rate(1.0))
    (2.0, 2.0)
    """

    basis: ISpline
    coef: Array

    @property
    def upper(self) -> Array:
        return cast(Array, self.basis.upper)

    def __call__(self, t: ArrayLike) -> Array:
        return self.basis(t) @ self.coef

    def rate(self, t: ArrayLike) -> Array:
        return self.basis.derivative(t) @ self.coef

    def scaled(self, factor: Array) -> "SplineCurve":
        """The curve times `factor`."""
        return self._replace(coef=self.coef * factor)

    def gradient(self, t: ArrayLike) -> Array:
        """The derivative of the curve at t in `coef`, along a last axis."""
        return self.basis(t)


class PowerCurve(Tree):
    r"""$\text{scale} \cdot t^{\text{shape}}$, which goes on rising after the data end.

    `coef` holds the logarithms of its value at `upper`, and of the shape unless that is fixed at 1.

    >>> import numpy as np
    >>> curve = PowerCurve(coef=np.log([8.0, 3.0]), upper=2.0)
    >>> np.round([curve.scale, curve.shape, curve(3.0)], 9).tolist()
    [1.0, 3.0, 27.0]
    """

    coef: Array
    upper: Array

    @property
    def shape(self) -> Array:
        return namespace(self).exp(self.coef[..., 1:].sum(-1))

    @property
    def scale(self) -> Array:
        return namespace(self).exp(self.coef[..., 0]) / self.upper**self.shape

    def _log_time(self, t: Array) -> Array:
        xp = namespace(self, t)
        return xp.log(xp.where(t <= 0, 1, t / self.upper))

    def __call__(self, t: ArrayLike) -> Array:
        xp = namespace(self, t)
        times = xp.asarray(t, float)
        return (times > 0) * xp.exp(self.coef[0] + self.shape * self._log_time(times))

    def rate(self, t: ArrayLike) -> Array:
        xp = namespace(self, t)
        times = xp.asarray(t, float)
        with np.errstate(divide="ignore"):  # a falling rate starts from infinity
            relative = xp.maximum(times / self.upper, 0) ** (self.shape - 1)
        return xp.where(times < 0, 0, xp.exp(self.coef[0]) * self.shape * relative / self.upper)[()]

    def gradient(self, t: ArrayLike) -> Array:
        """The derivative of the curve at t in `coef`, along a last axis."""
        xp, value = namespace(self, t), self(t)
        slopes = value, value * self.shape * self._log_time(xp.asarray(t, float))
        return xp.stack(slopes[: len(self.coef)], -1)

    def scaled(self, factor: Array) -> Self:
        """The curve times `factor`."""
        shift = namespace(factor).log(factor) * (np.arange(len(self.coef)) == 0)
        return self._replace(coef=self.coef + shift)


SmoothCurve: TypeAlias = SplineCurve | PowerCurve
Curve: TypeAlias = StepCurve | SmoothCurve
