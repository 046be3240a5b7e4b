"""Estimates that are shaped like a user's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import pandas as pd

from pcjax._compiling.staging import staged
from pcjax._core.failure import require
from pcjax._core.tree import is_reordered, static, to_host
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.linalg import standard_errors
from pcjax.inference._coefficients import Coefficients
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import Result, nan_if_failed
from pcjax.results.estimates import Estimates, carried


class Derived(Result):
    """Estimates `params`, with `stderr` of the same shape. `coef` lists them flat, as `cov` does.

    A spline's entry in `stderr` holds the errors of its coefficients, and a step curve's is None.

    >>> import pcjax
    >>> fit = pcjax.estimate(pcjax.datasets.bladder(), 0.0, loss=lambda m, d: (d["size"] - m) ** 2)
    >>> round(float(fit.derived(jnp.log).estimate), 3)
    0.71
    """

    names: tuple[str, ...] = static()
    params: PyTree
    stderr: PyTree
    coef: Array
    cov: Array
    converged: Flag
    error_df: Array | None = None
    _reordered: bool = static(False)  # as in `Estimates`

    @staticmethod
    def of(params: PyTree, cov: Array, converged: Flag, error_df: Array | None = None) -> "Derived":
        """From estimates, and the covariance of their leaves in order."""
        shaped = Unknowns(params)
        stderr = shaped.figures(standard_errors(cov))
        return Derived(
            names=shaped.names,
            params=params,
            stderr=stderr,
            coef=shaped.vector(),
            cov=cov,
            converged=converged,
            error_df=error_df,
        )

    @property
    def estimate(self) -> PyTree:
        """The same as `params`."""
        return self.params

    @property
    def coefficients(self) -> Coefficients:
        """The flat estimates, for Wald tests and plots."""
        fields = {
            name: getattr(self, name) for name in ("names", "coef", "cov", "converged", "error_df")
        }
        return Coefficients(**fields, stderr=standard_errors(self.cov))

    def estimates(self) -> Estimates:
        """The flat estimates, in the form that all results share."""
        return self.coefficients.estimates()._replace(_reordered=self._reordered)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """(lower, upper), each shaped like `stderr`, at this `level`."""
        lower, upper = map(Unknowns(self.params).figures, self.estimates().interval(level))
        return lower, upper

    def derived(self, function: Callable[[PyTree], PyTree]) -> "Derived":
        """A JAX function of the parameters, with its errors by the delta method."""
        unknowns = Unknowns(self.params)
        x, reordered = unknowns.vector(), False

        def flat(x: Array) -> tuple[Array, PyTree]:
            nonlocal reordered
            reordered = is_reordered(written := function(unknowns.tree(x)))
            value = jax.tree.map(lambda y: 1.0 * jnp.asarray(y), written)
            return Unknowns(value).vector(), value

        slopes, value = to_host(staged(lambda: jax.jacrev(flat, has_aux=True)(x)))
        valid = require(
            ~(abs(slopes[:, : unknowns.size]) > 0),
            "A step curve has no standard error, so nothing that uses it has one. Use a spline.",
            ValueError,
        )
        slopes = slopes[:, unknowns.size :]
        found = Derived.of(value, carried(slopes, self.cov), self.converged, self.error_df)
        return nan_if_failed(found._replace(_reordered=reordered), valid)._noting(self._notes)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per number, with its standard error and interval."""
        table = self.estimates().summary(level)
        return table[["estimate"]] if table["stderr"].isna().all() else table

    def _heading(self) -> str:
        return "Derived quantities"
