"""What is to be solved."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from pcjax._core.types import Array, PyTree
from pcjax.solvers._solution import Solution


class Optimiser(Protocol):
    """An optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...


Solver: TypeAlias = (
    str | Optimiser | Callable[[Callable[[Array], Array], Array, Array, Array], Array]
)


class Steps(NamedTuple):
    """Marks a problem's first unknowns as the values of a step function that rises from 0.

    `allowed` says where it may jump. `curvature(x)` is positive, and approximates the diagonal
    of the Hessian, which is never formed.

    >>> len(Steps(np.array([False, True]), np.ones_like).allowed)
    2
    """

    allowed: Array
    curvature: Callable[[Array], Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """A minimum or a root, in a vector of unknowns. `solve` takes it.

    Args:
        start: The starting vector.
        objective: The function to minimise, or else
        equations: the function to bring to 0, with one value per unknown.
        separate: A promise that each equation involves its own unknown alone.
        lower: One bound per unknown, which may be infinite. Likewise `upper`.
        convex: A promise that lets Newton's method skip its repair of an indefinite Hessian.
        derivatives: The objective's value, gradient and Hessian, where they have a shortcut.
        jacobian: Likewise the equations' values and Jacobian.
        steps: If the first unknowns are a step function.
        identified: Which unknowns must have one solution. Given this, a minimum also fails at
            a saddle point, and if an unknown never moves the objective.
        special: A solver made for this problem, which takes the place of Newton's method. Its
            solution must be differentiable.
        l1: One factor per unknown, which adds `l1 @ abs(x)` to the objective. It needs Newton's
            method, with no steps and no shortcut for the derivatives.
        quasi_newton: It has no effect, and is accepted for programs that give it.

    >>> import pcjax
    >>> problem = Problem(start=jnp.zeros(1), equations=lambda x: 2 * x - 1)
    >>> pcjax.solvers.solve(problem).params.tolist()
    [0.5]
    """

    start: Array
    objective: Callable[[Array], Array] | None = None
    equations: Callable[[Array], Array] | None = None
    separate: bool = False
    lower: Array | None = None
    upper: Array | None = None
    convex: bool = False
    derivatives: Callable[[Array], tuple[Array, Array, Array]] | None = None
    jacobian: Callable[[Array], tuple[Array, Array]] | None = None
    steps: Steps | None = None
    identified: np.ndarray | None = None
    special: Callable[[], Solution] | None = None
    l1: Array | None = None
    quasi_newton: bool = False

    def __post_init__(self) -> None:
        if (self.objective is None) == (self.equations is None):
            raise ValueError("Give a problem either an objective or equations.")
        if self.steps is not None and self.objective is None:
            raise ValueError("A step function needs an objective. With equations, use a spline.")
        if self.l1 is not None and (self.equations or self.steps or self.derivatives):
            raise ValueError(
                "l1 needs a loss or an objective, with no step function and no derivatives of "
                "your own. For a monotone curve, use a spline."
            )

    def value(self, x: Array) -> Array:
        """The objective, or the equations' sum of squares."""
        if self.equations is not None:
            return jnp.sum(self.equations(x) ** 2)
        assert self.objective is not None
        if self.l1 is None:
            return self.objective(x)
        return self.objective(x) + self.l1 @ (jnp.sign(x) * x)  # unlike abs, it has slope 0 at 0

    def bounds(self) -> tuple[Array, Array]:
        """(lower, upper), infinite where there is none."""
        far = jnp.full(len(self.start), jnp.inf)
        return -far if self.lower is None else self.lower, far if self.upper is None else self.upper

    def project(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return jnp.clip(x, self.lower, self.upper)

    def inside(self, x: Array) -> Array:
        """Which unknowns are off their bounds, and off the kink that `l1` makes at 0."""
        lower, upper = self.bounds()
        inside = (x > lower) & (x < upper)
        return inside if self.l1 is None else inside & ((x != 0) | (self.l1 == 0))


def orthant(
    x: Array, gradient: Array, lower: Array, upper: Array, l1: Array | None
) -> tuple[Array, Array, Array]:
    """The bounds within which `l1 @ abs(x)` is smooth around x, and the gradient with its slope.

    An unknown at 0 may leave only downhill, and then has to overcome its `l1`. One that reaches
    0 stops there exactly, and may cross in the next step (Andrew and Gao 2007).
    """
    if l1 is None:
        return lower, upper, gradient
    rises = jnp.where(x == 0, gradient <= 0, x > 0)
    return (
        jnp.where((l1 > 0) & rises, jnp.maximum(lower, 0), lower),
        jnp.where((l1 > 0) & ~rises, jnp.minimum(upper, 0), upper),
        gradient + jnp.where(rises, l1, -l1),
    )
