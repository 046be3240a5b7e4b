"""A user's function as an argument of a kernel, known by what it computes and not by identity.

JAX knows a function by identity. So it compiles an inline lambda on every call, and serves a stale
program after a value that the function closes over has changed.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.outline import (
    Outline,
    outline_for_replay,
    outline_with_constants,
    outline_without_numbers,
)
from pcjax._compiling.replay import closed_over_by, run_with
from pcjax._core import jax_internals
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, PyTree

F = TypeVar("F")


def _shape_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf))


class StaticArgument(Generic[F]):
    """A static argument that equals another if `trial(value, *inputs)` has the same trace."""

    def __init__(
        self,
        value: F,
        trial: Callable[..., object] | None = None,
        *inputs: object,
        also: Hashable = (),
        frees_numbers: bool = False,
    ) -> None:
        """Without a trial, the value stands for itself. `also` is what a trace does not show.

        If it `frees_numbers`, those written in the trace are no part of it. The kernel must then
        take its `numbers` as an argument, and call it through `with_numbers`.
        """
        self.value, self.traced = value, None
        self.numbers: Array | None = None
        self.key: object = value if trial is None else object()  # which equals no other
        if trial is not None:
            self.trial = functools.partial(trial, value)
            self.inputs = jax.tree.map(_shape_of, inputs)
            self.traced = self._trace()
        if self.traced is not None:
            identity = self.traced
            if frees_numbers and jax_internals.KNOWN:
                traced = jax_internals.trace(self.trial, *self.inputs)
                identity, self.numbers = outline_without_numbers(traced), closed_over_by(traced)[1]
            code = getattr(value, "__code__", type(value))
            self.key = code, identity.before_derivatives(), also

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
        return isinstance(other, StaticArgument) and self.key == other.key


def with_numbers(numbers: Array, function: Callable[..., Array], *inputs: PyTree) -> Array:
    """`function(*inputs)`, with these in place of the numbers that are written in its trace."""
    traced = jax_internals.trace(function, *inputs)
    if len(closed_over_by(traced)[1]) != len(numbers):
        raise ValueError("Your function must do the same operations each time that it is called.")
    leaves = run_with(traced, traced.constants, numbers, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(traced.shapes), leaves)


def elementwise(function: F) -> StaticArgument[F]:
    """For a user's function of one array."""
    return StaticArgument(function, lambda f, x: f(x), np.zeros(3))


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


class TracedFunction(Tree):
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
