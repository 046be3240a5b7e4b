"""Non-decreasing curves (I-splines, step functions and power laws), and B-splines for others."""

from pcjax._core.released import shown_names
from pcjax.basis._bspline import BSpline
from pcjax.basis._curves import Curve, LinearCurve, PowerCurve, SmoothCurve, SplineCurve, StepCurve
from pcjax.basis._ispline import ISpline
from pcjax.basis._starts import place_knots, starting_curve

__all__ = [
    "BSpline",
    "Curve",
    "ISpline",
    "LinearCurve",
    "PowerCurve",
    "SmoothCurve",
    "SplineCurve",
    "StepCurve",
    "place_knots",
    "starting_curve",
]

__dir__ = shown_names(__name__)
