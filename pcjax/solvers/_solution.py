"""The one result type of all solvers."""

from typing import Self, cast

import jax.numpy as jnp

from pcjax._core.failure import nan_unless
from pcjax._core.tree import Tree, namespace
from pcjax._core.types import Array, Flag, PyTree
from pcjax.results.status import Status


class Solution(Tree):
    """Where a solver stopped.

    Attributes:
        params: The solution. Its derivative in whatever the problem depends on is implicit,
            with the parameters that sit on a bound held there.
        value: The objective at the solution.
        residual: The largest scaled violation of the optimality (KKT) conditions.
        iterations: The number of steps taken.
        converged: Whether it found a solution. If not, under a trace, `params` are NaN.
        status: A `Status`, which says why not.
        undetermined: Shaped like `params`: which of them the problem leaves open, if checked.

    >>> import pcjax
    >>> bool(pcjax.solvers.isotonic([2.0, 1.0]).converged)
    True
    """

    params: PyTree
    value: Array
    residual: Array
    iterations: Array
    converged: Array
    status: Array = cast(Array, None)  # None in a solution that was saved in format 1
    undetermined: PyTree = None
    _hessian: Array | None = None  # passed from a solver to the implicit derivative
    _gradient: Array | None = None  # and to the checks of a minimum

    def failing(self, fault: Flag, status: Status) -> Self:
        """The same, failed with this status where `fault` holds and nothing failed before."""
        xp = namespace(self, fault)
        return self._replace(
            converged=xp.logical_and(self.converged, xp.logical_not(fault)),
            status=xp.where(xp.logical_and(self.converged, fault), int(status), self.status),
        )

    def checked(self) -> Self:
        """Under a trace, with NaN for the parameters and the value if it failed."""
        params, value = nan_unless(self.converged, (self.params, self.value))
        return self._replace(params=params, value=value)

    @classmethod
    def stopped(
        cls,
        params: PyTree,
        value: Array | None,
        residual: Array,
        iterations: Array,
        tolerance: float,
        most: int,
    ) -> Self:
        """A solution with the status that its residual and its steps imply."""
        finite = ~jnp.isnan(residual) & (value is None or jnp.isfinite(value))
        short = jnp.where(iterations >= most, int(Status.STEP_LIMIT), int(Status.NO_PROGRESS))
        status = jnp.where(
            finite, jnp.where(residual <= tolerance, 0, short), int(Status.NOT_FINITE)
        )
        return cls(
            params=params,
            value=cast(Array, value),  # a caller that has none yet fills it in
            residual=residual,
            iterations=iterations,
            converged=status == 0,
            status=status,
        )
