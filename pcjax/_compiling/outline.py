"""What a traced program computes, as a hashable value, so that equal programs compile once."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import os
import re
import sys
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.replay import is_number
from pcjax._core import jax_internals
from pcjax._core.jax_internals import Operation, Program, Value
from pcjax._core.tree import is_concrete
from pcjax._core.types import PyTree
from pcjax._numerics.batching import anywhere

_LIBRARIES = tuple(
    folder + os.sep
    for folder in (os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__)))
)
_HEAVY_LOOP = 400_000  # elements written in one round
_arrays: ContextVar[list | None] = ContextVar("arrays", default=None)
_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclasses.dataclass(eq=False)
class Outline:
    """The defaults assume the worst, for a program that cannot be read."""

    parts: tuple
    largest: int = sys.maxsize  # the size of the largest array
    work: int = sys.maxsize  # the total size over all operations
    # A heavy branch, or a heavy loop of no fixed length. One of `if_needed` counts in `work` alone.
    uneven: bool = True
    own_rules: bool = True  # the user has defined a derivative
    calls_python: bool = False
    has_arrays: bool = True  # written into it, or into a program within it
    hides_arrays: bool = True  # some lie within a user's own `jit` or loop, and may be data
    own_bodies: bool = False  # a user's own `jit`, loop or branch, whose trace JAX remembers
    reverse_only: bool = False  # a `custom_vjp`, which has no forward derivative

    def __post_init__(self) -> None:
        self.code = hash(self.parts)

    def before_derivatives(self) -> Hashable:
        """The identity of a program that is yet to be differentiated.

        A user's rule may have changed unseen, so a program that has one equals no other.
        """
        return object() if self.own_rules else self

    def __hash__(self) -> int:
        return self.code

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Outline) and self.parts == other.parts)

    @functools.cached_property
    def is_known_throughout(self) -> bool:
        """Whether another process that traces the same program gets the same `digest`."""
        return not (self.calls_python or _has_unknown(self.parts))

    @functools.cached_property
    def digest(self) -> str:
        """The same in every process for the same program. A host callback equals nothing."""
        text = _spelled(object() if self.calls_python else self.parts)
        return hashlib.sha256(text.encode()).hexdigest()


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x[0-9a-fA-F]+", "", text)


def _has_unknown(part: object) -> bool:
    if isinstance(part, Outline):
        return not part.is_known_throughout
    return any(map(_has_unknown, part)) if isinstance(part, tuple) else type(part) is object


def _spelled(part: object) -> str:
    """As text that is the same in every process. A bare object stands for the unknown."""
    if isinstance(part, Outline):
        return part.digest
    if isinstance(part, tuple):
        return f"({','.join(map(_spelled, part))})"
    if isinstance(part, bytes):
        return hashlib.sha256(part).hexdigest()
    if type(part) is object:
        return uuid.uuid4().hex
    return without_addresses(repr(part))


def _array_key(value: object) -> Hashable:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def _option_key(option: object, inner: list[Outline]) -> Hashable:
    if jax_internals.is_program(option):
        inner.append(outline(option))  # type: ignore[arg-type]
        return inner[-1]
    if isinstance(option, tuple | list):
        return tuple(_option_key(item, inner) for item in option)
    try:
        hash(option)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled afresh
    return option


def _is_own(option: object) -> bool:
    """Whether an operation's option is a program, or branches, that a user wrote."""
    if isinstance(option, tuple):
        return any(map(_is_own, option))
    if not jax_internals.is_program(option):
        return False
    source = jax_internals.source_of(option)  # type: ignore[arg-type]
    return bool(source) and not source.startswith(_LIBRARIES)


def _is_agreed(operation: Operation, agreed: set) -> bool:
    """Whether it makes, or branches on, a flag from `anywhere`, which is one for a whole batch."""
    if operation.batching_rule:
        return operation.batching_rule is anywhere.vmap_rule
    return operation.passes_flag_on and operation.inputs[0].variable in agreed


def outline(program: "Program | None") -> Outline:
    if program is None:
        return Outline((object(),))
    if program not in _known:
        _known[program] = _outline(program, values=True)
    return _known[program]


def outline_for_replay(program: "Program | None") -> Outline:
    """Without the values of its arrays and numbers, which `run_with` is given as arguments."""
    return outline(None) if program is None else _outline(program, values=False)


def _outline(program: Program, values: bool) -> Outline:
    """With or without the `values` of its arrays and numbers."""
    numbers: dict = {}  # variables go by their order of appearance, as each trace makes new ones
    agreed: set = set()

    def names(listed: list[Value], with_numbers: bool = True) -> Iterator:
        for value in listed:
            if value.variable is not None:
                yield numbers.setdefault(value.variable, len(numbers)), value.form
            else:
                shown = with_numbers or not is_number(value)
                yield _array_key(value.number) if shown else None, value.form

    constants, inputs, outputs = jax_internals.ends_of(program)
    parts: list[tuple] = [(*map(_array_key, constants if values else ()), *names(inputs))]
    has_arrays, hides_arrays = len(constants) > 0, False
    largest, work, uneven, own_rules, calls_python = 1, 0, False, False, False
    own_bodies = reverse_only = False
    for operation in jax_internals.operations_of(program):
        inner: list[Outline] = []
        keys = tuple((name, _option_key(value, inner)) for name, value in operation.options.items())
        parts.append(
            (operation.primitive, keys, *names(operation.inputs + operation.outputs, values))
        )
        # A derivative rule is not part of the trace. Ours and JAX's cannot change; a user's can.
        own_rules |= not all(file.startswith(_LIBRARIES) for file in operation.rule_files)
        own_rules |= any(part.own_rules for part in inner)
        calls_python |= operation.calls_python
        has_arrays |= any(part.has_arrays for part in inner)
        hides_arrays |= any(part.hides_arrays for part in inner)
        own_bodies |= any(part.own_bodies for part in inner)
        own_bodies |= _is_own(tuple(operation.options.values()))
        reverse_only |= operation.is_reverse_only or any(part.reverse_only for part in inner)

        # The rest estimates memory and work, from which a study sizes its batches.
        sizes = [math.prod(getattr(value.form, "shape", ())) for value in operation.outputs]
        if platforms := operation.platforms:  # only this platform's branch will run
            inner = inner[:1] if jax.default_backend() in (platforms[0] or ()) else inner[-1:]
        inside = sum(part.work for part in inner)
        work += sum(sizes) + inside
        uneven |= any(part.uneven for part in inner)
        if not _is_agreed(operation, agreed):
            largest = max([largest, *sizes, *(part.largest for part in inner)])
            uneven |= operation.is_loop_or_branch and not platforms and inside > _HEAVY_LOOP
        elif not operation.is_loop_or_branch:
            agreed.update(value.variable for value in operation.outputs)
    parts.append(tuple(names(outputs)))
    if values and has_arrays:
        hides_arrays |= not jax_internals.source_of(program).startswith(_LIBRARIES)
    return Outline(
        parts=tuple(parts),
        largest=largest,
        work=work,
        uneven=uneven,
        own_rules=own_rules,
        calls_python=calls_python,
        has_arrays=has_arrays,
        hides_arrays=hides_arrays,
        own_bodies=own_bodies,
        reverse_only=reverse_only,
    )


@contextlib.contextmanager
def arrays_met() -> Iterator[list]:
    """The arrays that kernels traced in this block hold as part of a user's function."""
    token = _arrays.set(met := [])  # type: ignore[var-annotated]
    try:
        yield met
    finally:
        _arrays.reset(token)


def outline_with_constants(function: Callable[..., PyTree], *inputs: PyTree) -> Outline | None:
    """It covers the values of the arrays that the function closes over. None if they are traced."""
    if not jax_internals.KNOWN:  # the text is slow to make, but still shows a changed closure
        return Outline((jax.jit(lambda *x: function(*x)).lower(*inputs).as_text(),))
    traced = jax_internals.trace(function, *inputs)
    if not is_concrete(traced.constants):
        return None
    found = outline(traced.program)
    if traced.constants and (met := _arrays.get()) is not None:
        met += traced.constants
    return dataclasses.replace(found, parts=(found, *map(_array_key, traced.constants)))


def outline_without_numbers(traced: jax_internals.Trace) -> Outline:
    """As `outline_with_constants`, but for the single numbers, which `run_with` can replace."""
    found = outline_for_replay(traced.program)
    return dataclasses.replace(found, parts=(found, *map(_array_key, traced.constants)))
