"""The profile of a loss in one parameter, and the interval that it gives."""

import numpy as np
import pandas as pd

from pcjax._core.errors import ConvergenceWarning, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, Axes, Flag
from pcjax._numerics.distributions import as_t, normal_critical
from pcjax.inference._errors import Errors
from pcjax.inference._kept import Kept
from pcjax.inference._natural import natural_element, natural_limits
from pcjax.inference._profiling import Plan, walked_both_ways
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import Result, draw, nan_if_failed
from pcjax.results.estimates import USUAL_LEVEL, Estimates, carried

_HIGHEST_LEVEL = 0.999
_BELOW_THE_FIT = -1e-4  # a deviance that is more than rounding
_CROSSING_STEPS = 5


def _crossing(points: list[Array], height: Array) -> Array:
    """Where the cubic through two points, with their slopes, has this height.

    `points` are the value, the deviance and its slope, each with a last axis for the two.
    """
    xp, (values, deviances, slopes) = namespace(points, height), points
    width, rise = values[..., 1] - values[..., 0], deviances[..., 1] - deviances[..., 0]
    rise = xp.where(rise > 0, rise, 1)
    # So limited, the slopes keep the cubic rising (Fritsch and Carlson 1980).
    first, last = (xp.clip(slopes[..., i] * xp.abs(width) / rise, 1e-3, 3) for i in (0, 1))
    share = t = xp.clip((height - deviances[..., 0]) / rise, 0, 1)
    square, cube = 3 - 2 * first - last, first + last - 2
    for _ in range(_CROSSING_STEPS):
        slope = xp.maximum(first + t * (2 * square + 3 * t * cube), 0.1)
        t = xp.clip(t - (t * (first + t * (square + t * cube)) - share) / slope, 0, 1)
    return values[..., 0] + t * width


class Profile(Result):
    """The deviance along one parameter: twice the rise of the loss, with the others refitted.

    Unless the loss is a likelihood of independent subjects, it is scaled by the ratio of the
    parameter's model variance to its sandwich variance (Stafford 1996). It has no derivative.

    Attributes:
        name: The parameter's.
        estimate: Its value at the minimum.
        stderr: Its standard error in the fit.
        converged: False if the fit failed, or if the profile went below it.
        error_df: The degrees of freedom of the errors, if the interval refers to Student's t.

    >>> import pcjax
    >>> fit = pcjax.estimate(pcjax.datasets.bladder(), 0.0, loss=lambda m, d: (d["size"] - m) ** 2)
    >>> np.round(fit.profile("value").interval(), 2).tolist()
    [1.75, 2.32]
    """

    name: str = static()
    estimate: Array
    stderr: Array
    converged: Flag
    error_df: Array | None
    # Each has a row for the way down and one for the way up, both from the estimate.
    _values: Array
    _deviances: Array
    _slopes: Array
    _is_open: Array  # whether it is known to rise no further on that side
    _range: dict[str, Array]

    def _critical(self, level: float) -> Array:
        return namespace(self).asarray(as_t(normal_critical(level), self.error_df)) ** 2

    def interval(self, level: float = USUAL_LEVEL) -> tuple[Array, Array]:
        """The values that the likelihood-ratio test would not reject.

        Args:
            level: The share of such intervals that hold the truth, up to 0.999.

        Returns:
            (lower, upper). If the deviance stays low on one side, that limit is the end of the
            parameter's range, which may be infinite. If the refits failed, it is NaN.
        """
        require(level <= _HIGHEST_LEVEL, f"level must be at most {_HIGHEST_LEVEL}.", ValueError)
        xp, critical, size = namespace(self), self._critical(level), self._values.shape[-1]
        is_inside = self._deviances <= critical[..., None, None]
        last_inside = xp.max(is_inside * np.arange(size), -1, keepdims=True)
        pair = xp.minimum(last_inside + np.arange(2), size - 1)
        path = self._values, self._deviances, self._slopes
        found = _crossing([xp.take_along_axis(x, pair, -1) for x in path], critical[..., None])
        ends = xp.stack([self._range["lower"], self._range["upper"]], -1)
        limits = xp.where(is_inside[..., -1], xp.where(self._is_open, ends, np.nan), found)
        limits = xp.where(is_inside[..., 0], limits, np.nan)
        if is_concrete(limits) and self._is_single() and self.converged and np.isnan(limits).any():
            warn(
                f"The profile of {self.name!r} could not be followed as far as this level, so a "
                "limit is NaN. Look at its plot(), and take the interval from "
                "pcjax.inference.bootstrap.",
                ConvergenceWarning,
            )
        return limits[..., 0][()], limits[..., 1][()]

    def estimates(self) -> Estimates:
        """The parameter with this interval, in the form that all results share."""
        xp = namespace(self)

        def interval(level: float) -> tuple[Array, Array]:
            lower, upper = (xp.asarray(limit)[..., None] for limit in self.interval(level))
            return lower, upper

        return Estimates(
            names=(self.name,),
            value=xp.asarray(self.estimate)[..., None],
            cov=xp.asarray(self.stderr)[..., None, None] ** 2,
            converged=self.converged,
            error_df=self.error_df,
        )._with_interval(interval)

    def summary(self, level: float = USUAL_LEVEL) -> pd.DataFrame:
        """One row, with the estimate and its interval at this `level`."""
        return self.estimates().summary(level)

    def points(self) -> pd.DataFrame:
        """The `value` and the `deviance` at each refit, in order."""
        values, first = np.unique(self._values, return_index=True)
        return pd.DataFrame({"value": values, "deviance": np.ravel(self._deviances)[first]})

    def plot(self, ax: Axes | None = None, *, level: float = USUAL_LEVEL) -> Axes:
        """Draw the deviance on `ax`, with the interval at this `level`."""
        return draw("profile", self, ax, level=level, cut=self._critical(level))

    def _heading(self) -> str:
        return "Profile interval"


def _plan(
    kept: Kept, errors: Errors, place: Array, lowest: Array, df: Array | None, is_plain: bool
) -> Plan:
    model, xp = kept.model, namespace(kept.model, kept.x, errors)
    gradient = natural_element(model.start, kept.x, place)[1][None]
    by_model, robust = (carried(gradient, matrix)[0, 0] for matrix in (errors.bread, errors.cov))
    has_errors = by_model > 0
    # On a bound, the guess is the other parameters' ratio, or else one subject's loss.
    others, own = errors.sandwich.diagonal(), errors.bread.diagonal()
    ratios, count = xp.where(own > 0, others / xp.where(own > 0, own, 1), 0), (own > 0).sum()
    guess = xp.where(
        count > 0, ratios.sum() / xp.maximum(count, 1), xp.abs(lowest) / len(errors.scores)
    )
    unit = (
        1.0 if is_plain else xp.where(has_errors, robust / xp.where(has_errors, by_model, 1), guess)
    )
    size = xp.abs(natural_element(model.start, Unknowns(model.start).vector(), place)[0])
    return Plan(
        x=kept.x,
        lowest=xp.asarray(lowest, float),
        place=place,
        step=xp.where(
            has_errors, xp.sqrt(xp.abs(unit * by_model)), xp.where(size > 0, size, 1) / 4
        ),
        unit=xp.asarray(unit, float),
        is_unit_known=xp.asarray(has_errors | is_plain | (model.form == "moments")),
        reach=xp.asarray(as_t(normal_critical(_HIGHEST_LEVEL), df), float),
    )


def profile_of(
    kept: Kept, errors: Errors, fit: Estimates, name: str, lowest: Array, is_plain: bool
) -> Profile:
    """`lowest` is the fit's loss, and `is_plain` says that it needs no adjustment."""
    model, index, df = kept.model, fit.names.index(name), None if is_plain else fit.error_df
    limits = {
        side: x[index] for side, x in natural_limits(model.start, model.lower, model.upper).items()
    }
    valid = require(
        limits["lower"] < limits["upper"],
        f"Equal bounds hold {name!r} fixed, so it has no profile.",
        ValueError,
    )
    if is_concrete(fit) and not fit.converged:
        raise ValueError(
            "The fit did not converge, so it has no profile. Mend what its warning names."
        )
    plan = _plan(kept, errors, np.asarray(index), lowest, df, is_plain)
    walks = walked_both_ways(model, plan, adjusts=model.is_bounded and not is_plain)
    xp = namespace(walks)
    unit = xp.where(walks.is_unit_known[0], *walks.unit)
    deviances = 2 * walks.path.rise / unit
    is_lowest = ~(deviances < _BELOW_THE_FIT).any()
    if is_concrete(deviances) and not is_lowest:
        warn(
            f"The loss is lower at {name} = {np.ravel(walks.path.value)[deviances.argmin()]:.4g}, "
            "so the estimates are only a local minimum. Fit again from there, or with starts=.",
            ConvergenceWarning,
        )
    result = Profile(
        name=name,
        estimate=fit.value[index],
        stderr=fit.stderr[index],
        converged=xp.logical_and(fit.converged, is_lowest),
        error_df=df,
        _values=walks.path.value,
        _deviances=deviances,
        _slopes=2 * walks.path.slope / unit,
        _is_open=walks.is_open,
        _range=limits,
    )
    return nan_if_failed(to_host(result), valid)
