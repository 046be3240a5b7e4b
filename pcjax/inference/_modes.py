"""The mode of each subject's random effects, given its data, and the curvature there.

All subjects go at once. Each one's loss reads its own row of z alone, so one derivative of their
total serves them all.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import TracedFunction
from pcjax._core import jax_internals
from pcjax._core.types import Array, Flag
from pcjax.solvers import change_along

_FIRST_RADIUS = 2.0  # in standard deviations of the effects
# Lengths of Newton's step, in the subject's own standard errors. Below the first its gain may be
# lost in rounding, so it is taken on trust; and the last step squares the second.
_NEAR, _ARRIVED = 1e-3, 1e-7
_MOST_STEPS = 100
_UNROLLED = 3  # dimensions
_COUPLED = 1e-7  # a share of the slopes


def joint_loss(conditional: Callable[[Array], Array], z: Array) -> Array:
    """Minus the log density of each subject's data and effects, but for a constant."""
    return conditional(z) + (z**2).sum(1) / 2


def _slope(conditional: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """(subjects, dim), and the `joint_loss` itself."""
    value, pull_back = jax.vjp(functools.partial(joint_loss, conditional), z)
    return pull_back(jnp.ones_like(value))[0], value


class _Derivatives(NamedTuple):
    value: Array
    slope: Array
    hessian: Array  # (subjects, dim, dim)
    # The change of each one's loss as all subjects' effects move. Unless the losses are coupled,
    # it is the `slope`, which is the change of all their losses as each one's effects move.
    joint_slope: Array


def _derivatives(conditional: Callable[[Array], Array], z: Array) -> _Derivatives:
    def along(axis: Array) -> tuple:
        move = jnp.broadcast_to(axis, z.shape)
        return jax.jvp(functools.partial(_slope, conditional), (z,), (move,))

    (slope, value), changes = jax.vmap(along, out_axes=(None, -1))(np.eye(z.shape[1]))
    return _Derivatives(value, slope, *changes)


def inverse_root(hessian: Array, repaired: bool = False) -> Array:
    """For each subject, the triangular C with C C' the inverse of its Hessian H.

    The columns of the identity are made orthonormal under H, by Gram and Schmidt. That is NaN where
    H is not positive definite, unless it is `repaired` to give a step downhill.
    """
    index = np.arange(dim := hessian.shape[-1])

    def next_column(root: Array, k: Array | int) -> tuple[Array, None]:
        column = root[..., k]
        image = (hessian * column[:, None]).sum(2)
        square = (column * image).sum(1, keepdims=True)
        square = jnp.where(square > 0, square, 1 - square) if repaired else square
        overlaps = (root * image[..., None]).sum(1) / square * (index > k)
        scale = jnp.where(index == k, lax.rsqrt(square), 1)
        return (root - column[..., None] * overlaps[:, None]) * scale[:, None], None

    if dim == 1:
        return lax.rsqrt(jnp.where(hessian > 0, hessian, 1 - hessian) if repaired else hessian)
    root: Array = jnp.broadcast_to(np.eye(dim), hessian.shape)
    if dim > _UNROLLED:
        return lax.scan(next_column, root, index)[0]
    for k in range(dim):
        root = next_column(root, k)[0]
    return root


def _solved(root: Array, right: Array) -> Array:
    """H^-1 right, from the `inverse_root` of H."""
    return (root * (root * right[..., None]).sum(1)[:, None]).sum(2)


class _Descent(NamedTuple):
    z: Array
    value: Array
    step: Array  # Newton's, from z
    length: Array  # its own, in standard errors
    radius: Array  # the longest step to try
    is_coupled: Array
    number: Array | int


def descended(conditional: TracedFunction, shape: tuple[int, int]) -> tuple[Array, Array]:
    """The modes, by Newton's method within a radius of trust; and who depends on others' effects.

    A subject's mode is NaN if it does, or if none is found.
    """
    conditional = lax.stop_gradient(conditional)
    quick = functools.partial(conditional, solving=True)

    def attempt(old: _Descent) -> _Descent:
        wanted = jnp.sqrt((old.step**2).sum(1))
        z = old.z + old.step * jnp.minimum(old.radius / wanted, 1)[:, None]
        new = _derivatives(quick, z)
        step = -_solved(inverse_root(new.hessian, repaired=True), new.slope)
        length = jnp.sqrt(jnp.abs((step * new.slope).sum(1)))
        is_taken = (new.value <= old.value) | (old.length < _NEAR)
        is_taken = is_taken & jnp.isfinite(new.value + length) | (old.number == 0)
        size = (jnp.abs(new.slope) + jnp.abs(jnp.diagonal(new.hessian, 0, 1, 2))).sum(1)
        is_coupled = jnp.abs(new.slope - new.joint_slope).sum(1) > _COUPLED * size
        tried = jnp.minimum(old.radius, wanted)
        return _Descent(
            z=jnp.where(is_taken[:, None], z, old.z),
            value=jnp.where(is_taken, new.value, old.value),
            step=jnp.where(is_taken[:, None], step, old.step),
            length=jnp.where(is_taken, length, old.length),
            radius=jnp.where(is_taken, jnp.maximum(old.radius, 2 * tried), tried / 4),
            is_coupled=old.is_coupled | is_taken & is_coupled,
            number=old.number + 1,
        )

    def goes_on(now: _Descent) -> Flag:
        return (now.length > _ARRIVED).any() & (now.number < _MOST_STEPS) & ~now.is_coupled.any()

    zero, each = jnp.zeros(shape), jnp.ones(shape[0])
    start = _Descent(zero, np.inf * each, zero, each, _FIRST_RADIUS * each, each < 0, 0)
    last = lax.while_loop(goes_on, attempt, start)
    is_found = (last.length <= _ARRIVED) & ~last.is_coupled
    return jnp.where(is_found[:, None], last.z + last.step, np.nan), last.is_coupled


def root_at(conditional: TracedFunction, z: Array) -> Array:
    """The `inverse_root` of the Hessian at z."""
    return inverse_root(_derivatives(conditional, z).hessian)


def moving_mode(conditional: TracedFunction, found: Array) -> Array:
    """The modes that were `found`, as a function of all that the loss depends on."""
    if jax_internals.KNOWN:
        return _moving_by_rule(conditional, found)
    # An unknown JAX leaves integer arrays in the loss's closure, which a rule would outlive. Each
    # Newton step from the mode doubles the order of its error, so two give three derivatives.
    for _ in range(2):
        found -= _solved(root_at(conditional, found), _slope(conditional, found)[0])
    return found


@jax.custom_jvp
def _moving_by_rule(conditional: TracedFunction, found: Array) -> Array:
    return found


@functools.partial(_moving_by_rule.defjvp, symbolic_zeros=True)
def _mode_moves(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The slope stays 0, so d(mode) = -H^-1 (the slope's change by everything else).
    conditional, mode = primals[0], _moving_by_rule(*primals)
    push = change_along(lambda moved: _slope(moved, mode)[0], conditional, tangents[0])
    return mode, -_solved(root_at(conditional, mode), push)
