"""Influence functions as derivatives in the weights: the infinitesimal jackknife."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.batching import batch_width, map_batched
from pcjax._core.compiling import staged
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import namespace
from pcjax._core.types import Array, PyTree


def checked_weights(weights: Array) -> Array:
    weights = namespace(weights).asarray(weights, float)
    good = (weights >= 0) & (weights < np.inf)
    message = "Weights must be finite and not negative, but one at position {} is not."
    return nan_unless(require(good, lambda: message.format(good.argmin())), weights)


def linearize(function: Callable, weights: Array, *, has_aux: bool = False) -> tuple:
    """The value of an array function and its influence, from one evaluation.

    With `has_aux`, the function returns (value, anything), and the latter comes back third.

    >>> import jax.numpy as jnp
    >>> x = jnp.array([1.0, 3.0])
    >>> value, effects = linearize(lambda w: w @ x / w.sum(), jnp.ones(2))
    >>> float(value), effects.tolist()
    (2.0, [-0.5, 0.5])
    """
    weights = jnp.asarray(weights, float)

    def as_array(w: Array) -> tuple[Array, PyTree]:
        value, aux = function(w) if has_aux else (function(w), None)
        return jnp.asarray(value, float), aux

    def run() -> tuple[Array, Array, PyTree]:
        value, pull_back, aux = jax.vjp(as_array, weights, has_aux=True)

        def row(index: Array) -> Array:
            return pull_back((jnp.arange(value.size) == index).reshape(value.shape) * 1.0)[0]

        rows = map_batched(row, jnp.arange(value.size), batch_width(4 * len(weights), 16))
        return value, rows.T.reshape(len(weights), *value.shape), aux

    value, effects, aux = staged(run)
    return (value, effects, aux) if has_aux else (value, effects)


def influence(function: Callable, weights: Array) -> Array:
    """d function / d w_i for each subject i, along a new first axis (Jaeckel 1972).

    >>> import jax.numpy as jnp
    >>> x = jnp.array([1.0, 3.0])
    >>> influence(lambda w: w @ x / w.sum(), jnp.ones(2)).tolist()
    [-0.5, 0.5]
    """
    return linearize(function, weights)[1]


def covariance(effects: Array, weights: Array) -> Array:
    """sum_i w_i u_i u_i' for influences u, each flattened to a vector.

    >>> import jax.numpy as jnp
    >>> covariance(jnp.array([-0.5, 0.5]), jnp.ones(2)).tolist()
    [[0.5]]
    """
    weights = jnp.asarray(weights, float)
    effects = jnp.where(weights[:, None] == 0, 0, effects.reshape(len(weights), -1))
    return (effects.T * weights) @ effects


def sandwich(function: Callable, weights: Array) -> Array:
    """The sandwich covariance of a function of the weights, through all of its stages.

    >>> import pcjax
    >>> data = pcjax.datasets.bladder()
    >>> mean_at_24 = lambda w: pcjax.fit_mean(data.with_weights(w), loss="pseudo")(24.0)
    >>> sandwich(mean_at_24, data.weights).shape
    (1, 1)
    """
    return covariance(influence(function, weights), checked_weights(weights))
