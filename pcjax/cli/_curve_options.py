"""The options of the commands that fit a curve."""

from typing import TYPE_CHECKING

import pcjax
from pcjax.cli._options import NUMBERS, given, only_for, option

if TYPE_CHECKING:
    from pcjax._core.types import PyTree

LOSSES = "likelihood, pseudo, least_squares, generalised_least_squares or gamma_frailty"
BASIS = {
    "basis": option("--basis", help="step (the default) or spline."),
    "knots": option("--knots", type=NUMBERS, help="A spline's interior knots."),
    "n_knots": option("--n-knots", help="How many knots to place, or cv."),
    "degree": option("--degree", type=int, help="A spline's degree."),
}
TAIL = option("--tail", help="Reverse mean: drop or tau, for the mass after the last death.")


def basis_of(
    basis: str | None, n_knots: str | None, **spline: "PyTree"
) -> "str | pcjax.ISpline | None":
    spline = given(n_knots=int(n_knots) if n_knots and n_knots.isdigit() else n_knots, **spline)
    only_for(basis in (None, "spline"), "a spline", **spline)
    return pcjax.ISpline(**spline) if spline else basis
