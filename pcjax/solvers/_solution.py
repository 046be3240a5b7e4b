"""The one result type of all solvers."""

from typing import Any

from pcjax._core.tree import Array, Tree


class Solution(Tree):
    """Where a solver stopped.

    Attributes:
        params: The solution. Its derivative in whatever the problem depends on is implicit,
            with the parameters that sit on a bound held there.
        value: The objective at the solution.
        residual: The largest scaled violation of the optimality (KKT) conditions.
        iterations: The number of steps taken.
        converged: Whether the residual is within the tolerance.

    >>> import pcjax
    >>> bool(pcjax.solvers.isotonic([2.0, 1.0]).converged)
    True
    """

    params: Any
    value: Array
    residual: Array
    iterations: Array
    converged: Array
    _hessian: Array | None = None  # passed from a solver to the implicit derivative
