"""A model's solution with its errors, and under a trace with its implicit derivative."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import StaticArgument
from pcjax._compiling.kernels import is_untraced, kernel, one_piece_of_work
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, PyTree
from pcjax.inference._errors import ErrorKind, Errors, errors_at, inside_bounds, sandwich_of
from pcjax.inference._evaluating import (
    curve_steps,
    directions_at,
    evaluate,
    local_at,
    moment_scores_at,
    scores_at,
)
from pcjax.inference._moments import efficient_weighting
from pcjax.inference._own_model import OwnModel
from pcjax.inference._searching import Options, while_loop
from pcjax.inference._starts import Tried, best_of_starts
from pcjax.inference._unknowns import Unknowns
from pcjax.solvers import (
    Optimiser,
    Problem,
    Solution,
    Solver,
    Status,
    after_steps,
    already_found,
    attach,
    attach_step,
)


class Fitted(NamedTuple):
    solution: Solution
    errors: Errors | None = None
    tried: Tried | None = None
    weighting: Array | None = None  # of moments, with how many of them are independent
    independent_moments: Array | None = None


def _with_weighting(
    model: OwnModel, options: Options, noise: Array | None, errors: bool, known: bool
) -> tuple[OwnModel, Array | None]:
    """For moments, the model with its second step's matrix, and that matrix's rank."""
    if model.form != "moments":
        return model, None
    fixed = model._replace(weighting=np.eye(model.n_columns))
    fixed = fixed if known else lax.stop_gradient(fixed)

    def covariance_at(x: Array) -> Array:
        scores = evaluate(fixed, x, errors).moment_scores if known else moment_scores_at(fixed, x)
        cov = sandwich_of(cast(Array, scores), fixed.data.weights, fixed.cluster)
        return np.asarray(cov) if known else cov

    def solution_with(matrix: Array) -> Array:
        weighted = fixed._replace(weighting=matrix)
        return best_of_starts(weighted, options, noise, errors, known)[0].params

    start = Unknowns(fixed.start).vector()
    weighting, rank = efficient_weighting(covariance_at, solution_with, start, while_loop(known))
    return model._replace(weighting=weighting), rank


def _with_errors(
    model: OwnModel, found: Solution, matrix: Array, scores: Array, se: ErrorKind, known: bool
) -> tuple[Solution, Errors]:
    errors = errors_at(model, found.params, matrix, scores, se, known)
    xp, culprits = namespace(errors, found), found.undetermined[Unknowns(model.start).size :]
    found = found.failing(~xp.isfinite(errors.sandwich).all(), Status.NOT_FINITE)
    return found, errors._replace(cov=xp.where(culprits | culprits[:, None], np.nan, errors.cov))


def _fit_known(
    model: OwnModel, options: Options, se: ErrorKind | None, noise: Array | None
) -> Fitted:
    """Outside any trace."""
    with one_piece_of_work(), np.errstate(all="ignore"):
        model, rank = _with_weighting(model, options, noise, se is not None, known=True)
        found, last, tried = best_of_starts(model, options, noise, se is not None, known=True)
        errors = None
        if se and Unknowns(model.start).names:
            matrix, scores = last.search.here.local.matrix, cast(Array, last.for_errors)
            found, errors = _with_errors(model, found, matrix, scores, se, known=True)
    return Fitted(found, errors, tried, model.weighting, rank)


def _curvature(model: OwnModel, x: Array) -> tuple[Array, Array | None]:
    directions = directions_at(model, x)
    matrix = local_at(model, x, directions).matrix
    return matrix, directions if Unknowns(model.start).size else None


def _with_derivative(model: OwnModel, x: Array, matrix: Array) -> Array:
    """The solution x, as a function of all that the model depends on."""
    inside, is_root = inside_bounds(model, x), model.form == "equations"
    if Unknowns(model.start).size:
        fixed = lax.stop_gradient(model)
        curvature = curve_steps(fixed, fixed.total).curvature(x)
        others = jnp.pad(jnp.abs(jnp.diagonal(matrix)), (len(x) - len(matrix), 0))
        return attach_step(model.total, x, inside, curvature + others)
    equations = model.total if is_root else jax.grad(model.minimised)
    return attach(equations, x, inside, matrix, symmetric=not is_root)


@kernel("options", "se")
def _fit_traced(
    model: OwnModel, options: Options, se: ErrorKind | None, noise: Array | None
) -> Fitted:
    """Under `jit`, `vmap` or `grad`."""
    model, rank = _with_weighting(model, options, noise, se is not None, known=False)
    fixed = lax.stop_gradient(model)
    found, last, tried = best_of_starts(fixed, options, noise, se is not None, known=False)
    x = _with_derivative(model, found.params, matrix := last.search.here.local.matrix)
    found = found._replace(params=x, value=already_found(OwnModel.minimised, found.value, model, x))
    errors = None
    if se and len(matrix):
        matrix, directions = already_found(_curvature, (matrix, last.for_errors), model, x)
        scores = scores_at(model, x, np.eye(len(x)) if directions is None else directions)
        found, errors = _with_errors(model, found, matrix, scores, se, known=False)
    return Fitted(found, errors, tried, model.weighting, rank)


def is_known(model: OwnModel, *more: PyTree) -> bool:
    """Whether Python can look at what the model computes."""
    return is_concrete(model, more) and is_untraced()


def fit(
    model: OwnModel, options: Options, se: ErrorKind | None, noise: Array | None = None
) -> Fitted:
    """With errors of the kind `se`, if any. `noise` has a row for each of several starts."""
    if is_known(model, noise):
        model, noise = jax.device_get((model, noise))
        return jax.device_get(_fit_known(model, options, se, noise))
    return _fit_traced(model, options, se, noise)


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
    return Fitted(found._replace(value=found.value * subjects))
