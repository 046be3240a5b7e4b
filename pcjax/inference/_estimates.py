"""Estimates that are shaped like a user's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import pandas as pd

from pcjax._compiling.staging import staged
from pcjax._core.failure import require
from pcjax._core.tree import is_reordered, static, to_host, transient
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.linalg import standard_errors
from pcjax.inference._coefficients import Coefficients
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import Result, nan_if_failed
from pcjax.results.estimates import Estimates
from pcjax.results.hypothesis import HypothesisTest
from pcjax.solvers import Status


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
        """(lower, upper), each shaped like `stderr`: the estimates less and plus their margins."""
        lower, upper = map(Unknowns(self.params).figures, self.coefficients.interval(level))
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
        found = Derived.of(value, slopes @ self.cov @ slopes.T, self.converged, self.error_df)
        return nan_if_failed(found._replace(_reordered=reordered), valid)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per number, with its standard error and interval."""
        table = self.coefficients.summary(level).drop(columns=["z", "pvalue"])
        if table["stderr"].isna().all():
            table = table[["coef"]]
        return table.rename(columns={"coef": "estimate"})

    def _heading(self) -> str:
        return "Derived quantities"


class Estimate(Derived):
    """What `estimate` returns.

    Attributes:
        status: A `solvers.Status`, which says why a fit failed.
        value: The objective at the estimates, or the equations' sum of squares.
        residual: The solver's final residual.
        iterations: Its steps.
        overidentification: With more equations than parameters, Hansen's test that they agree.

    >>> import pcjax
    >>> pcjax.estimate(pcjax.datasets.bladder(), 0.0, equations=lambda m, d: d["size"] - m).status
    <Status.CONVERGED: 0>
    """

    status: Status | Array
    value: Array
    residual: Array
    iterations: Array
    overidentification: HypothesisTest | None = None
    _objective: Callable[[PyTree], Array] | None = transient()

    def objective(self, params: PyTree) -> Array:
        r"""$\sum_i w_i \text{loss}_i + \text{penalty}$ at any parameters, and infinity outside
        their bounds.

        It runs under jit and grad. For a likelihood and a prior, it is minus the log posterior.
        """
        if self._objective is None:
            raise ValueError(
                "Only a fit of a loss has an objective, and one that was saved, pickled or "
                "returned from jit does not keep it. Fit again."
            )
        return self._objective(params)

    def _heading(self) -> str:
        return "Estimates" if self.converged else f"Estimates. {Status(int(self.status)).reason}"

    def _tables(self) -> dict[str, pd.DataFrame]:
        test = self.overidentification
        return super()._tables() | (
            {} if test is None else {"Do the equations agree?": test.summary()}
        )
