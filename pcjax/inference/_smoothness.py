"""Finding where a user's function is not smooth enough for the sandwich.

The sandwich takes the slope of the estimating equations from derivatives, which do not see a jump.
A trimmed loss has one for each subject, and a spline has a corner where it ends.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.kernels import one_off
from pcjax._core.doubts import doubt, noted
from pcjax._core.limits import TIE
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._numerics.arrays import divide
from pcjax.basis import ISpline
from pcjax.data import Subjects
from pcjax.inference._evaluating import evaluate
from pcjax.inference._own_model import OwnModel, rows_at
from pcjax.inference._unknowns import Unknowns, prepared

# Lobatto's rule on [-1, 1]. It is exact to degree 7, and its nodes include the ends.
_NODES = np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_NODE_WEIGHTS = np.array([1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10])
_MOST_DIRECTIONS = 4
_LARGEST_MISSED_SHARE = 0.15  # errors that are too small by this much cover 90%
_ROUNDING, _SLOPE_ROUNDING = 1e-9, 1e-13
_LEAST_CHANGE = 0.1  # in those units. A move that changes less shows only rounding.


class _RisingPastItsEnd(ISpline):
    def __call__(self, t: ArrayLike) -> Array:
        past = jnp.maximum(jnp.asarray(t, float) / jnp.asarray(self.upper) - 1 - TIE, 0)
        return super().__call__(t) + past[..., None]


def _is_spline(node: object) -> bool:
    return isinstance(node, ISpline)


def _with_rising_ends(params: PyTree) -> PyTree:
    def rising(node: PyTree) -> PyTree:
        if not _is_spline(node):
            return node
        return _RisingPastItsEnd(knots=node.knots, upper=node.upper, degree=node.degree)

    return jax.tree.map(rising, params, is_leaf=_is_spline)


def within_bounds(model: OwnModel, x: Array, moves: Array) -> Array:
    """Rows of moves of the unknowns after the step curve, as moves of all that stay in bounds."""
    moves = np.pad(moves, [(0, 0), (len(x) - moves.shape[1], 0)])
    room = np.minimum(x - model.lower, model.upper - x)
    moves = np.where(room > 0, moves, 0)
    # A loss may be infinite on a bound, so a move goes only half of the way there.
    return moves / np.maximum(divide(np.abs(moves), room / 2).max(1, keepdims=True), 1)


def _moves(model: OwnModel, x: Array, cov: Array) -> Array:
    """Rows that each move one parameter by its error, and the others as they go with it."""
    chosen = np.flatnonzero(np.diag(cov) > 0)
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), _MOST_DIRECTIONS)).astype(int)]
    return within_bounds(model, x, cov[chosen] / np.sqrt(np.diag(cov))[chosen, None])


def _missed_share(model: OwnModel, x: Array, moves: Array) -> float:
    """How much of the equations' change along a move is not the integral of their derivative.

    For a smooth function that is nothing, however curved it is.
    """
    size, centre = Unknowns(model.start).size, evaluate(model, x).local
    actual, implied = [], []
    for move in moves:
        along = [evaluate(model, x + node * move).local if node else centre for node in _NODES]
        actual.append(along[-1].equations - along[0].equations)
        implied.append(_NODE_WEIGHTS @ [local.matrix @ move[size:] for local in along])
    # Each equation has its own scale, which is never as small as its rounding.
    level = centre.magnitude
    level = level if centre.is_root else np.sqrt(level * np.abs(np.diag(centre.matrix)))
    level = level + np.abs(centre.matrix) @ np.abs(x[size:])
    unit = np.maximum(np.linalg.norm(np.nan_to_num(implied), axis=0), _SLOPE_ROUNDING * level)
    missed, whole = (
        np.linalg.norm(divide(y, unit), axis=1)
        for y in (np.subtract(actual, implied), np.array(implied))
    )
    return np.nan_to_num(divide(missed, whole) * (whole > _LEAST_CHANGE)).max()


def _reads_past_a_spline(model: OwnModel, terms: Callable, x: Array) -> bool:
    """Whether the function changes if its splines go on rising."""

    def continued(params: PyTree, data: Subjects) -> PyTree:
        return terms(_with_rising_ends(params), data)

    rising = rows_at(
        model._replace(terms=TracedFunction.of(continued, model.params, model.data)), x
    )
    flat = evaluate(model, x, solves_curve=False).rows
    return bool((np.abs(np.asarray(rising) - flat) > _ROUNDING * np.abs(flat).max(0)).any())


def warn_if_rough(model: OwnModel, terms: Callable, x: Array, cov: Array) -> None:
    """For known estimates x with this covariance, where `terms` is the user's function."""
    if not (np.isfinite(cov).all() and (np.diag(cov) > 0).any()):
        return
    splines = list(filter(_is_spline, jax.tree.leaves(model.start, is_leaf=_is_spline)))
    if splines and _reads_past_a_spline(model, terms, x):
        ends = " or ".join(dict.fromkeys(f"{float(spline.upper):g}" for spline in splines))
        doubt(
            f"The function reads a spline past its end, at time {ends}, where it is only held "
            "flat. That can bias every estimate. Give ISpline(upper=...) the latest time read."
        )
    elif (missed := _missed_share(model, x, _moves(model, x, cov))) > _LARGEST_MISSED_SHARE:
        doubt(
            "The loss has kinks, or the equations have jumps, which derivatives do not see: over "
            f"one standard error they miss {missed:.0%} of the change. So the errors may be wrong "
            "by as much. Smooth the function, or take errors from pcjax.inference.bootstrap."
        )


def warn_if_loss_rough(loss: Callable, data: Subjects, params: PyTree, cov: Array) -> None:
    """The same for `loss(params, data)`, which was fitted by other means than `estimate`."""
    if not is_concrete(data, params, cov):
        noted().unchecked = True
    elif np.isfinite(cov).all():
        data = data.active()
        start, lower, upper = prepared(data, params, None, None)
        model = OwnModel(
            data=data,
            start=start,
            lower=lower,
            upper=upper,
            terms=TracedFunction.of(loss, start, data),
            penalty=None,
            cluster=None,
            form="loss",
        )
        with one_off():
            warn_if_rough(model, loss, Unknowns(start).vector(), cov)
