"""Compiling a user's function once, by what it computes and not by which object it is.

JAX knows a function by identity. So it compiles an inline lambda on every call, and serves a stale
program after a value that the function closes over has changed.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core.outline import outline
from pcjax._core.progress import working
from pcjax._core.tree import is_concrete

T = TypeVar("T")
F = TypeVar("F")


class Recent(Generic[T]):
    """The last few things made, by key. Threads that want the same one make it once."""

    def __init__(self, most: int) -> None:
        self.most, self.lock = most, threading.RLock()
        self.kept: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            if key not in self.kept:
                self.kept[key] = make()
            self.kept.move_to_end(key)
            if len(self.kept) > self.most:
                self.kept.popitem(last=False)
            return self.kept[key]


_staged: Recent[Callable[..., list[jax.Array]]] = Recent(32)


def staged(work: Callable[[], T]) -> T:
    """`work()`, traced afresh, and compiled only if the trace is new. Its arrays may change."""
    if not is_concrete(jnp.add(0, 0)):  # an outer jit is collecting a program already
        return work()
    try:
        program, shapes = jax.make_jaxpr(lambda: work(), return_shape=True)()
    except TypeError:  # it branches on a value, or returns what is not an array
        return work()
    run = functools.partial(jax.core.eval_jaxpr, program.jaxpr)
    if is_concrete(program.consts):  # an outline does not tell derivative rules apart
        run = _staged.get(outline(program.jaxpr), lambda: jax.jit(run))  # type: ignore[assignment]
    with working("Computing"):
        leaves = jax.block_until_ready(run(program.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


class Recognised(Generic[F]):
    """A static argument that equals another if `trial(value, *inputs)` has the same trace."""

    def __init__(
        self,
        value: F,
        trial: Callable[..., object] | None = None,
        *inputs: object,
        also: Hashable = (),
    ) -> None:
        """Without a trial, the value stands for itself. `also` is what a trace does not show."""
        self.value = value
        self.key: object = value if trial is None else object()
        if trial is not None:
            # If the trial fails, the real call is compiled afresh, or raises the better error.
            with contextlib.suppress(Exception):
                program = jax.make_jaxpr(functools.partial(trial, value))(*inputs)
                if is_concrete(program.consts):
                    self.key = getattr(value, "__code__", type(value)), outline(program), also

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recognised) and self.key == other.key


def elementwise(function: F) -> Recognised[F]:
    """For a user's function of one array."""
    return Recognised(function, lambda f, x: f(x), np.zeros(3))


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
