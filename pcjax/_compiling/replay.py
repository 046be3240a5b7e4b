"""Running a traced program again with changes that leave its results as they are.

These make a user's function quick without asking the user to write it in any special way.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._core import jax_internals
from pcjax._core.jax_internals import Operation, Trace, Value, ends_of, operations_of
from pcjax._core.types import Array, PyTree
from pcjax._numerics.elementary import logarithm, power

T = TypeVar("T")
Known = dict[Hashable, Array]


def _is_double(value: Value) -> bool:
    return getattr(value.form, "dtype", None) == np.float64


def is_number(value: Value) -> bool:
    """Whether it is one float that is written in the program, as a Python number is."""
    return value.variable is None and _is_double(value) and np.ndim(value.number) == 0  # type: ignore[arg-type]


def closed_over_by(traced: Trace) -> tuple[list[Array], Array]:
    """Its arrays, and its numbers in order, but for any in a loop or an inner `jit`."""
    if (program := traced.program) is None:
        return traced.constants, np.zeros(0)
    inputs = (value for operation in operations_of(program) for value in operation.inputs)
    return traced.constants, np.array([x.number for x in inputs if is_number(x)], float)


def read(values: Iterable[Value], known: Known, numbers: Iterator[Array] | None = None) -> list:
    """The values of these inputs. Given `numbers`, they stand in for those in the program."""

    def one(value: Value) -> object:
        if value.variable is not None:
            return known[value.variable]
        return next(numbers) if numbers is not None and is_number(value) else value.number

    return list(map(one, values))


def _variables(values: Iterable[Value]) -> list[Hashable]:
    return [value.variable for value in values]


def carry_out(operation: Operation, known: Known) -> None:
    results = operation.apply(read(operation.inputs, known))
    known.update(zip(_variables(operation.outputs), results))


def _quicker(operation: Operation, varying: set) -> Callable[..., jax.Array] | None:
    """A form that vectorises, for the logarithm of what varies, or for a power that does."""
    if operation.name not in ("log", "pow") or operation.inputs[-1].variable not in varying:
        return None
    form = logarithm if operation.name == "log" else power
    return form if all(map(_is_double, operation.inputs)) else None


def run_with(
    traced: Trace, arrays: Sequence[Array], numbers: Array, *leaves: Array, varying: int = 0
) -> list:
    """The leaves of its result, with these in place of what it has `closed_over_by`.

    A solver is at work on so many `varying` leaves at the start of its inputs.
    """
    if (program := traced.program) is None:
        return traced.run(arrays, *leaves)
    _, inputs, outputs = ends_of(program)
    known: Known = dict(zip(_variables(inputs), (*arrays, *leaves), strict=True))
    changing = set(_variables(inputs[len(arrays) : len(arrays) + varying]))
    # The numbers are met again in the order in which `closed_over_by` listed them.
    each = (numbers[index] for index in range(len(numbers)))
    for operation in operations_of(program):
        arguments, quicker = read(operation.inputs, known, each), _quicker(operation, changing)
        results = [quicker(*arguments)] if quicker else operation.apply(arguments)
        known.update(zip(_variables(operation.outputs), results))
        if not changing.isdisjoint(_variables(operation.inputs)):
            # What only a comparison or an index passes on is not being estimated.
            changing.update(_variables(filter(_is_double, operation.outputs)))
    return read(outputs, known)


def with_fixed_part_done(function: Callable[[Array], T], x: Array) -> Callable[[Array], T]:
    """The same function, after doing now all of its work that does not depend on its argument.

    A solver then repeats neither a spline's basis nor a first stage's whole fit at every step.
    """
    traced = jax_internals.trace(function, jnp.asarray(x))
    if traced.program is None:
        return function
    _, (*constants, argument), outputs = ends_of(traced.program)
    done: Known = dict(zip(_variables(constants), traced.constants, strict=True))
    left: list[Operation] = []
    for operation in operations_of(traced.program):
        is_fixed = all(v.variable is None or v.variable in done for v in operation.inputs)
        if is_fixed:
            carry_out(operation, done)
        # A broadcast is free where it is used, and would otherwise be held in memory.
        if not is_fixed or operation.name == "broadcast_in_dim":
            left.append(operation)

    def rest(x: Array) -> PyTree:
        known = done | {argument.variable: x}
        for operation in left:
            carry_out(operation, known)
        return jax.tree.unflatten(jax.tree.structure(traced.shapes), read(outputs, known))

    return rest
