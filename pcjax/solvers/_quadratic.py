"""A problem as it looks from one point: its quadratic model, in units that the curvature sets.

Each unknown is measured by its own curvature there, so nothing here depends on the units of a
parameter, of a column or of the loss. Equations are modelled by their sum of squares (Gauss).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax._numerics.batching import if_needed
from pcjax._numerics.linalg import among
from pcjax.solvers._problem import orthant
from pcjax.solvers._qp import bounded_step

_EPSILON = 2.0**-52
# Eigenvalues of a matrix of unit scale. Below the first they are rounding, and an unknown whose
# variance the others inflate by more than the second would keep fewer than four digits of it.
_FLAT, _INFLATED = 1e-14, 1e11
_DOWNWARD = -1e-7
_UNSEEN = 1e-11  # a change of the merit below this share of its magnitude may be rounding
_ESCAPE = 1e-2  # the first step off a saddle, in roots of that magnitude
_REACH, _MINOR = 4, 0.01  # of the unknowns' sizes, and of the whole gain
_TRACE = 1e-15  # a scaled distance, in roots of the loss's magnitude
_NO_PULL = 1e-24  # of the loss's magnitude: the square of a gradient's rounding, with room to spare


class Local(NamedTuple):
    """What the solver is told about a point."""

    value: Array  # the loss, or the equations' sum of squares
    equations: Array  # the loss's gradient, or the equations themselves
    matrix: Array  # their derivative: the Hessian or the Jacobian
    magnitude: Array  # the sum of the absolute terms: of the loss, or of each equation

    @property
    def is_root(self) -> bool:
        return self.magnitude.ndim == 1


class Region(NamedTuple):
    """Where the unknowns may lie. The bounds are None if there are none, and no `l1` either."""

    lower: Array | None
    upper: Array | None
    l1: Array | None  # adds l1 @ abs(x) to the loss
    identified: Array  # which unknowns must have one solution, as a spline's coefficients need not


class Quadratic(NamedTuple):
    """The model of the merit, which is the loss or half the scaled equations' sum of squares."""

    local: Local
    merit: Array
    magnitude: Array  # what the merit's rounding is relative to
    units: Array  # of the equations
    gradient: Array  # with the slope of l1 on the side that x is on, or would leave to
    hessian: Array
    lower: Array  # the bounds within which the merit is smooth
    upper: Array
    free: Array  # those that no bound holds back
    scale: Array  # the unit of each unknown
    axes: Array  # the eigenvectors of the scaled Hessian of the free unknowns
    curvatures: Array  # its eigenvalues, with their signs
    slopes: Array  # the gradient along the axes

    @property
    def flat(self) -> float:
        """The least curvature that counts."""
        return _FLAT**2 if self.local.is_root else _FLAT

    @property
    def stiffness(self) -> Array:
        """With absolute values, a step goes down a slope whichever way that curves."""
        return jnp.maximum(jnp.abs(self.curvatures), self.flat)

    @property
    def newton_step(self) -> Array:
        return -self.scale * self.free * (self.axes * self.slopes / self.stiffness).sum(1)

    @property
    def fall(self) -> Array:
        """By how much that step should lower the merit."""
        return (self.slopes**2 / self.stiffness).sum() / 2

    @property
    def variance(self) -> Array:
        """The diagonal of the inverse Hessian."""
        return self.scale**2 * (self.axes**2 / self.stiffness).sum(1)

    @property
    def undetermined(self) -> Array:
        """The unknowns that lie in a direction along which the merit does not curve."""
        diagonal = jnp.abs(jnp.diagonal(self.hessian))
        most = _INFLATED**2 if self.local.is_root else _INFLATED
        return self.free & ((diagonal == 0) | (self.variance * diagonal > most))

    @property
    def curves_down(self) -> Array:
        return self.curvatures.min(initial=0) < _DOWNWARD

    def beyond_reach(self, extent: Array) -> tuple[Array, Array]:
        """The axes on which Newton's step is too long to trust, and the stiffness that cuts it.

        A wild step would normally be refused, but not if another axis gains far more.
        """
        # One that has not left 0 has no size yet, so it may go as far as would double the loss.
        sizes = jnp.where(extent > 0, extent / self.scale, jnp.sqrt(self.magnitude))
        reach = _REACH * (jnp.abs(self.axes.T) * sizes * self.free).sum(1)
        slopes = jnp.abs(self.slopes)
        needed = divide(slopes, reach)
        gains = slopes**2 / jnp.maximum(self.stiffness, needed)
        return (needed > self.stiffness) & (gains < _MINOR * gains.sum()), needed

    def along(self, step: Array) -> tuple[Array, Array]:
        """The merit's predicted fall over a step, and the mean stiffness in that direction."""
        squares = (self.axes.T * (step / self.scale)).sum(1) ** 2
        rise = (self.gradient * step).sum() + (self.curvatures * squares).sum() / 2
        return -rise, divide((self.stiffness * squares).sum(), squares.sum())

    def rounding(self, x: Array) -> Array:
        """A bound on the merit's. Its terms may be large though their sum is not."""
        terms = (jnp.abs(jnp.diagonal(self.hessian)) * x**2).sum()
        return _UNSEEN * self.magnitude + 1e-14 * terms

    def remaining(self, x: Array, last_fall: Array) -> Array:
        """The root of the share of the merit that is still to be gained."""
        if self.local.is_root:  # a stationary point that is no root is no solution
            return jnp.sqrt(self.merit)
        # The rounding of x alone leaves a slope, and so a gain that can never be had.
        slope = 4 * _EPSILON * (jnp.abs(self.hessian) * jnp.abs(x)).sum(1)
        gain = self.fall - jnp.where(self.free, self.variance * slope**2, 0).sum()
        return jnp.sqrt(jnp.where(gain > 0, gain / (self.magnitude + jnp.abs(last_fall)), 0))


def merit_of(local: Local, x: Array, units: Array, region: Region) -> Array:
    if local.is_root:
        return jnp.sum((local.equations / units) ** 2) / 2
    return local.value if region.l1 is None else local.value + (region.l1 * jnp.abs(x)).sum()


def quadratic_at(x: Array, local: Local, extent: Array, region: Region) -> Quadratic:
    """`extent` is the largest size that each unknown has had."""
    gradient: Array
    magnitude: Array
    if local.is_root:
        units = local.magnitude + (jnp.abs(local.matrix) * jnp.abs(x)).sum(1)
        units = jnp.where(units > 0, units, 1)
        residuals, jacobian = local.equations / units, local.matrix / units[:, None]
        gradient, hessian, magnitude = residuals @ jacobian, jacobian.T @ jacobian, jnp.ones(())
    else:
        units = magnitude = local.magnitude
        gradient, hessian = local.equations, (local.matrix + local.matrix.T) / 2
    diagonal = jnp.abs(jnp.diagonal(hessian))
    free: Array = np.ones(len(x), bool)
    upper: Array = np.full(len(x), np.inf)
    lower = -upper
    if region.lower is not None and region.upper is not None:
        lower, upper, gradient = orthant(x, gradient, region.lower, region.upper, region.l1)
        # A slope that is only rounding holds nothing on its bound, so the curvature decides.
        pressed = jnp.where(gradient > 0, x <= lower, x >= upper)
        free = (lower < upper) & ~(pressed & (gradient**2 > _NO_PULL * magnitude * diagonal))

    # Where the merit is straight, an unknown's own size says what a long step is.
    size = jnp.maximum(diagonal, divide(jnp.abs(gradient), extent))
    scale = jnp.where(size > 0, size, jnp.where(gradient != 0, jnp.abs(gradient), 1)) ** -0.5
    if local.is_root:
        # The Jacobian is taken apart itself, as its square would keep half as many digits.
        tall = jnp.concatenate([jacobian * scale * free, jnp.diag(1.0 * ~free)])
        left, singular, right = jnp.linalg.svd(_finite(tall), full_matrices=False)
        axes, curvatures = right.T, singular**2
        slopes = singular * (residuals @ left[: len(residuals)])
    else:
        scaled = among(free, hessian * scale * scale[:, None])
        curvatures, axes = jnp.linalg.eigh(_finite(scaled), symmetrize_input=False)
        slopes = (axes.T * jnp.where(free, gradient * scale, 0)).sum(1)
    return Quadratic(
        local=local,
        merit=merit_of(local, x, units, region),
        magnitude=magnitude,
        units=units,
        gradient=gradient,
        hessian=hessian,
        lower=lower,
        upper=upper,
        free=free,
        scale=scale,
        axes=axes,
        curvatures=curvatures,
        slopes=slopes,
    )


def blank_quadratic(size: int, n_equations: int | None) -> Quadratic:
    """Zeros in the shapes of a model, for a search that has seen no point yet."""
    number, vector, matrix = np.zeros(()), np.zeros(size), np.zeros((size, size))
    equations = vector if n_equations is None else np.zeros(n_equations)
    units = number if n_equations is None else equations
    return Quadratic(
        local=Local(number, equations, np.zeros((len(equations), size)), units),
        units=units,
        free=np.zeros(size, bool),
        **dict.fromkeys(("merit", "magnitude"), number),
        **dict.fromkeys(("gradient", "lower", "upper", "scale", "curvatures", "slopes"), vector),
        **dict.fromkeys(("hessian", "axes"), matrix),
    )


def change_of_variances(old: Quadratic, new: Quadratic) -> Array:
    """Relative, for each unknown, and beyond its rounding."""
    inflation = new.variance * jnp.abs(jnp.diagonal(new.hessian))
    rounding = 100 * _EPSILON * (jnp.sqrt(inflation) if new.local.is_root else inflation)
    return jnp.abs(old.variance / new.variance - 1) - rounding


def change_of_curvature(old: Quadratic, new: Quadratic) -> Array:
    """The largest relative change in any entry of the Hessian or in any variance."""
    root = jnp.sqrt(jnp.where(new.free, jnp.abs(jnp.diagonal(new.hessian)), 0))
    entries = divide(jnp.abs(new.hessian - old.hessian), root * root[:, None]) - 100 * _EPSILON
    compared = new.free & ~new.undetermined & (old.free == new.free).all()
    variances = jnp.where(compared, change_of_variances(old, new), 0)
    return jnp.maximum(entries.max(initial=0), variances.max(initial=0))


def _off_the_saddle(model: Quadratic, x: Array) -> Array:
    """A slope for each axis. It leads away from any bound that x is on.

    Otherwise either way would do, and irrational weights keep rounding from deciding which.
    """
    on_bound = 1.0 * (x <= model.lower) - (x >= model.upper)
    preferred = 1e6 * on_bound + np.sqrt(2.0 + np.arange(len(x)))
    sense = jnp.where((model.axes.T * preferred).sum(1) < 0, 1, -1)
    return sense * _ESCAPE * jnp.sqrt(jnp.where(model.magnitude > 0, model.magnitude, 1))


def damped_minimum(
    model: Quadratic, x: Array, damping: Array, at_saddle: Array, extent: Array, is_bounded: bool
) -> Array:
    """The lowest point within the bounds of the model around x, with more curvature added."""
    is_lowest = np.arange(len(x)) == 0
    slopes = jnp.where(at_saddle & is_lowest, _off_the_saddle(model, x), model.slopes)
    # Where the merit curves down, a minimum is far off, and a nearly flat axis points nowhere.
    stiffness = model.stiffness + damping - 0.3 * model.curvatures.min(initial=0)
    too_long, within_reach = model.beyond_reach(extent)
    stiffness = jnp.where(too_long, jnp.maximum(stiffness, within_reach), stiffness)
    step: Array = -(model.axes * slopes / stiffness).sum(1) * model.free
    if not is_bounded:
        return x + model.scale * step
    lower, upper = (
        jnp.where(model.free, (bound - x) / model.scale, 0) for bound in (model.lower, model.upper)
    )

    def within_bounds() -> tuple[Array, Array]:
        matrix = (model.axes * jnp.maximum(stiffness, _FLAT)) @ model.axes.T
        return bounded_step(matrix, model.axes @ slopes, lower, upper, -1 * ~model.free)[:2]

    outside = ((step < lower) | (step > upper)).any()
    unbounded: tuple[Array, Array] = step, np.zeros(len(x), int)
    step, side = if_needed(outside, within_bounds, unbounded)
    # A bound is taken as it is, also from a trace away, so that rounding does not decide it.
    trace = _TRACE * jnp.sqrt(model.magnitude)
    side = jnp.where(step - lower < trace, -1, jnp.where(upper - step < trace, 1, side))
    reached = jnp.where(side == 0, x + model.scale * step, side * jnp.inf)
    return jnp.where(model.free, jnp.clip(reached, model.lower, model.upper), x)


def _finite(matrix: Array) -> Array:
    """A point with such entries is refused anyway, and LAPACK may never return from them."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
