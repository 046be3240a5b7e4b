"""What a fit of a `marginal` loss says of its effects, and whether it had nodes enough."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.kernels import kernel
from pcjax._core.doubts import doubt
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.names import element_names
from pcjax._core.tree import namespace, to_host, transient
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.arrays import divide
from pcjax._numerics.linalg import standard_errors
from pcjax.data import Subjects
from pcjax.inference._errors import Errors
from pcjax.inference._kept import Kept
from pcjax.inference._marginal import Modes, integrals_met
from pcjax.inference._natural import natural_slopes
from pcjax.inference._own_model import OwnModel, penalties_at
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import Result, as_frame, nan_if_failed
from pcjax.results.estimates import carried

_LARGEST_SHIFT = 0.1  # of an error
_SAME_LOSS = 1e-6


class RandomEffects(Result):
    """Each subject's standard normal effects z, given its data and the estimates.

    They are in the data's order. A subject with no records or no weight has the prior's.

    Attributes:
        mode: Their most likely values, of shape (subjects, dim).
        cov: The inverse curvature there, of shape (subjects, dim, dim). It takes the estimates as
            known, as does lme4's `condVar`.
        converged: Whether the fit converged.

    >>> found = RandomEffects(mode=np.zeros((3, 1)), cov=np.ones((3, 1, 1)), converged=True)
    >>> list(found.summary())
    ['mode[0]', 'stderr[0]']
    """

    mode: Array
    cov: Array
    converged: Flag
    _ids: Array | None = transient()

    def summary(self) -> pd.DataFrame:
        """A row for each subject, with each effect's mode and its standard error."""
        size, dim = self.mode.shape
        names = element_names("mode", (dim,)) + element_names("stderr", (dim,))
        columns = np.hstack([self.mode, np.sqrt(np.diagonal(self.cov, 0, 1, 2))])
        ids = np.arange(size) if self._ids is None else self._ids
        return as_frame(dict(zip(names, columns.T)), ids, "subject")

    def _heading(self) -> str:
        return "Random effects"


@kernel()
def _applied(function: TracedFunction, params: PyTree, data: Subjects) -> PyTree:
    return function(params, data)


def _modes_at(model: OwnModel, terms: Callable, x: Array) -> tuple[Array, list[Modes]]:
    """The function's values, and the modes of each integral in it. It is traced anew for them."""

    def with_modes(params: PyTree, data: Subjects) -> tuple[Array, list[Modes]]:
        with integrals_met() as met:
            return terms(params, data), met

    params = Unknowns(model.start).tree(x, rising=True)
    try:
        traced = TracedFunction.of(with_modes, model.params, model.data)
    except jax.errors.UnexpectedTracerError:
        return np.zeros(0), []
    return to_host(_applied(traced, params, model.data))


def effects_of(kept: Kept, value: Array, converged: Flag) -> RandomEffects:
    """For a fit whose loss had this `value`."""
    model, terms, x = kept.model, kept.terms, kept.x
    values, met = _modes_at(model, terms, x)
    if len(met) != 1:
        raise ValueError(
            "Random effects need a loss that calls one from pcjax.marginal exactly once, and not "
            "inside a jit, a vmap or a derivative of its own."
        )
    xp, weights, root = namespace(values, model), model.data.weights, met[0].root
    terms_now = xp.where(weights > 0, weights * values, 0) if np.ndim(values) else values
    is_same = abs(xp.sum(terms_now) + penalties_at(model, x) - value) <= _SAME_LOSS * xp.sum(
        abs(terms_now)
    )
    valid = require(
        is_same | xp.logical_not(converged),
        "Your loss no longer computes what it did in this fit: a value that it reads has changed. "
        "Restore that value, or fit again.",
        ValueError,
    )
    mode, cov = met[0].mode, (root[:, :, None] * root[:, None]).sum(3)
    return nan_if_failed(
        RandomEffects(mode=mode, cov=cov, converged=converged, _ids=kept.ids), valid
    )


def refuse_coupled_effects(model: OwnModel, terms: Callable, x: Array, data: Subjects) -> None:
    """For a known fit that met NaN. `data` have the ids."""
    for modes in _modes_at(model, terms, x)[1]:
        if modes.is_coupled.any():
            raise DataError(
                f"The conditional loss ties {data.describe(modes.is_coupled.argmax())} to other "
                "subjects' rows of z, so their integrals are not separate. Use each subject's own "
                "row alone. For an effect that a cluster shares, read the cluster as the subject."
            )


@kernel()
def _slope(model: OwnModel, x: Array) -> Array:
    return jax.grad(model.total)(x)


def warn_if_too_few_nodes(model: OwnModel, terms: Callable, x: Array, errors: Errors) -> None:
    """By the Newton step from the known solution x that finer quadrature would take."""
    with integrals_met(finer=True):
        finer = model._replace(terms=TracedFunction.of(terms, model.params, model.data))
    slope = np.asarray(_slope(finer, x))[len(x) - len(errors.bread) :]
    shift, cov = errors.bread @ np.where(errors.bread.any(0), slope, 0), errors.cov
    if (slopes := natural_slopes(model.start, x)) is not None:
        shift, cov = slopes @ shift, carried(slopes, cov)
    shares = np.nan_to_num(divide(np.abs(shift), np.nan_to_num(standard_errors(cov))), nan=np.inf)
    if shares.max() > _LARGEST_SHIFT:
        doubt(
            "The random effects are not integrated accurately enough: more nodes would move "
            f"{Unknowns(model.params).names[shares.argmax()]!r} by {shares.max():.2g} of its "
            "standard error. Give pcjax.marginal more nodes."
        )
