"""Minima and roots of functions of any pytree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pcjax._compiling.staging import staged
from pcjax._core.types import Array, PyTree
from pcjax.solvers._problem import Problem, Solver
from pcjax.solvers._solution import Solution
from pcjax.solvers._solve import solve


def minimize(
    objective: Callable[[PyTree], Array],
    start: PyTree,
    *,
    nonnegative: PyTree = False,
    solver: Solver = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    convex: bool = False,
) -> Solution:
    """Minimise a smooth function of parameters, some of which may not be negative.

    It fails if it stops at a saddle point, or if a parameter never moves the objective.

    Args:
        objective: A scalar JAX function. The solution is differentiable in what it closes over.
        start: A pytree of starting values, best scaled so that the solution is of order 1.
        nonnegative: One flag for all parameters, or a pytree of flags shaped like `start`.
        solver: "newton" (projected, and safe on a singular or indefinite Hessian), an optax
            optimiser, jaxopt's "lbfgsb" or "projected_gradient", or a JAX function
            `solver(objective, start, lower, upper)` of vectors that returns the minimiser.
        tolerance: For the KKT residual. 1e-9 for Newton, 1e-5 for the others.
        max_iterations: 200 for Newton, 20,000 for the others.
        convex: A promise that lets Newton skip its repair of an indefinite Hessian.

    Returns:
        A `Solution`.

    >>> import jax.numpy as jnp
    >>> target = jnp.array([2.0, -1.0])
    >>> fit = minimize(lambda x: ((x - target) ** 2).sum(), jnp.ones(2), nonnegative=True)
    >>> fit.params.round(9).tolist()
    [2.0, 0.0]
    """

    def run() -> Solution:
        shaped = jax.tree.map(lambda x: jnp.asarray(x, float), start)
        flat, unravel = ravel_pytree(shaped)
        flags = jax.tree.map(
            lambda x, flag: jnp.broadcast_to(jnp.asarray(flag), x.shape),
            shaped,
            jax.tree.broadcast(nonnegative, shaped)
            if isinstance(nonnegative, bool)
            else nonnegative,
        )
        problem = Problem(
            start=flat,
            objective=lambda x: objective(unravel(jnp.asarray(x))),
            lower=jnp.where(ravel_pytree(flags)[0], 0, -jnp.inf),
            convex=convex,
            identified=np.zeros(len(flat), bool),
        )
        found = solve(problem, solver, tolerance=tolerance, max_iterations=max_iterations)
        open_ = jax.tree.map(lambda x: x > 0, unravel(1.0 * found.undetermined))
        return found._replace(params=unravel(found.params), undetermined=open_)

    return staged(run).checked()


def find_root(
    equations: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float = 1e-8,
    max_iterations: int = 60,
) -> Solution:
    """Solve equations(x) = 0 by Newton's method, with capped steps that halve on an overshoot.

    The Jacobian may be any matrix that is not singular. The residual is the length of the last
    Newton step, relative to $1 + |x|$; the value is the equations' sum of squares.

    Args:
        equations: A JAX function that gives one value for each unknown.
        start: The starting values.
        tolerance: The residual at which to stop.
        max_iterations: The most steps to take.

    Returns:
        A `Solution`.

    >>> import jax.numpy as jnp
    >>> round(float(find_root(lambda x: jnp.exp(x) - 2, jnp.zeros(1)).params[0]), 6)
    0.693147
    """

    def run() -> Solution:
        problem = Problem(start=jnp.asarray(start, float), equations=equations)
        return solve(problem, tolerance=tolerance, max_iterations=max_iterations)

    return staged(run).checked()
