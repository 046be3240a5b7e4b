"""The entry point for smooth problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from pcjax._core.errors import check_choice
from pcjax._core.tree import Array
from pcjax.solvers._first_order import JAXOPT_SOLVERS, first_order
from pcjax.solvers._implicit import attach, detached
from pcjax.solvers._newton import autodiff_derivatives, newton
from pcjax.solvers._solution import Solution


def check_solver(solver: Any) -> None:
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        check_choice("solver", solver, ("newton", *JAXOPT_SOLVERS))


def descend(
    objective: Callable,
    start: Array,
    nonnegative: Array,
    solver: Any,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    convex: bool = False,
) -> Solution:
    """Run a solver on a flat problem, with no derivative attached."""
    if isinstance(solver, str) and solver == "newton":
        derivatives = autodiff_derivatives(objective)
        limits = tolerance or 1e-9, max_iterations or 200
        return newton(objective, derivatives, start, nonnegative, *limits, convex)
    return first_order(
        objective, start, nonnegative, solver, tolerance or 1e-5, max_iterations or 20_000
    )


def minimize(
    objective: Callable[[Any], Array],
    start: Any,
    *,
    nonnegative: Any = False,
    solver: Any = "newton",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    convex: bool = False,
) -> Solution:
    """Minimise a smooth function of parameters, some of which may not be negative.

    Args:
        objective: A scalar JAX function. The solution is differentiable in what it closes over.
        start: A pytree of starting values, best scaled so that the solution is of order 1.
        nonnegative: One flag for all parameters, or a pytree of flags shaped like `start`.
        solver: "newton" (projected, and safe on a singular or indefinite Hessian), an optax
            optimiser, or jaxopt's "lbfgsb" or "projected_gradient".
        tolerance: For the KKT residual. 1e-9 for Newton, 1e-5 for the others.
        max_iterations: 200 for Newton, 20,000 for the others.
        convex: A promise that lets Newton skip its repair of an indefinite Hessian.

    >>> import jax.numpy as jnp
    >>> target = jnp.array([2.0, -1.0])
    >>> fit = minimize(lambda x: ((x - target) ** 2).sum(), jnp.ones(2), nonnegative=True)
    >>> fit.params.round(9).tolist()
    [2.0, 0.0]
    """
    check_solver(solver)
    start = jax.tree.map(lambda x: jnp.asarray(x, float), start)
    flat, unravel = ravel_pytree(start)
    if isinstance(nonnegative, bool):
        bounded = jnp.full(len(flat), nonnegative)
    else:
        flags = jax.tree.map(
            lambda x, flag: jnp.broadcast_to(jnp.asarray(flag), x.shape), start, nonnegative
        )
        bounded = ravel_pytree(flags)[0].astype(bool)

    def flat_objective(x: Array) -> Array:
        return objective(unravel(x))

    flat = jnp.where(bounded, jnp.maximum(flat, 0), flat)
    found = detached(
        lambda: descend(flat_objective, flat, bounded, solver, tolerance, max_iterations, convex)
    )
    x = attach(
        jax.grad(flat_objective), found.params, ~bounded | (found.params > 0), found._hessian
    )
    return found._replace(params=unravel(x), value=flat_objective(x), _hessian=None)
