"""Solvers that use gradients only: any optax optimiser, jaxopt's two, or a user's function."""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pcjax._core.errors import missing_extra
from pcjax._core.types import Array, PyTree
from pcjax._numerics.linalg import hessian_diagonal
from pcjax.results.status import Status
from pcjax.solvers._newton import kkt_residual
from pcjax.solvers._problem import Optimiser, Problem, Solver
from pcjax.solvers._solution import Solution

JAXOPT_SOLVERS = ("lbfgsb", "projected_gradient")


def first_order(
    problem: Problem, solver: Solver, tolerance: float, max_iterations: int
) -> Solution:
    lower, upper = problem.bounds()
    if isinstance(solver, str):
        x, iterations = _jaxopt(problem, solver, max_iterations)
    elif callable(solver):
        x, iterations = solver(problem.value, problem.start, lower, upper), jnp.asarray(0)
    else:
        x, iterations = _optax(problem, solver, tolerance / 10, max_iterations)
    x = problem.project(x)
    value, gradient = jax.value_and_grad(problem.value)(x)
    residual = kkt_residual(problem, x, gradient, hessian_diagonal(problem.value, x))
    x = jnp.where(x - lower < jnp.minimum(tolerance, gradient), lower, x)
    x = jnp.where(upper - x < jnp.minimum(tolerance, -gradient), upper, x)
    return Solution.stopped(x, value, residual, iterations, tolerance, max_iterations)


class _Descent(NamedTuple):
    x: Array
    memory: PyTree
    residual: Array
    iterations: Array


def _optax_step(
    problem: Problem, solver: Optimiser, x: Array, value: Array, gradient: Array, memory: PyTree
) -> tuple[Array, PyTree]:
    import optax

    lower, upper = problem.bounds()
    slope = jnp.where(jnp.where(gradient > 0, x <= lower, x >= upper), 0, gradient)
    update, memory = optax.with_extra_args_support(solver).update(
        slope,
        memory,
        x,
        value=value,
        grad=slope,
        value_fn=lambda y: problem.value(problem.project(y)),
    )
    return problem.project(x + update), memory


def after_steps(problem: Problem, solver: Optimiser, steps: int) -> Solution:
    """Where exactly so many steps lead. That is no minimum, so derivatives go through each step.

    It fails only if it is not finite or is worse than the start. The residual is the largest slope.
    """

    # A derivative then keeps no step's insides.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(state: tuple[Array, PyTree], _: None) -> tuple[tuple[Array, PyTree], None]:
        x, memory = state
        return _optax_step(problem, solver, x, *jax.value_and_grad(problem.value)(x), memory), None

    start = problem.project(problem.start)
    (x, _), _ = lax.scan(step, (start, solver.init(start)), length=steps)
    value, gradient = jax.value_and_grad(problem.value)(x)
    found = Solution.stopped(x, value, jnp.abs(gradient).max(), jnp.asarray(steps), jnp.inf, steps)
    return found.failing(value > problem.value(start), Status.DIVERGED)


def _optax(
    problem: Problem, solver: Optimiser, tolerance: float, max_iterations: int
) -> tuple[Array, Array]:
    start = problem.project(problem.start)
    diagonal = hessian_diagonal(problem.value, start)

    def iterate(state: _Descent) -> _Descent:
        x = state.x
        value, gradient = jax.value_and_grad(problem.value)(x)
        residual = kkt_residual(problem, x, gradient, diagonal)
        moved, memory = _optax_step(problem, solver, x, value, gradient, state.memory)
        moved = jnp.where(residual > tolerance, moved, x)
        return _Descent(moved, memory, residual, state.iterations + 1)

    last = lax.while_loop(
        lambda state: (state.residual > tolerance) & (state.iterations < max_iterations),
        iterate,
        _Descent(start, solver.init(start), jnp.asarray(jnp.inf), jnp.asarray(0)),
    )
    return last.x, last.iterations


def _jaxopt(problem: Problem, name: str, max_iterations: int) -> tuple[Array, Array]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # it is no longer maintained
            import jaxopt
    except ImportError:
        raise missing_extra(f"solver={name!r}", "jaxopt") from None

    def finite(x: Array) -> Array:
        value = problem.value(x)
        return jnp.where(jnp.isfinite(value), value, 1e30)

    options = {"maxiter": max_iterations, "tol": 1e-8, "implicit_diff": False, "unroll": False}
    if name == "lbfgsb":
        run = jaxopt.LBFGSB(
            finite, linesearch="backtracking", stop_if_linesearch_fails=True, **options
        )
        x, state = run.run(problem.project(problem.start), problem.bounds())
    else:
        run = jaxopt.ProjectedGradient(
            finite, lambda x, _: problem.project(x), acceleration=False, maxls=50, **options
        )
        x, state = run.run(problem.project(problem.start), None)
    return x, state.iter_num
