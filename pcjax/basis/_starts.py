"""Bases and starting curves that suit given visits."""

import numpy as np
from jax import lax

from pcjax._core.errors import check_choice
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide
from pcjax.basis._curves import Curve, PowerCurve, SplineCurve, StepCurve
from pcjax.basis._ispline import ISpline
from pcjax.data import EventData, PanelData, Visits


def _crude_rate(visits: Visits, weights: Array) -> Array:
    counted = namespace(visits, weights).asarray(weights)[visits.subject] * visits.mask
    return divide(counted @ visits.count, counted @ (visits.time - visits.start))


def place_knots(basis: ISpline, data: PanelData | EventData) -> ISpline:
    """Fill in what the basis leaves open: by default $1 + m^{1/5}$ knots at quantiles of m times.

    >>> import pcjax
    >>> place_knots(ISpline(n_knots=1), pcjax.datasets.bladder()).knots.tolist()
    [30.5]
    """
    if basis.n_knots == "cv":
        raise ValueError("n_knots='cv' needs a loss to go by. Give a number of knots here.")
    grid, seen = data.rows.distinct_times, data.rows.visited(data.weights)
    last = (grid * seen).max()
    reaches = basis.upper is None or require(
        basis.upper >= last * (1 - 1e-9),
        lambda: (
            f"The basis ends at upper={basis.upper}, but there are visits up to time {last}. "
            "Raise upper, or leave it out."
        ),
    )
    times = len(grid) - 1
    count = max(min(1 + int(times**0.2), times - basis.degree - 1), 0)
    return nan_unless(reaches, basis.placed(grid, 1.0 * seen, last, count))


def starting_curve(data: PanelData | EventData, basis: str | ISpline = "spline") -> Curve:
    """The curve of the data's crude rate, to start a parameter of `estimate` from.

    Args:
        data: Panel or event data.
        basis: "step", "spline", an `ISpline`, "linear" or "power", as in `fit_mean`.

    Returns:
        A curve whose values or coefficients `estimate` then fits.

    >>> import pcjax
    >>> round(float(starting_curve(pcjax.datasets.bladder(), "step")(12.0)), 2)
    1.86
    """
    if not isinstance(data, EventData):
        PanelData.check(data)
    visits, weights = data.rows, data.weights
    if not is_concrete(data):
        visits, weights = lax.stop_gradient((visits, weights))
    xp, rate = namespace(data), _crude_rate(visits, weights)
    if not isinstance(basis, ISpline):
        check_choice("basis", basis, ("step", "spline", "linear", "power"))
    if isinstance(basis, ISpline) or basis == "spline":
        placed = place_knots(basis if isinstance(basis, ISpline) else ISpline(), data)
        return SplineCurve(basis=placed, coef=rate * placed.linear_coef())
    may_jump = visits.visited(weights)
    if not visits.whole:
        may_jump = may_jump | visits._replace(slot=visits.start_slot).visited(weights)
    reached = xp.maximum.accumulate(visits.distinct_times * may_jump)
    if basis == "step":
        return StepCurve(times=visits.distinct_times, values=rate * reached)
    level = xp.log(xp.where(rate > 0, rate * reached[-1], 1))
    return PowerCurve(coef=level * np.eye(1 + (basis == "power"))[0], upper=reached[-1])
