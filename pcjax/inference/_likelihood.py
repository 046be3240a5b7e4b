"""A built-in likelihood on the engine of `estimate`, which gives its fit and its errors."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from pcjax._compiling.kernels import is_untraced
from pcjax._compiling.staging import Recognised
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, PyTree
from pcjax._numerics.clusters import Clusters
from pcjax.data import Subjects
from pcjax.inference._fitting import Options, fit_known, fit_traced
from pcjax.inference._own_model import BuiltIn, OwnModel

_NEWTON = Options(Recognised("newton"), None, None)


class Maximum(NamedTuple):
    """The figures are NaN if it failed. A parameter that ends on a bound is taken as known."""

    vector: Array
    loss: Array
    inverse_information: Array
    sandwich: Array
    converged: Array
    status: Array


def maximum_likelihood(
    loss: Callable[[PyTree, Array, Subjects], Array],
    model: PyTree,
    data: Subjects,
    start: Array,
    bounds: tuple[Array, Array],
    cluster: Clusters | None,
) -> Maximum:
    """Minimise `loss(model, vector, data)`, which is minus each subject's log-likelihood.

    The loss must be a function at the top of a module, so that its program can be kept on disk.
    """
    problem = OwnModel(
        data=data.active(),
        start=start,
        lower=bounds[0],
        upper=bounds[1],
        terms=BuiltIn(function=loss, model=model),
        penalty=None,
        cluster=cluster,
        form="loss",
    )
    if is_concrete(problem) and is_untraced():
        fitted = jax.device_get(fit_known(jax.device_get(problem), _NEWTON, errors=True))
    else:
        fitted = fit_traced(problem, _NEWTON, errors=True)
    found = fitted.solution
    figures = found.params, found.value, cast(Array, fitted.bread), cast(Array, fitted.cov)
    vector, value, bread, cov = (
        namespace(found).where(found.converged, x, np.nan) for x in figures
    )
    return Maximum(vector, value, bread, cov, found.converged, found.status)
