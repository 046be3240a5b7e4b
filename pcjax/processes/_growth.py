"""The age from which the mean time between failures meets a target, in reliability growth.

For the power law and the log-linear rate, the logarithm of the rate is a straight line, a + b x.
Here x is log(t / oldest) for the first, and t / oldest - 1 for the second.
"""

from collections.abc import Callable

import numpy as np

from pcjax._core.tree import namespace
from pcjax._core.types import Array, Scalar


def _line(shape: str, coef: Array, oldest: Array) -> tuple[Array, Array, Array]:
    """a and b, and their slopes in the two parameters."""
    xp = namespace(coef, oldest)
    if shape == "loglinear":
        b = coef[1] * oldest
        return coef[0] + b, b, xp.array([[1, oldest], [0, oldest]])
    power, log_age = xp.exp(coef[1]), xp.log(oldest)
    a = coef[0] + coef[1] + (power - 1) * log_age
    return a, power - 1, xp.array([[1, 1 + power * log_age], [0, power]])


def age_at_target(
    shape: str, coef: Array, cov: Array, oldest: Array, target: Scalar
) -> tuple[Array, Callable[[Scalar], tuple[Array, Array]]]:
    """The age, and a function from a critical value to its limits. Infinity means never.

    The limits are the ages from which each edge of the rate's pointwise band stays below
    1 / target. Unlike those of the delta method, they are open where growth is in doubt.
    """
    xp = namespace(coef, cov, oldest, target)
    a, b, slopes = _line(shape, coef, oldest)
    (var_a, cov_ab), (_, var_b) = slopes @ cov @ slopes.T
    excess = a + xp.log(target)  # of the log rate over the target's, at the oldest age

    def age(x: Array) -> Array:
        return oldest * (xp.maximum(1 + x, 0) if shape == "loglinear" else xp.exp(x))

    @np.errstate(all="ignore")
    def limits(z: Scalar) -> tuple[Array, Array]:
        # An edge meets the target where (excess + b x)^2 = z^2 Var(a + b x), which is a quadratic.
        square, linear = b**2 - z**2 * var_b, excess * b - z**2 * cov_ab
        root = xp.sqrt(linear**2 - square * (excess**2 - z**2 * var_a))
        # The square's sign decides which root is larger, and this one is the lower edge's last.
        first, second = (-linear - root) / square, (-linear + root) / square
        clear_trend, crosses = square > 0, excess + b * first > 0
        lower = xp.where(clear_trend & (b > 0), np.inf, xp.where(crosses, first, -np.inf))
        return age(lower), age(xp.where(clear_trend & (b < 0), second, np.inf))

    with np.errstate(all="ignore"):
        return age(xp.where(b < 0, -excess / b, np.inf)), limits
