"""Compiling each of the library's programs with the effort that its work repays.

For a small file, compiling is nearly all of a first answer. So such a program is compiled quickly,
and again in full once it has been used much. Under a trace, off the CPU, or with a JAX that is not
known, this is `jax.jit`.
"""

import contextlib
import functools
import gc
import importlib
import inspect
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Generic, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered

from pcjax._compiling import code_space
from pcjax._compiling.program_store import StoredProgram, place_of
from pcjax._compiling.settings import require_64_bits
from pcjax._core import jax_internals
from pcjax._core.errors import check_choice
from pcjax._core.jax_internals import FULL, QUICK, current_settings
from pcjax._core.progress import working
from pcjax._core.tree import is_concrete

A = ParamSpec("A")
R = TypeVar("R")

_SMALL = 1 << 14  # elements in the largest argument
_FEW_REFITS = 1 << 19  # those elements, times the refits
_OFTEN, _LONG = 10, 1.0  # calls, and seconds in all
_counting = ContextVar("counting", default=True)
_counted: ContextVar[set | None] = ContextVar("counted", default=None)
_BRIEF = 0.2  # seconds. Such a program is not waited for, so that calls can overlap.


@contextlib.contextmanager
def one_off() -> Iterator[None]:
    """These calls are one piece of work, such as a fit of each group, and no sign of a loop."""
    token = _counting.set(False)
    try:
        yield
    finally:
        _counting.reset(token)


@contextlib.contextmanager
def one_piece_of_work() -> Iterator[None]:
    """Each program's calls count as one, as those of a solver's steps do."""
    token = _counted.set(set())
    try:
        yield
    finally:
        _counted.reset(token)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and searching them takes a fifth of it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def is_untraced() -> bool:
    """Whether an operation on known values gives a known value, as it does outside `jit`."""
    return jax_internals.surely_untraced() or is_concrete(jnp.add(0, 0))


def runs_directly() -> bool:
    """Whether a call goes straight to the one CPU: no trace, no debugging, no choice of device."""
    debugging = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
    return (
        jax_internals.surely_untraced()
        and not any(getattr(jax.config, name) for name in debugging)
        and jax.default_backend() == "cpu"
        and jax.device_count() == 1
    )


def _form(leaf: object) -> object:
    """What a compiled program is specialised to. A weak type changes how JAX promotes it."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf)


class _Program:
    """A kernel for one form of its arguments."""

    def __init__(self) -> None:
        self.lock, self.calls, self.seconds = threading.Lock(), 0, 0.0
        self.provisional = False  # compiled quickly, until use shows that more would pay
        self.compiled: StoredProgram | None = None
        self.brief = False  # too brief to show progress

    def count_call(self) -> None:
        counted = _counted.get()
        self.calls += _counting.get() and (counted is None or self not in counted)
        if counted is not None:
            counted.add(self)

    @property
    def much_used(self) -> bool:
        return self.calls >= _OFTEN or self.seconds > _LONG


class Kernel(Generic[A, R]):
    def __init__(self, function: Callable[A, R], static: tuple[str, ...], refits: str) -> None:
        functools.update_wrapper(self, function)
        self.name, self.static = f"{function.__module__}.{function.__name__}", static
        self.signature, self.refits = inspect.signature(function), refits
        self.jitted = jax.jit(function, static_argnames=static)
        self.programs: dict[tuple, _Program] = {}
        _kernels[self.name] = self
        code_space.RELEASES.extend([self.programs.clear, self.jitted.clear_cache])  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple:
        # A worker imports its own, as compiled programs cannot be pickled.
        return _by_name, (self.name,)

    def _lower(self, /, **arguments: object) -> Lowered:
        with collector_paused():
            return self.jitted.lower(**arguments)

    def __call__(self, *args: A.args, **kwargs: A.kwargs) -> R:
        require_64_bits()
        if not runs_directly():
            if not jax_internals.KNOWN:  # any call may then add a program
                code_space.free_if_crowded()
            return self.jitted(*args, **kwargs)
        arguments = self.signature.bind(*args, **kwargs).arguments
        fixed = {name: arguments.pop(name) for name in self.static if name in arguments}
        leaves, structure = jax.tree.flatten(arguments)
        if not is_concrete(leaves):
            return self.jitted(*args, **kwargs)
        identity, forms = (tuple(fixed.items()), structure), tuple(map(_form, leaves))
        key = identity, forms, current_settings()
        # Of two threads that get here together, setdefault gives both the same one.
        program = self.programs.get(key) or self.programs.setdefault(key, _Program())
        with program.lock:
            program.count_call()
            if program.compiled is None or program.provisional and program.much_used:
                effort, refits = _effort(), fixed.get(self.refits) or 1
                may_be_quick = not program.much_used and _is_light(leaves, refits)
                program.provisional = effort == "auto" and may_be_quick
                quick = program.provisional or effort == "quick"
                compiled = StoredProgram(
                    place_of(self.name, *identity, str(forms), quick),
                    functools.partial(self._lower, **fixed),
                    QUICK if quick else FULL,
                )
                compiled.prepare(**arguments)
                program.compiled = compiled  # only now, so that a failure leaves none half made
        if program.brief:
            return program.compiled(**arguments)
        start = time.monotonic()
        with working("Computing"):
            result = jax.block_until_ready(program.compiled(**arguments))
        seconds = time.monotonic() - start
        program.brief, program.seconds = seconds < _BRIEF, program.seconds + seconds
        return cast(R, result)


_kernels: dict[str, Kernel] = {}


def _by_name(name: str) -> Kernel:
    importlib.import_module(name.rpartition(".")[0])
    return _kernels[name]


def _effort() -> str:
    effort = os.environ.get("PCJAX_COMPILE") or "auto"
    check_choice("PCJAX_COMPILE", effort, ("auto", "quick", "full"))
    return effort


def first_programs_are_provisional() -> bool:
    """False if the user has chosen one effort for all programs."""
    return _effort() == "auto"


def _is_light(leaves: list, refits: int) -> bool:
    """Whether even a slow program would run for less time than optimising it takes."""
    size = max(map(np.size, leaves), default=0)
    return size <= _SMALL and size * refits <= _FEW_REFITS


def kernel(*static: str, refits: str = "") -> Callable[[Callable[A, R]], Kernel[A, R]]:
    """In place of `jax.jit`, for a function that closes over no data. It names static arguments.

    `refits` is the one among them that says how often the data are resampled and fitted again.
    """
    return lambda function: Kernel(function, static, refits)
