"""Running sums and maxima: in order on a CPU, and as trees on an accelerator.

They are primitives, so that tracing and differentiating one costs no more than an addition does.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.jax_internals import along_first_axis
from pcjax._core.types import Array
from pcjax._numerics.platforms import FORCED_PARALLEL, by_platform


def _sum_in_order(x: jax.Array, reverse: bool) -> jax.Array:
    """XLA makes one kernel of a loop only if its rows are short. Others go column by column."""
    size, columns = len(x), math.prod(x.shape[1:])
    if not (4 < columns < 256 and size):
        zero = lax.full(x.shape[1:], 0, x.dtype)
        return lax.scan(lambda total, row: (lax.add(total, row),) * 2, zero, x, reverse=reverse)[1]

    def step(state: tuple, value: jax.Array) -> tuple[tuple, jax.Array]:
        fresh = lax.eq(state[0], np.int32(0))
        total = lax.select(fresh, value, lax.add(state[1], value))
        return (lax.select(fresh, np.int32(size), state[0]) - 1, total), total

    flat = x.reshape(size, columns).T.ravel()
    sums = lax.scan(step, (np.int32(0), lax.full((), 0, x.dtype)), flat, reverse=reverse)[1]
    return sums.reshape(columns, size).T.reshape(x.shape)


def _sum_by_tree(x: jax.Array, reverse: bool) -> jax.Array:
    """A tree rounds each sum its own way, so a run of zeros must be made flat again."""
    if reverse:
        return _sum_by_tree(x[::-1], False)[::-1]
    sums = lax.cumsum(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return sums
    changed = jnp.where(x != 0, lax.broadcasted_iota(jnp.int32, x.shape, 0), 0)
    return jnp.take_along_axis(sums, lax.cummax(changed), 0)


def _max_in_order(x: jax.Array) -> jax.Array:
    return lax.scan(lambda top, row: (lax.max(top, row),) * 2, x[0], x)[1]


def _operation(name: str, serial: Callable, parallel: Callable, linear: bool = False) -> Callable:
    def plain(x: jax.Array, **options: bool) -> jax.Array:
        return by_platform(lambda x: serial(x, **options), lambda x: parallel(x, **options), x)

    return along_first_axis(name, plain, None if FORCED_PARALLEL else serial, parallel, linear)


_sum = _operation("running_sum", _sum_in_order, _sum_by_tree, linear=True)
_max = _operation("running_max", _max_in_order, lax.cummax)


def running_sum(x: Array, reverse: bool = False) -> Array:
    """Cumulative sums along the first axis. A run of zeros stays exactly flat."""
    return _sum(jnp.asarray(x), reverse=reverse)


def running_max(x: Array) -> Array:
    """Cumulative maxima along the first axis, which have no derivative."""
    return _max(lax.stop_gradient(jnp.asarray(x)))
