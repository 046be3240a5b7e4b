"""Implicit differentiation: the derivative of a solution from its optimality conditions."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from pcjax._core import jax_internals
from pcjax._core.types import Array, PyTree
from pcjax._numerics.arrays import divide, lagged, piece_heads, sum_by
from pcjax._numerics.linalg import among, inverse, solve_general

T = TypeVar("T")


def detached(run: Callable[[], T]) -> T:
    """Call `run` without differentiating anything that it closes over."""
    converted, closed_over = jax.closure_convert(run)
    return converted(*lax.stop_gradient(closed_over))


def change_along(function: Callable[[PyTree], T], inputs: PyTree, tangents: PyTree) -> T:
    """Its derivative. A tangent of 0 is left out, as times an infinite slope it would be NaN."""
    leaves, structure = jax.tree.flatten(inputs)
    changes = enumerate(jax.tree.leaves(tangents))
    moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> T:
        return function(
            jax.tree.unflatten(structure, (moved.get(i, x) for i, x in enumerate(leaves)))
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def attach(
    equations: Callable[[Array], Array],
    root: Array,
    free: Array,
    jacobian: Array | None = None,
    symmetric: bool = True,
) -> Array:
    """Give `root` the derivative that keeps its `free` equations at zero.

    Passing the equations' Jacobian spares its compilation. A `symmetric` one is a Hessian, and
    passing only its approximate diagonal means that it is never formed. Any other is either whole
    or exactly diagonal.
    """
    if jax_internals.KNOWN:
        traced = jax_internals.trace(equations, root)
        return _attached(traced.run, symmetric, root, free, jacobian, traced.constants)
    held = lax.stop_gradient(root)
    return lax.custom_root(
        lambda y: jnp.where(free, equations(jnp.where(free, y, held)), y - held),
        held,
        lambda _, found: found,
        functools.partial(_solve_linearised, free, jacobian, symmetric),
    )


# `lax.custom_root` traces the derivative even where nothing asks for it, and this does not.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attached(
    run: Callable, symmetric: bool, root: Array, free: Array, jacobian: Array | None, inputs: list
) -> Array:
    return root


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _root_moves(
    run: Callable, symmetric: bool, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    x, (_, free, jacobian, inputs) = _attached(run, symmetric, *primals), primals
    # The equations stay 0, so d(root) = -(their slope in the root)^-1 (their change by the inputs).

    def conditions(y: Array, given: list) -> Array:
        # An unknown on its bound gets the equation y = constant, and so does not move.
        return jnp.where(free, run(given, jnp.where(free, y, x))[0], y)

    push = change_along(functools.partial(conditions, x), inputs, tangents[-1])
    _, apply = jax.linearize(lambda y: conditions(y, inputs), x)
    return x, -_solve_linearised(free, jacobian, symmetric, apply, push)


def _solve_linearised(
    free: Array,
    jacobian: Array | None,
    symmetric: bool,
    linearised: Callable[[Array], Array],
    push: Array,
) -> Array:
    def solve(apply: Callable[[Array], Array], right: Array, transposed: bool = False) -> Array:
        if jacobian is None:
            return inverse(jax.jacfwd(apply)(jnp.zeros_like(right))) @ right
        if jacobian.ndim == 2:
            identity, matrix = jnp.eye(len(right)), among(free, jacobian)
            inverted = inverse(matrix) if symmetric else solve_general(matrix, identity)[0]
            return (inverted.T if transposed else inverted) @ right
        if not symmetric:
            return divide(right, jacobian)
        y, remaining = conjugate_gradient(apply, right, jnp.where(free, jacobian, 1), 1e-11, 5000)
        return jnp.where(remaining < 1e-6, y, jnp.nan)

    # As a linear solve, JAX can transpose it for reverse mode without going through its loop.
    backwards = None if symmetric else functools.partial(solve, transposed=True)
    return lax.custom_linear_solve(linearised, push, solve, backwards, symmetric=symmetric)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_found(function: Callable[..., T], result: T, *inputs: PyTree) -> T:
    """`function(*inputs)`, whose `result` a loop has left. Only a derivative traces it again."""
    return result


@functools.partial(already_found.defjvp, symbolic_zeros=True)
def _found_moves(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    change = change_along(lambda inputs: function(*inputs), primals[1:], tangents[1:])
    return already_found(function, *primals), change


def on_face(x: Array, others_free: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """Restrict x, a step function's values and then other unknowns, to its flat pieces.

    Returns the coordinate that stands for each one, which are free, and their curvature.
    """
    size = len(x) - len(others_free)
    jumps = x[:size] - lagged(x[:size]) > 0
    heads = jnp.concatenate([piece_heads(jumps), jnp.arange(size, len(x), dtype=jnp.int32)])
    return heads, jnp.concatenate([jumps, others_free]), sum_by(heads, curvature, len(x))


def attach_step(
    objective: Callable[[Array], Array], x: Array, others_free: Array, curvature: Array
) -> Array:
    """`attach` for a minimiser whose first unknowns are a step function."""
    heads, free, diagonal = on_face(x, others_free, curvature)
    return attach(jax.grad(lambda y: objective(y[heads])), x, free, diagonal)[heads]


class _Conjugate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # of the residual
    steps: Array


def conjugate_gradient(
    apply: Callable[[Array], Array], right: Array, diagonal: Array, tolerance: float, max_steps: int
) -> tuple[Array, Array]:
    """Solve apply(x) = right, stopping at negative curvature. Also return the relative residual."""
    scaled = divide(right, diagonal)
    initial = right @ scaled

    def step(state: _Conjugate) -> _Conjugate:
        image = apply(state.direction)
        curvature = state.direction @ image
        length = jnp.where(curvature > 0, state.size / curvature, 0)
        residual = state.residual - length * image
        scaled = divide(residual, diagonal)
        size = residual @ scaled
        return _Conjugate(
            x=state.x + length * state.direction,
            residual=residual,
            direction=scaled + size / state.size * state.direction,
            size=size,
            steps=jnp.where(curvature > 0, state.steps + 1, max_steps),
        )

    last = lax.while_loop(
        lambda state: (state.size > tolerance**2 * initial) & (state.steps < max_steps),
        step,
        _Conjugate(jnp.zeros_like(right), right, scaled, initial, jnp.asarray(0)),
    )
    return last.x, jnp.sqrt(divide(last.size, initial))
