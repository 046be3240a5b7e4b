"""Non-decreasing curves: I-splines and step functions."""

from pcjax.basis._curves import LinearCurve, SplineCurve, StepCurve
from pcjax.basis._ispline import ISpline

__all__ = ["ISpline", "LinearCurve", "SplineCurve", "StepCurve"]
