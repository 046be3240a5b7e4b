"""The gamma frailty's likelihood of the totals, in forms that are smooth at a variance of 0."""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array

_SHIFT = 8  # from here on, these terms of Stirling's series for log gamma are right to 1e-12
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_NEAR_ZERO = 1e-4
_WithDerivatives: TypeAlias = tuple[Array | float, Array | float, Array | float]


def frailty_totals(events: Array, expected: Array, dispersion: Array) -> Array:
    r"""The part of `gamma_frailty` in the totals:
    $(N + 1/d) \log(1 + dL) - \sum_{k<N} \log(1 + kd)$.

    >>> frailty_totals(jnp.array([3.0]), jnp.array([2.0]), 0.0).tolist()
    [2.0]
    """
    # (N + 1/d) log(1 + dL), with the 1/d taken into a ratio that is smooth at d = 0.
    exposure = (1 + events * dispersion) * expected * _log1p_ratio(dispersion * expected)
    return exposure - _log_rising(events, dispersion)


@kernel()
def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, smooth through 0."""
    small = jnp.abs(x) < _NEAR_ZERO
    safe = jnp.where(small, 1, x)  # the branch not taken must have a finite derivative too
    return jnp.where(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, jnp.log1p(safe) / safe)


def _log_rising(n: Array, d: Array) -> Array:
    """sum_{k<n} log(1 + k d), which is log gamma(n + 1/d) - log gamma(1/d) + n log d.

    Those terms would cancel as d goes to 0. This form is smooth there, and in n. It shifts n up by
    the gamma function's recurrence, to where Stirling's series holds.
    """

    def shifted(n: Array) -> Array:
        m = n + _SHIFT
        x = d / (1 + m * d)
        series = sum(term * x ** (2 * k + 1) for k, term in enumerate(_STIRLING))
        leading = ((m - 0.5) * d + 1) * m * _log1p_ratio(m * d) - m
        # One logarithm of a product is quicker than a sum of eight.
        shift = jnp.log(math.prod(1 + (n + k) * d for k in range(_SHIFT)))
        return leading + series - shift

    # The constants of Stirling's formula, and its terms in log d, cancel in this difference.
    return shifted(n) - shifted(jnp.zeros(()))


def frailty_derivatives(events: Array, expected: Array, d: Array, weights: Array) -> list[Array]:
    """`weights @ frailty_totals`, and its first two derivatives in d.

    Automatic derivatives of the same terms take several times as long, to compile and to run.
    """
    # The last entry is the `shifted(0)` of `_log_rising`, which every subject shares.
    n, each = jnp.append(events, 0), jnp.append(weights, -weights.sum())
    m = n + _SHIFT
    linear_part = m, 0 * m, 0 * m
    orders = zip(_leading(m - 0.5, m, d), _series(m, d), _recurrence(n, d), linear_part)
    rising = [leading + series - shift - linear for leading, series, shift, linear in orders]
    exposure = _leading(events, expected, d)
    return [weights @ first - each @ second for first, second in zip(exposure, rising)]


def _leading(a: Array, b: Array, d: Array) -> _WithDerivatives:
    """(a + 1/d) log(1 + b d), and its two derivatives."""
    # It is b (1 + a d) ratio(x), at x = b d. The product rule needs the ratio's two derivatives,
    # whose closed forms cancel near 0, where their Taylor series take over.
    x = b * d
    small, ratio = jnp.abs(x) < _NEAR_ZERO, _log1p_ratio(x)
    per_x, shrink = 1 / jnp.where(small, 1, x), 1 / (1 + x)
    slope = jnp.where(small, -1 / 2 + 2 * x / 3 - 3 * x**2 / 4, (shrink - ratio) * per_x)
    curvature = jnp.where(small, 2 / 3 - 3 * x / 2, -(shrink**2 + 2 * slope) * per_x)
    factor = 1 + a * d
    return (
        b * factor * ratio,
        b * (a * ratio + factor * b * slope),
        b**2 * (2 * a * slope + factor * b * curvature),
    )


def _series(m: Array, d: Array) -> _WithDerivatives:
    """Stirling's series at x = d / (1 + m d), and its two derivatives in d."""
    shrink = 1 / (1 + m * d)
    x, terms = d * shrink, [(2 * k + 1, term) for k, term in enumerate(_STIRLING)]
    value = sum(term * x**power for power, term in terms)
    slope = sum(power * term * x ** (power - 1) for power, term in terms)
    curvature = sum(power * (power - 1) * term * x ** (power - 2) for power, term in terms[1:])
    # By the chain rule, as dx/dd is shrink^2, and its own derivative is -2 m shrink^3.
    return value, slope * shrink**2, (curvature * shrink - 2 * m * slope) * shrink**3


def _recurrence(n: Array, d: Array) -> _WithDerivatives:
    """sum_k log(1 + (n + k) d) over the shift, and its two derivatives."""
    steps = n + np.arange(_SHIFT)[:, None]
    slopes = steps / (1 + steps * d)
    logarithm = jnp.log(math.prod(1 + (n + k) * d for k in range(_SHIFT)))
    return logarithm, slopes.sum(0), -(slopes**2).sum(0)
