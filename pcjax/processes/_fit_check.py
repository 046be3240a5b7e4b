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
# A spline can fit five stretches all but exactly, and what is left is far from normal. So it gets
# more stretches than coefficients, and a contrast counts only with this share of one's events.
_SPARE_STRETCHES, _LEAST_SHARE = 3, 0.25
_ALONG_A_ROW = (np.arange(8) + 0.5) / 8


def _edges(model: Model, params: Array, stretches: int) -> Array:
    """So that the stretches have like numbers of events.

    A spline's are many and small, and edges at the events themselves would make its test reject
    too often. So it takes the expected events, spread along each row.
    """
    rows = model.history.rows
    ages, events = jnp.asarray(rows.stop), rows.own(model.history.weights) * rows.count
    if model.baseline.shape == "spline":
        ages = (rows.start + _ALONG_A_ROW[:, None] * (ages - rows.start)).ravel()
        expected = rows.own(model.history.weights) * model.growth(params, rows)
        events = jnp.tile(expected, len(_ALONG_A_ROW))
    order = jnp.argsort(ages)
    inner = weighted_quantile(ages[order], events[order], np.arange(1, stretches) / stretches)
    return jnp.concatenate([jnp.zeros(1), inner, model.baseline.oldest[None]])


@kernel()
def score_test(model: Model, params: Array) -> tuple[Array, Array]:
    """The chi-square statistic and its degrees of freedom. Exact times are counted by stretch."""
    stretches, negligible = _STRETCHES, _NEGLIGIBLE
    if model.baseline.shape == "spline":
        stretches = len(model.baseline.names) + _SPARE_STRETCHES
        negligible = _LEAST_SHARE / stretches
    history, edges = model.history, _edges(model, params, stretches)
    rows, k = history.rows, model.parts(params)[2]
    start, stop = (
        jnp.clip(x[:, None], edges[:-1], edges[1:]).ravel() for x in (rows.start, rows.stop)
    )
    ends_here = (rows.stop[:, None] > edges[:-1]) & (rows.stop[:, None] <= edges[1:])
    pieces = Spells(
        subject=jnp.repeat(jnp.asarray(rows.subject), stretches),
        start=start,
        stop=stop,
        count=(rows.count[:, None] * ends_here).ravel(),
    )

    def in_cells(by_piece: Array) -> Array:
        """Exact rows end at events, so only a subject's sums are free of them."""
        table = by_piece.reshape(-1, stretches)
        return rows.summed(table, history.size).ravel() if history.exact else table.sum(1)

    def means(extended: Array) -> Array:
        factors = jnp.tile(jnp.exp(extended[:stretches]), len(rows.stop))
        return in_cells(factors * model.growth(extended[stretches:], pieces))

    owners = np.repeat(np.arange(history.size), stretches)
    cells = rows._replace(subject=owners, count=in_cells(pieces.count)) if history.exact else rows
    at = jnp.append(jnp.zeros(stretches), params)
    mean, slopes = means(at), jax.jacfwd(means)(at)
    directions, totals = divide(slopes, mean[:, None]), cells.summed(slopes, history.size)
    shrink = k / (1 + k * cells.summed(mean, history.size))
    information = (slopes.T * cells.own(history.weights)) @ directions
    information -= (totals.T * history.weights * shrink) @ totals
    scores = cells.summed(cells.count[:, None] * directions, history.size)
    scores -= model.frailties(params)[0][:, None] * totals

    # Take out what the model's own parameters could have fitted.
    fitted = information[:stretches, stretches:] @ inverse(information[stretches:, stretches:])
    residual = jnp.hstack([np.eye(stretches), -fitted])
    sizes, axes = jnp.linalg.eigh(residual @ information @ residual.T)
    used = sizes > negligible * (history.weights @ history.events)
    scores = scores @ residual.T @ axes * used
    variance = (
        covariance(scores, history.weights, history.cluster)
        if model.robust
        else jnp.diag(sizes * used)
    )
    score = history.weights @ scores
    return score @ inverse(variance) @ score, used.sum()
