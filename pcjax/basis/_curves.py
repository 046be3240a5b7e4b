"""Fitted curves, as functions of time."""

from pcjax._core.arrays import divide, slot_of
from pcjax._core.tree import Array, Tree, namespace
from pcjax.basis._ispline import ISpline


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

    def __call__(self, t: Array) -> Array:
        xp = namespace(self, t)
        t = xp.asarray(t, float)
        return xp.where(xp.isnan(t), t, xp.asarray(self.values)[slot_of(self.times, t)])[()]

    def rate(self, t: Array) -> Array:
        raise ValueError("A step function has no rate. Fit with basis='spline' to get one.")

    def _scaled(self, factor: Array) -> "StepCurve":
        return self._replace(values=self.values * factor)


class LinearCurve(StepCurve):
    """The straight lines through (`times`, `values`), flat after the last.

    >>> import numpy as np
    >>> float(LinearCurve(times=np.array([0.0, 2.0]), values=np.array([0.0, 5.0]))(1.0))
    2.5
    """

    def __call__(self, t: Array) -> Array:
        xp = namespace(self, t)
        return xp.interp(xp.asarray(t, float), self.times, self.values)

    def rate(self, t: Array) -> Array:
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
        return self.basis.upper

    def __call__(self, t: Array) -> Array:
        return self.basis(t) @ self.coef

    def rate(self, t: Array) -> Array:
        return self.basis.derivative(t) @ self.coef

    def _scaled(self, factor: Array) -> "SplineCurve":
        return self._replace(coef=self.coef * factor)


Curve = StepCurve | SplineCurve
