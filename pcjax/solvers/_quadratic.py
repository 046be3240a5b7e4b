"""A problem as it looks from one point: its quadratic model, in units that the curvature sets.

Each unknown is measured by its own curvature there, so nothing here depends on the units of a
parameter, of a column or of the loss. Equations are modelled by their sum of squares (Gauss).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.solvers._problem import orthant

EPSILON = 2.0**-52
# Eigenvalues of a matrix of unit scale. Below the first they are rounding, and an unknown whose
# variance the others inflate by more than the second would keep fewer than four digits of it.
_FLAT, _INFLATED = 1e-14, 1e11
_DOWNWARD = -1e-7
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


def merit_of(local: Local, x: Array, units: Array, region: Region) -> Array:
    if local.is_root:
        return jnp.sum((local.equations / units) ** 2) / 2
    return local.value if region.l1 is None else local.value + (region.l1 * jnp.abs(x)).sum()


def quadratic_at(x: Array, local: Local, extent: Array, region: Region) -> Quadratic:
    """`extent` is the largest size that each unknown has had."""
    if local.is_root:
        units = local.magnitude + (jnp.abs(local.matrix) * jnp.abs(x)).sum(1)
        units = jnp.where(units > 0, units, 1)
        residuals, jacobian = local.equations / units, local.matrix / units[:, None]
        gradient, hessian, magnitude = residuals @ jacobian, jacobian.T @ jacobian, jnp.ones(())
    else:
        units = magnitude = local.magnitude
        gradient, hessian = local.equations, (local.matrix + local.matrix.T) / 2
    diagonal, far = jnp.abs(jnp.diagonal(hessian)), jnp.full(len(x), jnp.inf)
    lower, upper, free = -far, far, jnp.ones(len(x), bool)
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
        scaled = jnp.where(free & free[:, None], hessian * scale * scale[:, None], jnp.eye(len(x)))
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


def _finite(matrix: Array) -> Array:
    """A point with such entries is refused anyway, and LAPACK may never return from them."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)
