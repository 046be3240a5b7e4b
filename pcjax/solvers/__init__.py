"""Solvers for minima and roots, with or without bounds. Every solution is differentiable."""

from pcjax.solvers._isotonic import isotonic
from pcjax.solvers._minimize import find_root, minimize
from pcjax.solvers._npmle import npmle
from pcjax.solvers._problem import Problem, Steps
from pcjax.solvers._qp import nonnegative_qp
from pcjax.solvers._solution import Solution, Status
from pcjax.solvers._solve import solve

__all__ = [
    "Problem",
    "Solution",
    "Status",
    "Steps",
    "find_root",
    "isotonic",
    "minimize",
    "nonnegative_qp",
    "npmle",
    "solve",
]
