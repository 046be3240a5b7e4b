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


logarithm.defjvps(lambda change, _, x: change / x)


def power(base: Array, exponent: Array) -> jax.Array:
    """`base ** exponent` for an exponent that is to be estimated. A negative base gives NaN."""
    zero = base == 0
    # At 0 this keeps the logarithm out of the derivatives, and the slope of 1 of a first power.
    at_zero = jnp.where(exponent > 0, base * (exponent == 1), jnp.where(exponent == 0, 1, np.inf))
    return jnp.where(zero, at_zero, jnp.exp(exponent * logarithm(jnp.where(zero, 1, base))))
