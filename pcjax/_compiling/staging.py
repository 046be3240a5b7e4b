"""Compiling a piece of work that calls a user's function, unless its trace was met before."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp

from pcjax._compiling import code_space
from pcjax._compiling.kernels import is_untraced
from pcjax._compiling.outline import outline
from pcjax._compiling.settings import require_64_bits
from pcjax._core import jax_internals
from pcjax._core.limits import check_count
from pcjax._core.progress import working
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.arrays import as_key
from pcjax._numerics.batching import map_batched

T = TypeVar("T")


class _Entry(Generic[T]):
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.value: T | None = None


class LruCache(Generic[T]):
    """The last few things made, by key. Threads that want the same one make it once."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.lock = capacity, threading.Lock()
        self.kept: OrderedDict[Hashable, _Entry[T]] = OrderedDict()
        code_space.RELEASES.append(self.kept.clear)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            entry = self.kept.pop(key, None) or _Entry()
            self.kept[key] = entry  # at the end, as the most recent
            if len(self.kept) > self.capacity:
                self.kept.popitem(last=False)
        with entry.lock:  # its own, so that others can be made meanwhile
            entry.value = entry.value or make()
            return entry.value


_staged: LruCache[Callable[..., list[jax.Array]]] = LruCache(32)


def _jitted(function: Callable) -> Callable:
    code_space.free_if_crowded()
    return jax.jit(function)


def staged(work: Callable[[], T]) -> T:
    """`work()`, traced afresh, and compiled only if the trace is new. Its arrays may change."""
    require_64_bits()
    if not is_untraced():  # an outer jit is collecting a program already
        return work()
    try:
        program, run, constants, shapes = jax_internals.trace(work)
    except TypeError:  # it branches on a value, or returns what is not an array
        return work()
    if is_concrete(constants):  # an outline does not tell derivative rules apart
        run = _staged.get(outline(program), functools.partial(_jitted, run))
    with working("Computing"):
        leaves = jax.block_until_ready(run(constants))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


@contextlib.contextmanager
def kept_off_disk() -> Iterator[None]:
    """Write nothing to JAX's compilation cache: a program holds the arrays that it closes over."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    jax.config.update(name, float("inf"))
    try:
        yield
    finally:
        jax.config.update(name, before)


def over_draws(function: Callable, draws: int, seed: Seed, width: int) -> PyTree:
    """function(key) for each draw. A draw's key depends on the seed and its index alone."""
    check_count("draws", draws, "draws", least=2)
    key = as_key(seed)

    def draw(index: Array) -> PyTree:
        return function(jax.random.fold_in(key, index))

    return staged(lambda: map_batched(draw, jnp.arange(draws), width))
