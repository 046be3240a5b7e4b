"""Recurrent events and death, joined by a frailty."""

from pcjax._core.released import shown_names
from pcjax.joint._fit import fit_joint
from pcjax.joint._result import JointFit

__all__ = ["JointFit", "fit_joint"]

__dir__ = shown_names(__name__)
