"""The one way in: choose a solver, run it, check its answer and attach its derivative."""

import functools
from collections.abc import Callable
from numbers import Real
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.functions import StaticArgument
from pcjax._compiling.settings import require_64_bits
from pcjax._core.errors import check_choice
from pcjax._core.limits import check_count
from pcjax._core.types import Array
from pcjax._numerics.linalg import among, eliminate, redundant, solve_general, unit_diagonal
from pcjax.results.status import Status
from pcjax.solvers import _monotone
from pcjax.solvers._first_order import JAXOPT_SOLVERS, first_order
from pcjax.solvers._implicit import attach, attach_step, detached
from pcjax.solvers._newton import derivatives, newton, toward_minimum, toward_root
from pcjax.solvers._problem import Problem, Solver
from pcjax.solvers._solution import Solution


def check_solver(solver: Solver) -> None:
    if not (callable(solver) or hasattr(solver, "init") and hasattr(solver, "update")):
        check_choice("solver", solver, ("newton", *JAXOPT_SOLVERS))


def recognise_solver(solver: Solver) -> StaticArgument[Solver]:
    """The solver as a static argument of `jit`, with it as `.value`. Equal optimisers are equal.

    >>> recognise_solver("newton") == recognise_solver("newton")
    True
    """

    def trial(solver: Solver, x: Array) -> Solution:
        return first_order(Problem(start=x, objective=lambda y: jnp.sum(y**4)), solver, 1e-5, 9)

    check_solver(solver)
    return (
        StaticArgument(solver)
        if isinstance(solver, str)
        else StaticArgument(solver, trial, np.ones(2))
    )


def _limits(
    problem: Problem, by_newton: bool, tolerance: float | None, max_iterations: int | None
) -> tuple[float, int]:
    usual = (1e-5, 20_000)
    if by_newton:
        usual = (1e-8, 60) if problem.equations else (1e-9, 500 if problem.steps else 200)
    return limits_or(usual, tolerance, max_iterations)


def limits_or(
    usual: tuple[float, int], tolerance: float | None, max_iterations: int | None
) -> tuple[float, int]:
    """A user's tolerance and most steps, checked, with the `usual` ones where none is given."""
    if isinstance(tolerance, Real) and not float(tolerance) >= 0:
        raise ValueError(f"tolerance must be positive, not {tolerance!r}.")
    if isinstance(max_iterations, Real) and max_iterations:
        check_count("max_iterations", int(float(max_iterations)), "replicates")
    return tolerance or usual[0], usual[1] if max_iterations is None else max_iterations


def solve(
    problem: Problem,
    solver: Solver = "newton",
    *,
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Solve a `Problem`. The options are those of `minimize`, which is built on this.

    This is the part to build a method from: where it fails, `params` are where it stopped, and
    `Solution.checked` turns them to NaN.

    Args:
        problem: What to solve.
        solver: As in `minimize`.
        tolerance: The residual at which to stop.
        max_iterations: The most steps to take.

    Returns:
        A `Solution`.

    >>> problem = Problem(start=jnp.ones(1), objective=lambda x: x[0], lower=jnp.zeros(1))
    >>> solve(problem).params.tolist()
    [0.0]
    """
    require_64_bits()
    check_solver(solver)
    by_newton = isinstance(solver, str) and solver == "newton"
    if by_newton and problem.special is not None:
        return problem.special()
    if problem.l1 is not None and not by_newton:
        raise ValueError("Only Newton's method gives the exact zeros of l1. Leave solver= out.")
    limits = _limits(problem, by_newton, tolerance, max_iterations)
    method = None if by_newton else solver
    if problem.equations is not None:
        return _root(problem, problem.equations, method, *limits)
    return (_minimum if problem.steps is None else _step_minimum)(problem, method, *limits)


def _root(
    problem: Problem,
    equations: Callable[[Array], Array],
    solver: Solver | None,
    tolerance: float,
    max_iterations: int,
) -> Solution:
    shape = jax.eval_shape(equations, problem.start).shape
    if shape != problem.start.shape:
        raise ValueError(
            f"There must be one equation for each of the {len(problem.start)} unknowns, but the "
            f"equations have shape {shape}."
        )
    model = functools.partial(toward_root, problem, tolerance)

    def run() -> Solution:
        if solver is None:
            found = newton(model, problem, tolerance, max_iterations)
        else:
            found = first_order(problem, solver, tolerance / 100, max_iterations)
            local = model(found.params)
            found = Solution.stopped(
                found.params,
                local.merit,
                local.residual,
                found.iterations,
                tolerance,
                max_iterations,
            )._replace(_hessian=local.matrix)
        if problem.separate:
            return found
        # A zero pivot fills the later ones with NaN, so the first alone names an unknown.
        jacobian = cast(Array, found._hessian)
        pivots = solve_general(jacobian, jnp.zeros((shape[0], 0)))[1]
        open_ = (jnp.abs(pivots) < 1e-12) & jnp.isfinite(jacobian).all()
        return found._replace(
            converged=found.converged & ~open_.any(),
            status=jnp.where(open_.any(), int(Status.UNDETERMINED), found.status),
            undetermined=open_,
        )

    found = detached(run)
    x = attach(equations, found.params, jnp.ones(shape, bool), found._hessian, symmetric=False)
    return found._replace(params=x, value=problem.value(x), _hessian=None, _gradient=None)


def _minimum(
    problem: Problem, solver: Solver | None, tolerance: float, max_iterations: int
) -> Solution:
    def run() -> Solution:
        if solver is None:
            found = newton(
                functools.partial(toward_minimum, problem), problem, tolerance, max_iterations
            )
        else:
            found = first_order(problem, solver, tolerance, max_iterations)
        if problem.identified is None:
            return found
        gradient, hessian = (
            found._gradient,
            found._hessian,
        )  # Newton's are from a negligible step away
        if gradient is None or hessian is None:
            _, gradient, hessian = derivatives(problem, found.params)
        x, (lower, upper) = found.params, problem.bounds()
        still = (gradient == 0) & (lower < upper)
        unmoved = still & (x == problem.project(problem.start)) & (hessian == 0).all(0)
        open_, saddle = _flaws(hessian, None, problem.inside(x) | still)
        open_ = unmoved | open_ & problem.identified
        return _judged(found._replace(_hessian=hessian), open_, saddle)

    found = detached(run)
    x = attach(jax.grad(problem.value), found.params, problem.inside(found.params), found._hessian)
    return found._replace(params=x, value=problem.value(x), _hessian=None, _gradient=None)


def _step_minimum(
    problem: Problem, solver: Solver | None, tolerance: float, max_iterations: int
) -> Solution:
    steps = problem.steps
    assert steps is not None
    size = len(steps.allowed)

    def run() -> tuple[Solution, Array]:
        if solver is None:
            found = _monotone.icm_newton(problem, steps, tolerance, max_iterations)
        else:
            found = _monotone.on_jumps(problem, steps, solver, tolerance, max_iterations)
        x, curvature = found.params, steps.curvature(found.params)
        if problem.identified is None:
            return found, curvature
        # The curve need not be unique, but something must have moved it.
        gradient, first = jax.vmap(jax.grad(problem.value))(jnp.stack([x, problem.start]))
        unmoved = (first[:size] == 0).all() & steps.allowed & (x[size - 1] > 0)
        profile, own = _monotone.profile_hessian(problem, size, x, curvature)
        open_, saddle = _flaws(profile, own, (problem.inside(x) | (gradient == 0))[size:])
        open_ = jnp.concatenate([unmoved, open_ & problem.identified[size:]])
        return _judged(found, open_, saddle), curvature

    found, curvature = detached(run)
    x = attach_step(problem.value, found.params, problem.inside(found.params)[size:], curvature)
    return found._replace(params=x, value=problem.value(x))


def _flaws(hessian: Array, size: Array | None, free: Array) -> tuple[Array, Array]:
    """The `free` unknowns that the Hessian leaves open, and whether it curves down anywhere."""
    identity, hessian = jnp.eye(len(hessian)), among(free, hessian)
    size = None if size is None else jnp.where(free, size, 1)
    pivots = eliminate(unit_diagonal(hessian)[0] + 1e-4 * identity, identity[:, :0])[1]
    return redundant(hessian, size), (pivots < 0).any()


def _judged(found: Solution, undetermined: Array, saddle: Array) -> Solution:
    return (
        found._replace(undetermined=undetermined)
        .failing(undetermined.any(), Status.UNDETERMINED)
        .failing(saddle, Status.NOT_A_MINIMUM)
    )
