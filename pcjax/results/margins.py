"""Tests of a ratio against a margin, as for non-inferiority."""

import numpy as np

from pcjax._core.errors import check_choice
from pcjax._core.failure import require
from pcjax._core.tree import namespace
from pcjax._core.types import Array, Scalar

ALTERNATIVES = ("two-sided", "less", "greater")


def log_margin(margin: Scalar, alternative: str) -> Array:
    check_choice("alternative", alternative, ALTERNATIVES)
    if np.ndim(margin):
        raise ValueError("margin must be one number. For equivalence, test each of the two.")
    xp = namespace(margin)
    message = f"margin is the ratio under the null, so it must be positive, not {margin!r}."
    require((margin > 0) & (margin < np.inf), message, ValueError)
    return xp.log(xp.asarray(margin, float))


def sided(two_sided: Array, sign: Array, alternative: str) -> Array:
    """The p-value for this alternative. `sign` is positive for a ratio above the margin."""
    if alternative == "two-sided":
        return two_sided
    toward = sign < 0 if alternative == "less" else sign > 0
    return namespace(two_sided, sign).where(toward, two_sided / 2, 1 - two_sided / 2)


def hypothesis(margin: Scalar, alternative: str) -> str:
    """For a heading; empty for the usual test."""
    if (margin, alternative) == (1, "two-sided"):
        return ""
    side = {"less": "below", "greater": "above"}.get(alternative, "other than")
    return f"; p-values are for a ratio {side} {margin:g}"
