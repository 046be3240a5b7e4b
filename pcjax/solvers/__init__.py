"""Solvers for minima and roots, with or without bounds. Every solution is differentiable."""

from pcjax._core.released import shown_names
from pcjax.results.status import Status
from pcjax.solvers._first_order import after_steps as after_steps
from pcjax.solvers._implicit import already_found as already_found
from pcjax.solvers._implicit import attach as attach
from pcjax.solvers._implicit import attach_step as attach_step
from pcjax.solvers._implicit import change_along as change_along
from pcjax.solvers._isotonic import isotonic, isotonic_step
from pcjax.solvers._marquardt import SEARCHING as SEARCHING
from pcjax.solvers._marquardt import Limits as Limits
from pcjax.solvers._marquardt import Search as Search
from pcjax.solvers._marquardt import advance as advance
from pcjax.solvers._marquardt import begin as begin
from pcjax.solvers._minimize import find_root, minimize
from pcjax.solvers._monotone import icm_newton as icm_newton
from pcjax.solvers._monotone import profile_directions as profile_directions
from pcjax.solvers._npmle import npmle
from pcjax.solvers._problem import Optimiser as Optimiser
from pcjax.solvers._problem import Problem, Solver, Steps
from pcjax.solvers._qp import nonnegative_qp
from pcjax.solvers._quadratic import Local as Local
from pcjax.solvers._quadratic import Region as Region
from pcjax.solvers._solution import Solution
from pcjax.solvers._solve import limits_or as limits_or
from pcjax.solvers._solve import recognise_solver, solve

__all__ = [
    "Problem",
    "Solution",
    "Solver",
    "Status",
    "Steps",
    "find_root",
    "isotonic",
    "isotonic_step",
    "minimize",
    "nonnegative_qp",
    "npmle",
    "recognise_solver",
    "solve",
]

__dir__ = shown_names(__name__)
