"""A model's solution and its sandwich: `evaluate` and the solver's `advance`, taken in turn.

On known data Python takes the turns, so that the model is compiled once and the solver not at all.
Under a trace the same turns are a `while_loop`, and the solution gets its implicit derivative.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import StaticArgument
from pcjax._compiling.kernels import is_untraced, kernel, one_piece_of_work
from pcjax._compiling.replay import with_fixed_part_done
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.linalg import among, solve_general
from pcjax.inference._evaluating import (
    CURVE_LIMITS,
    curve_steps,
    directions_at,
    evaluate,
    local_at,
    moment_scores_at,
    scores_at,
    with_best_curve,
)
from pcjax.inference._moments import efficient_weighting
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns
from pcjax.inference._variance import covariance
from pcjax.solvers import (
    SEARCHING,
    Limits,
    Local,
    Optimiser,
    Problem,
    Region,
    Search,
    Solution,
    Solver,
    Status,
    advance,
    after_steps,
    already_found,
    attach,
    attach_step,
    begin,
    limits_or,
    solve,
)

T = TypeVar("T")
_USUAL_LIMITS = Limits(tolerance=1e-8, most_steps=1000)
_RIDGE = 1e-13  # lets through a direction of a spline's coefficients that the data leave open


class Options(NamedTuple):
    """How the user asked for the model to be solved."""

    solver: StaticArgument[Solver]
    tolerance: float | None
    max_iterations: int | None

    @property
    def is_newton(self) -> bool:
        return isinstance(self.solver.value, str) and self.solver.value == "newton"


class Fitted(NamedTuple):
    solution: Solution
    cov: Array | None
    bread: Array | None = None  # the inverse Hessian or Jacobian, which is 0 for what is held
    weighting: Array | None = None  # of moments, with how many of them are independent
    independent_moments: Array | None = None


class _Turn(NamedTuple):
    """The search, and what else was found at its best point."""

    search: Search
    curve: Solution | None  # the step curve's fit
    for_errors: Array | None  # the scores; or under a trace, where they wait, `directions_at`


def _in_python(goes_on: Callable[[T], Array], turn: Callable[[T], T], state: T) -> T:
    while goes_on(state):
        state = turn(state)
    return state


def _problem(model: OwnModel) -> Problem:
    """For the solvers other than Newton's. They are tuned to a mean, and not to a total."""
    unknowns, is_root = Unknowns(model.start), model.form == "equations"
    start = unknowns.vector()
    mean = with_fixed_part_done(lambda x: model.total(x) / model.data.weights.sum(), start)
    return Problem(
        start=start,
        objective=None if is_root else mean,
        equations=mean if is_root else None,
        lower=model.lower,
        upper=model.upper,
        steps=curve_steps(model, mean) if unknowns.size else None,
        l1=model.l1,
    )


@kernel("options")
def _by_other_solver(model: OwnModel, options: Options) -> Solution:
    solver, tolerance, most = options
    return solve(_problem(model), solver.value, tolerance=tolerance, max_iterations=most)


def _region(model: OwnModel) -> Region:
    unknowns = Unknowns(model.start)
    lower, upper = (model.lower, model.upper) if model.is_bounded else (None, None)
    whole = Region(lower, upper, model.l1, ~unknowns.of_curves())
    return jax.tree.map(lambda vector: vector[unknowns.size :], whole)


def _first_turn(model: OwnModel, x: Array) -> _Turn:
    """Before anything is evaluated. A `while_loop` needs all of the shapes from the start."""
    size, zero = Unknowns(model.start).size, np.zeros((), int)
    search = begin(x[size:], len(x) if model.form == "equations" else None)
    if not size:
        return _Turn(search, None, None)
    blank = {"residual": 0.0 * zero, "iterations": zero, "converged": zero > 0, "status": zero}
    curve = Solution(params=x[:size], value=cast(Array, None), **blank)
    return _Turn(search, curve, np.zeros((len(x) - size, len(x))))


def _searched(model: OwnModel, x: Array, limits: Limits, errors: bool, known: bool) -> _Turn:
    """Newton's method from x, to its verdict."""
    size, region, xp = Unknowns(model.start).size, _region(model), np if known else jnp
    curve_limits = limits if size == len(x) else CURVE_LIMITS

    def on_known_data(x: Array) -> tuple[Local, Solution | None, Array | None]:
        found = evaluate(model, x, errors, limits=curve_limits)
        return found.local, found.curve, found.scores

    def under_trace(x: Array) -> tuple[Local, Solution | None, Array | None]:
        x, curve = with_best_curve(model, x, curve_limits)
        directions = directions_at(model, x)
        return local_at(model, x, directions), curve, directions if size else None

    seen_at = on_known_data if known else with_fixed_part_done(under_trace, x)

    def turn(old: _Turn) -> _Turn:
        trial = old.search.trial
        trial = trial if old.curve is None else xp.append(old.curve.params, trial)
        local, curve, for_errors = seen_at(trial)
        if curve is not None:  # a point at which the curve has no fit is refused
            local = local._replace(value=xp.where(curve.converged, local.value, np.nan))
        search = advance(old.search, local, region, limits)
        search = jax.tree.map(np.asarray, search) if known else search
        taken, new, kept = search.steps > old.search.steps, (curve, for_errors), old[1:]
        if known:
            return _Turn(search, *(new if taken else kept))
        return _Turn(search, *jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, kept))

    while_loop: Callable = _in_python if known else lax.while_loop
    return while_loop(lambda state: state.search.status == SEARCHING, turn, _first_turn(model, x))


def _solved(model: OwnModel, options: Options, errors: bool, known: bool) -> tuple[Solution, _Turn]:
    """The solution, with no derivative. Newton's method has the last word on another's."""
    unknowns, xp = Unknowns(model.start), np if known else jnp
    start, size, other = unknowns.vector(), unknowns.size, None
    usual = CURVE_LIMITS if size == len(start) else _USUAL_LIMITS
    tolerance, most = limits_or(usual, options.tolerance, options.max_iterations)
    if not options.is_newton:
        other = _by_other_solver(model, options)
        other = jax.device_get(other) if known else other
        start, tolerance, most = other.params, usual[0], cast(int, usual[1] * other.converged)
    limits = Limits(float(tolerance), most)
    last = _searched(model, xp.clip(start, model.lower, model.upper), limits, errors, known)
    search, curve = last.search, last.curve

    # The last step is too small to need a test, and brings the solution to full precision.
    x = xp.where(search.status == Status.CONVERGED, search.trial, search.x)
    status, residual, steps = search.status, search.residual, search.steps
    if curve is not None:
        x, status = xp.append(curve.params, x), xp.where(curve.converged, status, curve.status)
        if size == len(x):
            residual, steps = curve.residual, curve.iterations
    if other is not None:
        status, steps = xp.where(other.converged, status, other.status), other.iterations + steps
    # A spline's coefficients may trade off against each other, but each must move the loss.
    local, here = search.here.local, x[size:]
    inert = search.here.free & (local.matrix == 0).all(0) & (here == unknowns.vector()[size:])
    status = xp.where((status == Status.CONVERGED) & inert.any(), int(Status.UNDETERMINED), status)
    status = xp.where(model.data.weights.sum() > 0, status, int(Status.INVALID_INPUT))
    culprits = search.culprits | inert & (status == Status.UNDETERMINED)
    found = Solution(
        params=x,
        value=local.value if model.form == "equations" else search.here.merit,
        residual=residual,
        iterations=steps,
        converged=status == Status.CONVERGED,
        status=status,
        undetermined=xp.pad(culprits, (size, 0)),
    )
    return found, last


def _with_weighting(
    model: OwnModel, options: Options, errors: bool, known: bool
) -> tuple[OwnModel, Array | None]:
    """For moments, the model with its second step's matrix, and that matrix's rank."""
    if model.form != "moments":
        return model, None
    fixed = model._replace(weighting=np.eye(model.n_columns))
    fixed = fixed if known else lax.stop_gradient(fixed)

    def covariance_at(x: Array) -> Array:
        scores = evaluate(fixed, x, errors).moment_scores if known else moment_scores_at(fixed, x)
        cov = _covariance(cast(Array, scores), fixed.data.weights, fixed.cluster)
        return np.asarray(cov) if known else cov

    weighting, rank = efficient_weighting(
        covariance_at,
        lambda matrix: _solved(fixed._replace(weighting=matrix), options, errors, known)[0].params,
        Unknowns(fixed.start).vector(),
        _in_python if known else lax.while_loop,
    )
    return model._replace(weighting=weighting), rank


def _inside(model: OwnModel, x: Array) -> Array:
    """Which unknowns after the step curve move with the data. One on a bound is held there."""
    if model.form == "equations":  # a root on a bound is there by chance, or has its own equation
        return np.ones(len(x), bool)
    inside = (x > model.lower) & (x < model.upper)
    if model.l1 is not None:
        inside = inside & ((x != 0) | (model.l1 == 0))
    return inside[Unknowns(model.start).size :]


_covariance = kernel()(covariance)


@kernel()
def _bread(matrix: Array, inside: Array, ridge: Array) -> Array:
    """A^-1 for the matrix A. It is a program of its own, which data of all sizes share."""
    identity, matrix = jnp.eye(len(matrix)), among(inside, matrix)
    diagonal = jnp.diagonal(matrix)
    matrix += identity * jnp.where(diagonal == 0, ridge > 0, ridge * diagonal)
    return solve_general(matrix, identity)[0] * inside


@kernel()
def _sandwich(
    bread: Array, scores: Array, inside: Array, weights: Array, cluster: Clusters | None
) -> Array:
    """The covariance of the subjects' effects -A^-1 s, for their scores s."""
    # For a few unknowns, XLA's product of matrices costs more to start than this sum does in all.
    return covariance((jnp.where(inside, scores, 0)[:, None] * bread).sum(2), weights, cluster)


def _with_errors(model: OwnModel, found: Solution, matrix: Array, scores: Array) -> Fitted:
    unknowns = Unknowns(model.start)
    ridge = _RIDGE * unknowns.of_curves()[unknowns.size :]
    inside = _inside(model, found.params)
    bread = _bread(matrix, inside, ridge)
    cov = _sandwich(bread, scores, inside, model.data.weights, model.cluster)
    xp, culprits = namespace(cov, found), found.undetermined[unknowns.size :]
    found = found.failing(~xp.isfinite(cov).all(), Status.NOT_FINITE)
    return Fitted(found, xp.where(culprits | culprits[:, None], np.nan, cov), bread)


def _fit_known(model: OwnModel, options: Options, errors: bool) -> Fitted:
    """Outside any trace."""
    with one_piece_of_work(), np.errstate(all="ignore"):
        model, rank = _with_weighting(model, options, errors, known=True)
        found, last = _solved(model, options, errors, known=True)
        fitted = Fitted(found, None)
        if errors and Unknowns(model.start).names:
            matrix, scores = last.search.here.local.matrix, cast(Array, last.for_errors)
            fitted = _with_errors(model, found, matrix, scores)
    return fitted._replace(weighting=model.weighting, independent_moments=rank)


def _curvature(model: OwnModel, x: Array) -> tuple[Array, Array | None]:
    directions = directions_at(model, x)
    matrix = local_at(model, x, directions).matrix
    return matrix, directions if Unknowns(model.start).size else None


def _with_derivative(model: OwnModel, x: Array, matrix: Array) -> Array:
    """The solution x, as a function of all that the model depends on."""
    inside, is_root = _inside(model, x), model.form == "equations"
    if Unknowns(model.start).size:
        fixed = lax.stop_gradient(model)
        curvature = curve_steps(fixed, fixed.total).curvature(x)
        others = jnp.pad(jnp.abs(jnp.diagonal(matrix)), (len(x) - len(matrix), 0))
        return attach_step(model.total, x, inside, curvature + others)
    equations = model.total if is_root else jax.grad(model.minimised)
    return attach(equations, x, inside, matrix, symmetric=not is_root)


@kernel("options", "errors")
def _fit_traced(model: OwnModel, options: Options, errors: bool) -> Fitted:
    """Under `jit`, `vmap` or `grad`."""
    model, rank = _with_weighting(model, options, errors, known=False)
    found, last = _solved(lax.stop_gradient(model), options, errors, known=False)
    x = _with_derivative(model, found.params, matrix := last.search.here.local.matrix)
    found = found._replace(params=x, value=already_found(OwnModel.minimised, found.value, model, x))
    fitted = Fitted(found, None)
    if errors and len(matrix):
        matrix, directions = already_found(_curvature, (matrix, last.for_errors), model, x)
        scores = scores_at(model, x, np.eye(len(x)) if directions is None else directions)
        fitted = _with_errors(model, found, matrix, scores)
    return fitted._replace(weighting=model.weighting, independent_moments=rank)


def is_known(model: OwnModel) -> bool:
    """Whether Python can look at what the model computes."""
    return is_concrete(model) and is_untraced()


def fit(model: OwnModel, options: Options, errors: bool) -> Fitted:
    if is_known(model):
        return jax.device_get(_fit_known(jax.device_get(model), options, errors))
    return _fit_traced(model, options, errors)


@kernel("solver", "steps")
def fit_by_steps(model: OwnModel, solver: StaticArgument[Solver], steps: int) -> Fitted:
    """A fixed budget of an optimiser's steps on the mean loss."""
    subjects = model.data.weights.sum()
    problem = Problem(
        start=Unknowns(model.start).vector(),
        objective=lambda x: model.total(x) / subjects,
        lower=model.lower,
        upper=model.upper,
    )
    found = after_steps(problem, cast(Optimiser, solver.value), steps)
    return Fitted(found._replace(value=found.value * subjects), None)
