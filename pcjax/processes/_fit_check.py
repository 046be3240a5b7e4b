"""A score test that the rate needs no free factor in each of several stretches of age."""

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, weighted_quantile
from pcjax._numerics.linalg import inverse
from pcjax.inference import covariance
from pcjax.processes._history import Spells
from pcjax.processes._model import Model

_STRETCHES = 5
_NEGLIGIBLE = 1e-6  # as a share of the events


def _edges(model: Model) -> Array:
    """So that the stretches have like numbers of events."""
    rows = model.history.rows
    order, events = jnp.argsort(rows.stop), rows.own(model.history.weights) * rows.count
    inner = weighted_quantile(
        jnp.asarray(rows.stop)[order], events[order], np.arange(1, _STRETCHES) / _STRETCHES
    )
    return jnp.concatenate([jnp.zeros(1), inner, model.baseline.oldest[None]])


@kernel()
def score_test(model: Model, params: Array) -> tuple[Array, Array]:
    """The chi-square statistic and its degrees of freedom. Exact times are counted by stretch."""
    history, edges = model.history, _edges(model)
    rows, k = history.rows, model.parts(params)[2]
    start, stop = (
        jnp.clip(x[:, None], edges[:-1], edges[1:]).ravel() for x in (rows.start, rows.stop)
    )
    ends_here = (rows.stop[:, None] > edges[:-1]) & (rows.stop[:, None] <= edges[1:])
    pieces = Spells(
        subject=jnp.repeat(jnp.asarray(rows.subject), _STRETCHES),
        start=start,
        stop=stop,
        count=(rows.count[:, None] * ends_here).ravel(),
    )

    def in_cells(by_piece: Array) -> Array:
        """Exact rows end at events, so only a subject's sums are free of them."""
        table = by_piece.reshape(-1, _STRETCHES)
        return rows.summed(table, history.size).ravel() if history.exact else table.sum(1)

    def means(extended: Array) -> Array:
        factors = jnp.tile(jnp.exp(extended[:_STRETCHES]), len(rows.stop))
        return in_cells(factors * model.growth(extended[_STRETCHES:], pieces))

    owners = np.repeat(np.arange(history.size), _STRETCHES)
    cells = rows._replace(subject=owners, count=in_cells(pieces.count)) if history.exact else rows
    at = jnp.append(jnp.zeros(_STRETCHES), params)
    mean, slopes = means(at), jax.jacfwd(means)(at)
    directions, totals = divide(slopes, mean[:, None]), cells.summed(slopes, history.size)
    shrink = k / (1 + k * cells.summed(mean, history.size))
    information = (slopes.T * cells.own(history.weights)) @ directions
    information -= (totals.T * history.weights * shrink) @ totals
    scores = cells.summed(cells.count[:, None] * directions, history.size)
    scores -= model.frailties(params)[0][:, None] * totals

    # Take out what the model's own parameters could have fitted.
    fitted = information[:_STRETCHES, _STRETCHES:] @ inverse(information[_STRETCHES:, _STRETCHES:])
    residual = jnp.hstack([np.eye(_STRETCHES), -fitted])
    sizes, axes = jnp.linalg.eigh(residual @ information @ residual.T)
    used = sizes > _NEGLIGIBLE * (history.weights @ history.events)
    scores = scores @ residual.T @ axes * used
    variance = (
        covariance(scores, history.weights, history.cluster)
        if model.robust
        else jnp.diag(sizes * used)
    )
    score = history.weights @ scores
    return score @ inverse(variance) @ score, used.sum()
