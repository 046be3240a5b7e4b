"""The logarithm and the power, in forms that a CPU can vectorise.

In 64 bits XLA calls the C library for each element of these, but not for the exponential. These
forms take longer to compile, so only the functions that `estimate` solves get them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.types import Array

_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(0.5**0.5).view(np.uint64)
_ONE, _TWO_TO_52 = (np.float64(x).view(np.uint64) for x in (1, 2**_MANTISSA_BITS))
_EXPONENT_BIAS = 1023
_VAST = 1e300
_TERMS = 10  # of a series in s^2 <= 0.03, so the first one left out is below 1e-16


@jax.jit
def _logarithm(x: jax.Array) -> jax.Array:
    """With x = 2^e m and m between 0.71 and 1.41, log m = 2 artanh(s) for s = (m - 1) / (m + 1)."""
    # The shift makes the exponent's bits step up at the root of 2, and not at 2.
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_ONE - _ROOT_HALF)
    m = lax.bitcast_convert_type((bits & np.uint64(2**_MANTISSA_BITS - 1)) + _ROOT_HALF, float)
    # As the last digits of 2^52, the exponent becomes a float with no conversion, which is slow.
    raised = lax.bitcast_convert_type((bits >> np.uint64(_MANTISSA_BITS)) | _TWO_TO_52, float)
    e = lax.max(raised - (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), -np.inf)  # max bars regrouping
    s = (m - 1) / (m + 1)
    square, series = s * s, jnp.asarray(1 / (2 * _TERMS - 1))
    for k in range(_TERMS - 2, -1, -1):
        series = series * square + 1 / (2 * k + 1)
    edge = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), e * np.log(2) + 2 * s * series, edge)


@jax.custom_jvp
def logarithm(x: Array) -> jax.Array:
    """`jnp.log` of 64-bit floats, to within a few units in the last place."""
    return _logarithm(x)


# One division then serves all directions of a Hessian.
logarithm.defjvps(lambda change, _, x: change * (1 / x))


def power(base: Array, exponent: Array) -> jax.Array:
    """`base ** exponent`, for an exponent that is to be estimated."""
    zero, size = base == 0, jnp.abs(base)
    # At 0 this keeps the logarithm out of the derivatives, and those of a first or second power.
    rising = base * (exponent == 1) + base**2 * (exponent == 2)
    at_zero = jnp.where(exponent > 0, rising, jnp.where(exponent == 0, 1, np.inf))
    # An infinite base has a finite logarithm here, so that its power of 0 is 1.
    logs = jnp.where(size == np.inf, _VAST, logarithm(jnp.where(zero | (size == np.inf), 1, size)))
    odd = jnp.abs(lax.rem(lax.stop_gradient(exponent), 2.0))
    sign = jnp.where(odd == 0, 1, jnp.where(odd == 1, -1, np.nan))
    return jnp.where(zero, at_zero, jnp.where(base < 0, sign, 1)) * jnp.exp(exponent * logs)
