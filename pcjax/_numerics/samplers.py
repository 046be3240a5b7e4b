"""Exact samplers that run as a few passes over a whole array, which JAX's own do not."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from pcjax._core.types import Array, Scalar
from pcjax._numerics.batching import anywhere
from pcjax._numerics.platforms import accelerator_memory

_LARGE_MEAN = 30.0
_TERMS_PER_PASS = 8
_WORTH_A_LOOP = 256  # elements


class _Rejection(NamedTuple):
    draws: Array
    pending: Array
    number: Array | int


def _by_rejection(
    key: Array, propose: Callable[[Array, Array, Array], tuple[Array, Array]], wanted: Array
) -> Array:
    """Each element's first accepted proposal, which does not depend on the other elements."""

    def attempt(state: _Rejection) -> _Rejection:
        u, v = jax.random.uniform(jax.random.fold_in(key, state.number), (2, *wanted.shape))
        proposal, accepted = propose(state.pending, u, v)
        draws = jnp.where(state.pending, proposal, state.draws)
        return _Rejection(draws, state.pending & ~accepted, state.number + 1)

    start = _Rejection(jnp.zeros(wanted.shape), wanted, 1)
    return lax.while_loop(lambda state: anywhere(state.pending), attempt, start).draws


class _Inversion(NamedTuple):
    left: Array  # of the uniform variable
    term: Array
    passed: Array
    k: Array | float


def _poisson_by_inversion(u: Array, mean: Array) -> Array:
    def several_terms(state: _Inversion) -> _Inversion:
        left, term, passed, k = state
        for _ in range(_TERMS_PER_PASS):
            passed, k = passed + (left > 0), k + 1
            term = term * mean * (1 / k)
            left = left - term
        return _Inversion(left, term, passed, k)

    first = jnp.exp(-mean)
    # Past 120 terms, only rounding keeps anything left.
    return lax.while_loop(
        lambda state: anywhere(state.left > 0) & (state.k < 120),
        several_terms,
        _Inversion(u - first, first, jnp.zeros(u.shape, int), 0.0),
    ).passed.astype(float)


def _transformed_rejection(mean: Array, pending: Array, u: Array, v: Array) -> tuple[Array, Array]:
    """Algorithm PTRS of Hormann (1993), for means of 10 or more."""
    # Depending on `pending` stops XLA from lifting this work out of a loop that seldom runs.
    mean, u = jnp.where(pending, mean, _LARGE_MEAN), u - 0.5
    edge = 0.5 - jnp.abs(u)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a = -0.059 + 0.02483 * b
    k = jnp.floor((2 * a / edge + b) * u + mean + 0.43)
    hat = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
    possible = (k >= 0) & ((edge >= 0.013) | (v <= edge))
    return k, possible & (hat <= k * jnp.log(mean) - mean - lax.lgamma(k + 1))


def _poisson_by_rejection(key: Array, mean: Array, wanted: Array) -> Array:
    return _by_rejection(key, functools.partial(_transformed_rejection, mean), wanted)


@jax.jit
def poisson(key: Array, mean: Array) -> Array:
    """One Poisson count, as a float, for each mean; NaN where a mean is not in [0, 1e12].

    By inversion below a mean of 30, and by transformed rejection (Hormann 1993) above.

    Args:
        key: A JAX key.
        mean: The means.

    Returns:
        An array like `mean`.

    >>> import jax, jax.numpy as jnp
    >>> poisson(jax.random.key(0), jnp.zeros(2)).tolist()
    [0.0, 0.0]
    """
    mean = jnp.asarray(mean, float)
    valid = (mean >= 0) & (mean <= 1e12)
    large = valid & (mean >= _LARGE_MEAN)
    small = _poisson_by_inversion(
        jax.random.uniform(key, mean.shape), jnp.where(valid & ~large, mean, 0)
    )
    # A large mean in one data set of a batch must not cost all the others a pass.
    apart = mean.size >= _WORTH_A_LOOP and not accelerator_memory()
    draw = sequential_vmap(_poisson_by_rejection) if apart else _poisson_by_rejection
    rejected = draw(key, lax.stop_gradient(mean), large)
    return jnp.where(large, rejected, jnp.where(valid, small, jnp.nan))


@jax.jit
def gamma(key: Array, shape: Array) -> Array:
    """One gamma variable of scale 1 for each shape (Marsaglia and Tsang 2000); NaN if not > 0.

    Args:
        key: A JAX key.
        shape: The shape parameters.

    Returns:
        An array like `shape`.

    >>> import jax, jax.numpy as jnp
    >>> bool((gamma(jax.random.key(0), jnp.full(5, 2.0)) > 0).all())
    True
    """
    shape = jnp.asarray(shape, float)
    valid = (shape > 0) & jnp.isfinite(shape)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def propose(_: Array, u: Array, v: Array) -> tuple[Array, Array]:
        x = jnp.sqrt(2.0) * lax.erf_inv(2 * u - 1)
        cube = (1 + x / jnp.sqrt(9 * d)) ** 3
        return d * cube, (cube > 0) & (jnp.log(v) < x**2 / 2 + d * (1 - cube + jnp.log(cube)))

    boost = jnp.where(shape < 1, jax.random.uniform(key, shape.shape) ** (1 / shape), 1)
    return jnp.where(valid, boost * _by_rejection(key, propose, valid), jnp.nan)


def frailty(key: Array, variance: Scalar, size: int) -> Array:
    """Gamma multipliers of mean 1."""
    if isinstance(variance, int | float) and variance == 0:
        return jnp.ones(size)
    shape = jnp.broadcast_to(1 / jnp.where(variance == 0, 1.0, variance), (size,))
    return jnp.where(variance == 0, 1, gamma(key, shape) / shape)


def positive_stable(key: Array, index: Scalar, size: int) -> Array:
    """Variables with Laplace transform exp(-s^index), for 0 < index <= 1 (Kanter 1975)."""
    u, v = jax.random.uniform(key, (2, size), minval=1e-16)
    angle, rest = jnp.pi * u, 1 - index
    tail = (jnp.sin(rest * angle) / -jnp.log(v)) ** (rest / index)
    return jnp.sin(index * angle) * jnp.sin(angle) ** (-1 / index) * tail
