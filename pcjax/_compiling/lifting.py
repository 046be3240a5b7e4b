"""A user's function as data: its trace, and the arrays that it closes over."""

from collections.abc import Callable
from typing import Self

import jax

from pcjax._compiling.outline import outline
from pcjax._core import jax_internals
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, PyTree


class _Code:
    """Equal to another of the same source that computes the same from its inputs and constants."""

    def __init__(self, source: object, traced: jax_internals.Trace) -> None:
        self.run, self.shapes = traced.run, traced.shapes
        self.structure = jax.tree.structure(traced.shapes)
        self.key = source, outline(traced.program).before_derivatives(), self.structure

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


class Lifted(Tree):
    """An argument for a compiled kernel. It takes inputs shaped like those it was traced with."""

    trace: _Code = static()
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *inputs: PyTree) -> Self:
        traced = jax_internals.trace(function, *inputs)
        source = getattr(function, "__code__", type(function))
        return cls(trace=_Code(source, traced), constants=traced.constants)

    def __call__(self, *inputs: PyTree) -> PyTree:
        outputs = self.trace.run(self.constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.trace.structure, outputs)
