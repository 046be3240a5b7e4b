"""Finding where a user's function is not smooth enough for the sandwich.

The sandwich takes the slope of the estimating equations from derivatives, which do not see a jump.
A trimmed loss has one for each subject, and a spline has a corner where it ends.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._compiling.staging import Lifted
from pcjax._core.doubts import doubt, noted
from pcjax._core.limits import TIE
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._numerics.arrays import divide
from pcjax.basis import ISpline
from pcjax.data import Subjects
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns, prepared

# Lobatto's rule on [-1, 1]. It is exact to degree 7, and its nodes include the ends.
_NODES = np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_NODE_WEIGHTS = np.array([1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10])
_MOST_DIRECTIONS = 4
_LARGEST_MISSED_SHARE = 0.15  # errors that are too small by this much cover 90%
_ROUNDING = 1e-9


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


def _moves(model: OwnModel, x: Array, cov: Array) -> Array:
    """Rows that each move one parameter by its error, and the others as they go with it."""
    chosen = np.flatnonzero(np.diag(cov) > 0)
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(cov), _MOST_DIRECTIONS)).astype(int)]
    moves = np.pad(
        cov[chosen] / np.sqrt(np.diag(cov))[chosen, None], [(0, 0), (len(x) - len(cov), 0)]
    )
    room = np.minimum(x - model.lower, model.upper - x)
    moves = np.where(room > 0, moves, 0)
    # A loss may be infinite on a bound, so a move goes only half of the way there.
    return moves / np.maximum(divide(np.abs(moves), room / 2).max(1, keepdims=True), 1)


def _missed_share(model: OwnModel, x: Array, moves: Array) -> Array:
    """How much of the equations' change along a move is not the integral of their derivative.

    For a smooth function that is nothing, however curved it is.
    """
    unknowns, weights = Unknowns(model.start), model.data.weights

    def equations(x: Array) -> Array:
        if model.form in ("equations", "moments"):
            return model.sums(unknowns.tree(x, True), weights)
        return jax.grad(lambda x: model.total(unknowns.tree(x, True), weights))(x)[unknowns.size :]

    def along(move: Array) -> tuple[Array, Array]:
        return lax.map(lambda node: jax.jvp(equations, (x + node * move,), (move,)), _NODES)

    values, slopes = lax.map(along, moves)
    actual, implied = values[:, -1] - values[:, 0], jnp.einsum("n,mne->me", _NODE_WEIGHTS, slopes)
    unit = jnp.linalg.norm(implied, axis=0)  # each equation has its own scale
    missed, whole = (jnp.linalg.norm(divide(y, unit), axis=1) for y in (actual - implied, implied))
    return jnp.nanmax(divide(missed, whole))


@kernel()
def _roughness(
    model: OwnModel, continued: Lifted | None, x: Array, moves: Array
) -> tuple[Array, Array]:
    """The missed share, and whether the function changes if its splines go on rising."""
    reads_past = jnp.asarray(False)
    if continued is not None:
        params, weights = Unknowns(model.start).tree(x, True), model.data.weights
        flat, rising = (m.rows(params, weights) for m in (model, model._replace(terms=continued)))
        reads_past = (jnp.abs(rising - flat) > _ROUNDING * jnp.abs(flat).max(0)).any()
    return _missed_share(model, x, moves), reads_past


def warn_if_rough(model: OwnModel, terms: Callable, x: Array, cov: Array) -> None:
    """For known estimates x with this covariance, where `terms` is the user's function."""
    if not (np.isfinite(cov).all() and (np.diag(cov) > 0).any()):
        return
    splines = list(filter(_is_spline, jax.tree.leaves(model.start, is_leaf=_is_spline)))

    def continued(params: PyTree, data: Subjects) -> PyTree:
        return terms(_with_rising_ends(params), data)

    lifted = Lifted.of(continued, model.start, model.data) if splines else None
    missed, reads_past = to_host(_roughness(model, lifted, x, _moves(model, x, cov)))
    if reads_past:
        ends = " or ".join(dict.fromkeys(f"{float(spline.upper):g}" for spline in splines))
        doubt(
            f"The function reads a spline past its end, at time {ends}, where it is only held "
            "flat. That can bias every estimate. Give ISpline(upper=...) the latest time read."
        )
    elif missed > _LARGEST_MISSED_SHARE:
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
            terms=Lifted.of(loss, start, data),
            penalty=None,
            cluster=None,
            form="loss",
        )
        warn_if_rough(model, loss, Unknowns(start).vector(), cov)
