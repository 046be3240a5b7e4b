"""Curves side by side, and their differences."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pcjax._core.limits import TIE
from pcjax._core.tree import namespace
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax.results.base import as_frame

Limits = tuple[Array, Array, Array]  # estimate, lower, upper


def _limits(fit: PyTree, t: ArrayLike, level: float, options: dict) -> Limits:
    if not (callable(fit) and hasattr(fit, "band")):
        raise TypeError(f"Expected a fitted curve with a band, but got {type(fit).__name__}.")
    return fit(t), *fit.band(t, level, **options)


def _difference(own: Limits, reference: Limits) -> Limits:
    hypot, difference = namespace(own, reference).hypot, own[0] - reference[0]
    below = hypot(own[0] - own[1], reference[2] - reference[0])
    above = hypot(own[2] - own[0], reference[0] - reference[1])
    return difference, difference - below, difference + above


def difference_band(
    fit: PyTree, reference: PyTree, t: ArrayLike, level: float = 0.95, **options: PyTree
) -> tuple[Array, Array]:
    r"""Pointwise (lower, upper) for `fit(t) - reference(t)`, for curves of independent groups.

    It is made from their own bands, which keeps their skewness (Zou and Donner 2008). With
    estimates $m$ and limits $(l, u)$, the lower end is
    $m_1 - m_0 - \sqrt{(m_1 - l_1)^2 + (u_0 - m_0)^2}$.

    Args:
        fit: A fitted curve.
        reference: The curve to subtract.
        t: The times.
        level: The level of the intervals.
        **options: Those of their `band`.

    Returns:
        (lower, upper), each shaped like `t`.

    >>> import pcjax
    >>> fits = pcjax.fit_mean(pcjax.datasets.infections(), by="treatment")
    >>> np.round(difference_band(fits["interferon"], fits["placebo"], 300), 2).tolist()
    [-1.03, -0.28]
    """
    return _difference(*(_limits(each, t, level, options) for each in (fit, reference)))[1:]


def curve_table(
    fits: PyTree, times: ArrayLike, level: float = 0.95, **options: PyTree
) -> pd.DataFrame:
    """A curve with its band; or each group's, with its `difference_band` against the first.

    A mean is left empty after its group's last visit or follow-up.

    Args:
        fits: A fitted curve, or the groups' curves.
        times: The times of the rows.
        level: The level of the intervals.
        **options: Those of their `band`.

    Returns:
        A data frame, by group and time.

    >>> import pcjax
    >>> fits = pcjax.fit_mean(pcjax.datasets.infections(), by="treatment")
    >>> curve_table(fits, [300]).loc["interferon"].difference.round(3).tolist()
    [-0.613]
    """
    t = np.atleast_1d(np.asarray(times, float))
    members = fits if isinstance(fits, Mapping) else {"all": fits}
    limits: list = []
    for fit in members.values():
        end = fit.end if hasattr(fit, "end") else getattr(fit, "times", [np.inf])[-1]
        own = _limits(fit, np.minimum(t, end), level, options)
        limits.append(np.where(t <= getattr(fit, "end", np.inf) * (1 + TIE), own, np.nan))
    tables = []
    for own in limits:
        columns = dict(zip(("estimate", "lower", "upper"), own))
        if own is not limits[0]:
            names = "difference", "difference_lower", "difference_upper"
            columns |= dict(zip(names, _difference(own, limits[0])))
        tables.append(as_frame(columns, t, "time"))
    return pd.concat(tables, keys=list(members), names=[getattr(fits, "name", "group")])
