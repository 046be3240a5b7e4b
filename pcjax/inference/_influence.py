"""Influence functions as derivatives in the weights: the infinitesimal jackknife."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from pcjax._compiling.staging import staged
from pcjax._core.types import Array, PyTree
from pcjax._numerics.batching import batch_width, map_batched

# So few rows are quicker one by one, as a batch of sums by subject has to be transposed.
_FEW_VALUES = 8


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

        widest = 1 if value.size <= _FEW_VALUES else 16
        rows = map_batched(row, jnp.arange(value.size), batch_width(4 * len(weights), widest))
        return value, rows.T.reshape(len(weights), *value.shape), aux

    value, effects, aux = staged(run)
    return (value, effects, aux) if has_aux else (value, effects)


def influence(function: Callable, weights: Array) -> Array:
    """d function / d $w_i$ for each subject i, along a new first axis (Jaeckel 1972).

    Args:
        function: Any JAX function of the weights.
        weights: One frequency per subject.

    Returns:
        An array: subjects first, then the function's own axes.

    >>> import jax.numpy as jnp
    >>> x = jnp.array([1.0, 3.0])
    >>> influence(lambda w: w @ x / w.sum(), jnp.ones(2)).tolist()
    [-0.5, 0.5]
    """
    return linearize(function, weights)[1]
