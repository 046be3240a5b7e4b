"""Compiling a user's function once, by what it computes and not by which object it is.

JAX knows a function by identity. So it compiles an inline lambda on every call, and serves a stale
program after a value that the function closes over has changed.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling import code_space
from pcjax._compiling.kernels import is_untraced
from pcjax._compiling.outline import Outline, outline, outline_for_replay, outline_with_constants
from pcjax._compiling.replay import closed_over_by, run_with
from pcjax._compiling.settings import require_64_bits
from pcjax._core import jax_internals
from pcjax._core.limits import check_count
from pcjax._core.progress import working
from pcjax._core.tree import Tree, is_concrete, static
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.arrays import as_key
from pcjax._numerics.batching import map_batched

T = TypeVar("T")
F = TypeVar("F")


class Recent(Generic[T]):
    """The last few things made, by key. Threads that want the same one make it once."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.lock = capacity, threading.RLock()
        self.kept: OrderedDict[Hashable, T] = OrderedDict()
        code_space.RELEASES.append(self.kept.clear)

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            found = self.kept.pop(key, None) or make()
            self.kept[key] = found  # at the end, as the most recent
            if len(self.kept) > self.capacity:
                self.kept.popitem(last=False)
            return found


_staged: Recent[Callable[..., list[jax.Array]]] = Recent(32)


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


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))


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
        self.value, self.traced = value, None
        self.key: object = value if trial is None else object()  # which equals no other
        if trial is not None:
            self.trial = functools.partial(trial, value)
            self.inputs = jax.tree.map(_shape_of, inputs)
            self.traced = self._trace()
        if self.traced is not None:
            code = getattr(value, "__code__", type(value))
            self.key = code, self.traced.before_derivatives(), also

    def _trace(self) -> Outline | None:
        """None if it fails. The real call is then compiled afresh, or raises the better error."""
        with contextlib.suppress(Exception):
            return outline_with_constants(self.trial, *self.inputs)
        return None

    def require_unchanged(self) -> None:
        """Call this before work that traces the value again, after the fit that was given it."""
        if self.traced is not None and self._trace() != self.traced:
            name = getattr(self.value, "__name__", "function")
            raise ValueError(
                f"Your {name!r} no longer computes what it did in this fit: a value that it reads "
                "has changed. Restore that value, or fit again."
            )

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


def over_draws(function: Callable, draws: int, seed: Seed, width: int) -> PyTree:
    """function(key) for each draw. A draw's key depends on the seed and its index alone."""
    check_count("draws", draws, "draws", least=2)
    key = as_key(seed)

    def draw(index: Array) -> PyTree:
        return function(jax.random.fold_in(key, index))

    return staged(lambda: map_batched(draw, jnp.arange(draws), width))


class _Code:
    """Equal to another of the same source that computes the same from its arguments."""

    def __init__(self, source: object, traced: jax_internals.Trace) -> None:
        # This is a key in JAX's caches, which must not keep the user's arrays alive.
        self.traced, self.shapes = traced._replace(constants=[]), traced.shapes
        self.structure = jax.tree.structure(traced.shapes)
        self.outline = outline_for_replay(traced.program)
        self.key = source, self.outline.before_derivatives(), self.structure

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


class Lifted(Tree):
    """An argument for a compiled kernel. It takes inputs shaped like those it was traced with.

    The arrays and numbers that the function closes over are leaves, so new ones compile nothing.
    """

    trace: _Code = static()
    constants: list[Array]
    numbers: Array

    @classmethod
    def of(cls, function: Callable[..., PyTree], *inputs: PyTree) -> Self:
        source = getattr(function, "__code__", type(function))
        code = _Code(source, traced := jax_internals.trace(function, *inputs))
        if code.outline.own_bodies:  # JAX may have kept their traces from before a global changed
            with jax_internals.nothing_remembered():
                code = _Code(source, traced := jax_internals.trace(function, *inputs))
        constants, numbers = closed_over_by(traced)
        return cls(trace=code, constants=constants, numbers=numbers)

    def __call__(self, *inputs: PyTree, solving: bool = False) -> PyTree:
        """`solving` says that a solver is at work on the first input."""
        leaves, varying = jax.tree.leaves(inputs), solving * len(jax.tree.leaves(inputs[0]))
        outputs = run_with(
            self.trace.traced, self.constants, self.numbers, *leaves, varying=varying
        )
        return jax.tree.unflatten(self.trace.structure, outputs)
