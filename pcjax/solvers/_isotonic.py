"""Weighted isotonic regression by pooling adjacent violators."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, sum_by
from pcjax._numerics.platforms import by_platform
from pcjax._numerics.running import running_sum
from pcjax.results.status import Status
from pcjax.solvers._solution import Solution


def _get(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


class _Block(NamedTuple):
    total: Array
    weight: Array
    first: Array  # index


class _Pooling(NamedTuple):
    following: Array
    depth: Array
    current: _Block
    top: _Block
    stack: _Block


@sequential_vmap
def _pool_on_stack(sums: Array, weights: Array) -> tuple[Array, Array]:
    """Each point's block, and the number of steps, which is at most twice the number of points.

    Each step pushes the current block on a stack or merges it with the top one. The step writes
    the stack before it reads it and carries the top as scalars, so XLA makes one in-place kernel
    of the loop. Batching would undo that, hence the sequential vmap.
    """
    size, zero = len(sums), jnp.int32(0)

    def step(state: _Pooling) -> _Pooling:
        following, depth, current, top, stack = state
        merge = (depth > 0) & (top.total * current.weight >= current.total * top.weight)
        stack = _Block(*(_put(column, depth + 1, value) for column, value in zip(stack, current)))
        depth = jnp.where(merge, depth - 1, depth + 1)
        current = _Block(
            jnp.where(merge, current.total + top.total, _get(sums, following)),
            jnp.where(merge, current.weight + top.weight, _get(weights, following)),
            jnp.where(merge, top.first, following),
        )
        top = _Block(*(_get(column, depth) for column in stack))
        return _Pooling(following + ~merge, depth, current, top, stack)

    first = _Block(sums[0], weights[0], zero)
    empty = _Block(*(jnp.zeros(size + 1, value.dtype) for value in first))
    _, depth, _, _, stack = lax.while_loop(
        lambda state: state.following <= size, step, _Pooling(zero + 1, zero, first, first, empty)
    )
    heads = jnp.where(jnp.arange(size) < depth, stack.first[1:], 0)
    return running_sum(jnp.zeros(size, jnp.int32).at[heads].set(1)) - 1, 2 * size - depth


class _Merging(NamedTuple):
    heads: Array  # whether each point begins a block
    block: Array
    changed: Array
    rounds: Array


def _pool_all_at_once(sums: Array, weights: Array) -> tuple[Array, Array]:
    """The same blocks, by merging every violating pair in each round. It takes about log m."""
    size = len(sums)

    def merge(state: _Merging) -> _Merging:
        block = running_sum(state.heads.astype(jnp.int32))
        total, weight = sum_by(block, jnp.stack([sums, weights], 1), size).T
        violates = lagged(total) * weight >= total * lagged(weight)
        merged = state.heads & violates[block]
        return _Merging(state.heads & ~merged, block, merged.any(), state.rounds + 1)

    heads = (weights != 0) & (jnp.arange(size) > jnp.argmax(weights != 0))
    start = _Merging(heads, jnp.zeros(size, jnp.int32), jnp.asarray(True), jnp.int32(0))
    last = lax.while_loop(lambda state: state.changed, merge, start)
    return last.block, last.rounds


@functools.partial(jax.jit, inline=True)
def _pool(sums: Array, weights: Array) -> tuple[Array, Array]:
    return by_platform(_pool_on_stack, _pool_all_at_once, sums, weights)


def _fit(sums: Array, weights: Array) -> tuple[Array, Array, Array]:
    block, steps = _pool(*lax.stop_gradient((sums, weights)))
    means = divide(sum_by(block, sums, len(sums)), sum_by(block, weights, len(sums)))
    return means[block], block, steps


def isotonic_step(sums: Array, weights: Array) -> Array:
    """The non-decreasing fit to sums / weights, as a step function that starts from 0.

    >>> isotonic_step(jnp.array([0.0, 6.0, 0.0]), jnp.array([0.0, 2.0, 1.0])).tolist()
    [0.0, 2.0, 2.0]
    """
    weighted = weights > 0
    begun = jnp.arange(len(weights)) >= jnp.argmax(weighted)
    return jnp.where(begun, _fit(jnp.where(weighted, sums, 0), weights)[0], 0)


@kernel()
def _solve(y: Array, weights: Array) -> Solution:
    fitted, block, steps = _fit(weights * y, weights)
    # Optimal if, and only if, the residuals' running sum is never negative and is 0 at each jump.
    running = lax.stop_gradient(running_sum(weights * (y - fitted)))
    ends = jnp.diff(block, append=len(y)) != 0
    violation = jnp.where(ends, jnp.abs(running), jnp.maximum(-running, 0)).max()
    residual = divide(violation, lax.stop_gradient(weights @ jnp.abs(y)))
    found = Solution.stopped(
        fitted, weights @ (y - fitted) ** 2, residual, steps, 1e-9, 2 * len(y) + 1
    )
    return found.failing((weights < 0).any(), Status.INVALID_INPUT)


def isotonic(y: Array, weights: Array | None = None) -> Solution:
    r"""Minimise $\sum w (y - f)^2$ over non-decreasing f, in linear time (Barlow et al. 1972).

    A point of weight 0 takes the value of the weighted point before it, or else of the first.

    Args:
        y: The values, in order.
        weights: One for each.

    Returns:
        A `Solution`.

    >>> isotonic([1.0, 3.0, 2.0, 4.0]).params.tolist()
    [1.0, 2.5, 2.5, 4.0]
    """
    y = jnp.asarray(y, float)
    weights = jnp.ones_like(y) if weights is None else jnp.asarray(weights, float)
    import chex  # slow to import, and the fits do not come this way

    chex.assert_rank(y, 1)
    chex.assert_equal_shape([y, weights])
    return _solve(y, weights).checked()
