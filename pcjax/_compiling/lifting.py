"""A user's function as data: its trace, and the arrays that it closes over."""

from collections.abc import Callable
from typing import Self

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from pcjax._compiling.outline import evaluate, outline, without_constants
from pcjax._core.tree import Tree, static
from pcjax._core.types import Array, PyTree


class _Trace:
    """Equal to another of the same code that computes the same from its inputs and constants."""

    def __init__(self, code: object, jaxpr: core.Jaxpr, shapes: PyTree) -> None:
        self.jaxpr, self.shapes, self.structure = jaxpr, shapes, jax.tree.structure(shapes)
        self.key = code, outline(jaxpr).before_derivatives(), self.structure

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trace) and self.key == other.key


class Lifted(Tree):
    """An argument for a compiled kernel. It takes inputs shaped like those it was traced with."""

    trace: _Trace = static()
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *inputs: PyTree) -> Self:
        # A fresh lambda, as JAX would remember the function's trace and miss a changed closure.
        program, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*inputs)
        code = getattr(function, "__code__", type(function))
        return cls(
            trace=_Trace(code, without_constants(program), shapes), constants=list(program.consts)
        )

    def __call__(self, *inputs: PyTree) -> PyTree:
        outputs = evaluate(self.trace.jaxpr, self.constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.trace.structure, outputs)


def reads_input(function: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether the function's result depends on its argument at all."""
    program = jax.make_jaxpr(function)(x)
    return partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1][0]
