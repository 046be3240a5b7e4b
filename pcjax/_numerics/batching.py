"""Mapping a function over many inputs in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from pcjax._core.types import Array, Flag, PyTree, Scalar
from pcjax._numerics.arrays import pad
from pcjax._numerics.platforms import accelerator_memory

T = TypeVar("T")

# On a CPU, vectorising pays while a batch's arrays stay within the processor's cache.
_BATCH_ELEMENTS = 1 << 15
_BYTES_PER_ELEMENT = 1024  # allows for some 128 arrays of that size at once
_WIDEST = 4096


def batch_width(elements: int, widest: int = 64) -> int:
    """How many items of this size to vmap at once. `widest` holds on a CPU."""
    if memory := accelerator_memory():
        # A share only, as this map may run within a study's batch.
        return width_within(memory // 16, _BYTES_PER_ELEMENT * elements)
    width = min(_BATCH_ELEMENTS // max(elements, 1), widest)
    return 1 << width.bit_length() - 1 if width >= 4 else 1


def width_within(memory: int, each: int) -> int:
    """The largest power of two of items that fit, and at least 1."""
    return 1 << min(max(memory // max(each, 1), 1), _WIDEST).bit_length() - 1


def in_blocks(x: Array, width: int, value: Scalar = 0) -> Array:
    """x with its first axis cut into blocks of `width`, the last one padded."""
    blocks = -(-len(x) // width)
    return pad(x, blocks * width, value).reshape(blocks, width, *x.shape[1:])


def map_where(function: Callable, blocks: PyTree, needed: Flag) -> PyTree:
    """`function` on each needed block and zeros for the rest, recomputed when differentiated.

    Keeping no intermediate is what holds a sum over two long axes to linear memory.
    """
    shapes = jax.eval_shape(function, jax.tree.map(lambda x: x[0], blocks))

    def skip(_: PyTree) -> PyTree:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

    one = jax.checkpoint(lambda pair: lax.cond(pair[0], function, skip, pair[1]), prevent_cse=False)
    return lax.map(one, (needed, blocks))


def map_batched(function: Callable, items: Array, width: int) -> PyTree:
    """`vmap(function)(items)`, `width` items at a time, compiling the function once."""
    count = len(items)
    width = min(width, count)
    if width <= 1:
        return lax.map(function, items)
    batches = -(-count // width)
    index = jnp.minimum(jnp.arange(batches * width), count - 1).reshape(batches, width)
    mapped = lax.map(jax.vmap(function), items[index])
    return jax.tree.map(lambda x: x.reshape(batches * width, *x.shape[2:])[:count], mapped)


@custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any is true, here or in another member of a `vmap`.

    A loop or branch on this stays one for the whole batch, where JAX would mask all that it holds.
    """
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_in_batch(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def if_needed(needed: Flag, work: Callable[[], T], otherwise: T) -> T:
    """`work()` if needed. Under `vmap` it is skipped unless some member needs it."""
    found = lax.cond(anywhere(needed), work, lambda: otherwise)
    return jax.tree.map(lambda new, old: jnp.where(needed, new, old), found, otherwise)
