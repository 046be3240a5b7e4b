"""The fit and the errors of a built-in likelihood, which is written as a loss by subject."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from pcjax._compiling.functions import StaticArgument
from pcjax._core.tree import namespace
from pcjax._core.types import Array, PyTree
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.linalg import among, inverse, redundant
from pcjax.data import Subjects
from pcjax.inference._errors import Errors
from pcjax.inference._fitting import fit
from pcjax.inference._own_model import BuiltIn, OwnModel
from pcjax.inference._searching import Options
from pcjax.inference._variance import covariance
from pcjax.solvers import Problem, Status, solve

_TOLERANCE = 1e-7  # of a line search. The step that is then taken squares it.


class Maximum(NamedTuple):
    """A parameter that ends on a bound is taken as known."""

    vector: Array
    loss: Array
    inverse_information: Array
    sandwich: Array
    converged: Array
    status: Array


def maximum_likelihood(
    loss: Callable[[PyTree, Array], Array],
    model: PyTree,
    weights: Array,
    start: Array,
    bounds: tuple[Array, Array],
    cluster: Clusters | None,
    tolerance: float | None = None,
) -> Maximum:
    """Minimise the total of `loss(model, vector)` as `estimate` would. NaN if that fails.

    The loss must be a function at the top of a module, so that its program can be kept on disk.
    """
    problem = OwnModel(
        data=Subjects(weights=weights),
        start=start,
        lower=bounds[0],
        upper=bounds[1],
        terms=BuiltIn(function=loss, model=model),
        penalty=None,
        cluster=cluster,
        form="loss",
    )
    fitted = fit(problem, Options(StaticArgument("newton"), tolerance, None), "sandwich")
    found, errors = fitted.solution, cast(Errors, fitted.errors)
    figures = found.params, found.value, errors.bread, errors.cov
    vector, value, bread, cov = (
        namespace(found).where(found.converged, x, np.nan) for x in figures
    )
    return Maximum(vector, value, bread, cov, found.converged, found.status)


def inverse_information(hessian: Array, free: Array) -> Array:
    """The model's covariance of the `free` parameters. The rest are taken as known."""
    return inverse(among(free, hessian)) * free


def maximum_by_line_search(
    loss: Callable[[Array], Array],
    weights: Array,
    start: Array,
    bounds: tuple[Array, Array],
    cluster: Clusters | None,
) -> Maximum:
    """The same within a kernel, for a likelihood that is all but concave from its start.

    That needs neither the engine's damping nor its proof of a minimum, with which it would take up
    to twice as long to compile and to run. If it fails, the figures are where it stopped.
    """
    lower, upper = bounds
    problem = Problem(start=start, objective=lambda x: weights @ loss(x), lower=lower, upper=upper)
    found = solve(problem, tolerance=_TOLERANCE)
    hessian, free = jax.hessian(problem.value)(found.params), problem.inside(found.params)
    found = found.failing(redundant(among(free, hessian)).any(), Status.UNDETERMINED)
    bread = inverse_information(hessian, free)
    sandwich = covariance(jax.jacfwd(loss)(found.params) @ bread, weights, cluster)
    return Maximum(found.params, found.value, bread, sandwich, found.converged, found.status)
