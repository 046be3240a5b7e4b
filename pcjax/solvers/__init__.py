"""Solvers for non-negative and free parameters. Every solution is differentiable."""

from pcjax.solvers._isotonic import isotonic
from pcjax.solvers._minimize import minimize
from pcjax.solvers._npmle import npmle
from pcjax.solvers._qp import nonnegative_qp
from pcjax.solvers._roots import find_root
from pcjax.solvers._solution import Solution

__all__ = ["Solution", "find_root", "isotonic", "minimize", "nonnegative_qp", "npmle"]
