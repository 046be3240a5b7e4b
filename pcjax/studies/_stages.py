"""A replicate as two programs, the draws and their analysis.

An edit to the analysis then leaves the draws' program as it is, and the checks of a user's model
get their data from it.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.replay import Known, carry_out, is_number, read
from pcjax._core.jax_internals import Operation, Program, Trace, Value, ends_of, operations_of
from pcjax._core.types import Array


class Stage(NamedTuple):
    """Its inputs are in the order of their first use, so nothing outside it changes its program."""

    operations: list[Operation]
    results: list[Value]
    numbers: list[int]  # its places among all that `closed_over_by` lists
    shared: list[Value]  # the arrays and settings, which all replicates have in common
    own: list[Value]  # a replicate's index, and what the draws hand on

    def one(self, numbers: Array, shared: list, own: list) -> list:
        """For one replicate."""
        known: Known = {v.variable: x for v, x in zip(self.shared + self.own, [*shared, *own])}
        known |= {("number", place): numbers[i] for i, place in enumerate(self.numbers)}
        for operation in self.operations:
            carry_out(operation, known)
        return read(self.results, known)

    def batch(self, width: int, count: Array, numbers: Array, shared: list, stacks: list) -> list:
        """For the first `count` of a batch. At a `width` of 1 they go in turn."""
        if width > 1:
            return cast(list, jax.vmap(lambda own: self.one(numbers, shared, own))(stacks))

        def add(place: Array, found: list) -> list:
            own = [lax.dynamic_index_in_dim(stack, place, keepdims=False) for stack in stacks]
            pairs = zip(found, self.one(numbers, shared, own))
            return [lax.dynamic_update_index_in_dim(stack, x, place, 0) for stack, x in pairs]

        blanks = (blank(value, len(stacks[0])) for value in self.results)
        return cast(
            list, lax.fori_loop(0, count, add, [jnp.zeros(b.shape, b.dtype) for b in blanks])
        )


def blank(value: Value, *leading: int) -> jax.ShapeDtypeStruct:
    form = cast(jax.ShapeDtypeStruct, value.form)
    return jax.ShapeDtypeStruct((*leading, *form.shape), form.dtype)


def _variables(values: Iterable[Value]) -> list[Hashable]:
    return [value.variable for value in values]


def _needed_for(results: list[Value], operations: list[Operation]) -> list[Operation]:
    wanted, kept = set(_variables(results)), []
    for operation in reversed(operations):
        if not wanted.isdisjoint(_variables(operation.outputs)):
            wanted.update(_variables(operation.inputs))
            kept.append(operation)
    return kept[::-1]


def _with_numbers_named(program: Program) -> list[Operation]:
    places, named = itertools.count(), []
    for operation in operations_of(program):
        inputs = [
            Value(("number", next(places)), None, value.form) if is_number(value) else value
            for value in operation.inputs
        ]
        named.append(operation._replace(inputs=inputs))
    return named


def _stage(operations: list[Operation], results: list[Value], index: Value, common: set) -> Stage:
    made = {name for operation in operations for name in _variables(operation.outputs)} | {None}
    every = (index, *(value for operation in operations for value in operation.inputs), *results)
    inputs = {value.variable: value for value in every if value.variable not in made}
    numbers = [name for name in inputs if isinstance(name, tuple)]
    arrays = [value for name, value in inputs.items() if not isinstance(name, tuple)]
    return Stage(
        operations=operations,
        results=results,
        numbers=[place for _, place in numbers],
        shared=[value for value in arrays if value.variable in common],
        own=[value for value in arrays if value.variable not in common],
    )


def inputs_of(traced: Trace, *values: Array) -> Known:
    """Its arrays and then its arguments, by their variables."""
    return dict(zip(_variables(ends_of(cast(Program, traced.program))[1]), values, strict=True))


def draws_and_analysis(traced: Trace, n_data: int) -> tuple[Stage, Stage]:
    """The first argument in the trace is the index, and its last results are the data."""
    program = cast(Program, traced.program)
    _, inputs, outputs = ends_of(program)
    index, operations = inputs[len(traced.constants)], _with_numbers_named(program)
    common = set(_variables(inputs)) - {index.variable}
    results, data = outputs[: len(outputs) - n_data], outputs[len(outputs) - n_data :]
    drawing = _needed_for(data, operations)
    drawn = set(map(id, drawing))
    rest = [each for each in _needed_for(results, operations) if id(each) not in drawn]
    analysis = _stage(rest, results, index, common)
    # The draws give all of the data, whichever parts this analysis reads, and perhaps its key.
    others = [value for value in analysis.own[1:] if value.variable not in _variables(data)]
    return _stage(drawing, data + others, index, common), analysis


def elements_of(stage: Stage) -> int:
    """In its results for one replicate."""
    return sum(math.prod(blank(value).shape) for value in stage.results)


def run_stage(stage: Stage, program: Callable, count: int, numbers: Array, known: Known) -> list:
    """With its compiled `program`. Its results are added to what is `known`."""
    shared, own = read(stage.shared, known), read(stage.own, known)
    results = program(np.int64(count), np.asarray(numbers)[stage.numbers], shared, own)
    for name, result in zip(_variables(stage.results), results):
        known.setdefault(name, result)  # a shared array that is also a part of the data stays one
    return cast(list, results)
