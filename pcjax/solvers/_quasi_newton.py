"""Steps that need only the gradient, to go on from one Newton step (the BFGS update)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.solvers._line_search import falls_enough
from pcjax.solvers._problem import Problem

_MOST_STEPS = 30
# So far within Newton's tolerance that the next Hessian only has to confirm the solution.
_NEGLIGIBLE_STEP = 1e-10


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    step: Array  # the one to try next
    inverse: Array  # of the Hessian among the unknowns that are free, and 0 for the others


def _updated(inverse: Array, move: Array, change: Array) -> Array:
    """The nearest inverse that takes this change of the gradient to this move.

    It stays as it is where the objective curves down, and so remains positive definite.
    """
    image = (inverse * change).sum(1)
    per_curvature = divide(1.0, jnp.maximum((move * change).sum(), 0))
    half = per_curvature * ((1 + per_curvature * (change * image).sum()) * move / 2 - image)
    return inverse + half[:, None] * move + move[:, None] * half


def descend(problem: Problem, start: Point, noise: Array, wanted: Array) -> Point:
    """Take whole steps while they lower the objective. The last point reached, with its next step.

    It leaves the rest to Newton's method: shorter steps, a new bound, and the final verdict.
    """
    free = jnp.diagonal(start.inverse) > 0

    def attempt(state: tuple[Point, Array]) -> tuple[Point, Array]:
        old, left = state
        x = problem.project(old.x + old.step)
        value, gradient = jax.value_and_grad(problem.value)(x)
        inverse = _updated(old.inverse, free * (x - old.x), free * (gradient - old.gradient))
        new = Point(x, value, gradient, -(inverse * gradient).sum(1), inverse)
        taken = falls_enough(value - old.value, (old.gradient * old.step).sum(), noise)
        taken &= jnp.isfinite(new.step).all()
        moving = (jnp.abs(new.step) > _NEGLIGIBLE_STEP * (1 + jnp.abs(x))).any()
        goes_on = taken & moving & (problem.inside(x + new.step) | ~free).all()
        kept = jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)
        return kept, jnp.where(goes_on, left - 1, 0)

    return lax.while_loop(lambda state: state[1] > 0, attempt, (start, wanted * _MOST_STEPS))[0]
