"""A part of the calibration study, and intervals in the form in which it scores them."""

from collections.abc import Callable
from typing import NamedTuple

from pcjax._core.types import Array, PyTree, Scalar
from pcjax._numerics.distributions import normal_critical
from pcjax.gaps import GapFitTest, KoziolGreenFit
from pcjax.inference import Coefficients, difference_band
from pcjax.mean import CurveFit
from pcjax.results.by_label import Results


class Part(NamedTuple):
    design: Callable
    analysis: Callable
    sweep: dict
    replicates: tuple[int, int, int] = (2000, 2000, 2000)  # up to 50, up to 150, and more a group
    names: tuple[str, ...] = ()  # of the designs, if one swept number picks them


def interval(band: tuple[Array, Array], truth: Scalar) -> dict:
    """Ends as differences from the truth, which is then 0 in every setting."""
    return {"lower": band[0] - truth, "upper": band[1] - truth}


def whole(band: tuple[Array, Array], truth: Scalar) -> dict:
    return {"lower": (band[0] - truth).max(), "upper": (band[1] - truth).min()}


def checked(fit: CurveFit | Coefficients | GapFitTest | KoziolGreenFit, ends: dict) -> dict:
    return ends | {"converged": fit.converged}


def estimated(
    value: Array, stderr: Array, band: tuple[Array, Array], truth: Array
) -> dict[str, Array]:
    return interval(band, truth) | {"estimate": value - truth, "stderr": stderr}


def coefficients_of(fit: Coefficients, truth: Array) -> dict[str, Array]:
    return estimated(fit.coef, fit.stderr, fit.interval(), truth)


def wald(value: Array, stderr: Array) -> tuple[Array, Array]:
    return value - normal_critical(0.95) * stderr, value + normal_critical(0.95) * stderr


def difference(fits: Results, times: Array, truth: Array, **options: PyTree) -> dict:
    reference, fit = fits.values()
    ends = interval(difference_band(fit, reference, times, **options), truth)
    return ends | {"converged": fits.converged}
