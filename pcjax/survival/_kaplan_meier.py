"""The product-limit and Nelson-Aalen estimators."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from pcjax._compiling.kernels import kernel
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array, ArrayLike, Axes
from pcjax._numerics.arrays import divide, safe_sqrt
from pcjax._numerics.distributions import normal_critical
from pcjax._numerics.platforms import by_platform
from pcjax._numerics.running import running_sum
from pcjax.basis import StepCurve
from pcjax.results.base import Result, as_frame, draw, nan_if_failed, warn_if_past
from pcjax.results.estimates import Estimates, curve_times, only_variances, time_names
from pcjax.survival._risk_sets import Lifetimes, warn_if_misaligned


class SurvivalCurve(Result):
    r"""The product-limit estimate $S(t) = \prod (1 - dN / Y)$. Call it at any times.

    Attributes:
        times: 0 and the distinct times.
        survival: S at those times.
        hazard: The Nelson-Aalen estimate, $\sum dN / Y$.
        greenwood: $\sum dN / (Y (Y - dN))$, the variance of log S.
        hazard_variance: $\sum dN / Y^2$.
        robust: Whether sandwiches take the place of these two variances, as they do for clusters
            and sampling weights.

    >>> kaplan_meier([1, 2, 3, 4], [1, 0, 1, 0])([1, 3]).tolist()
    [0.75, 0.375]
    """

    times: Array
    survival: Array
    hazard: Array
    greenwood: Array
    hazard_variance: Array
    robust: bool = static(False)

    def _at(self, values: Array, t: ArrayLike) -> Array:
        if is_concrete(self) and self._is_single() and self.survival[-1] > 0:
            warn_if_past(t, self.times[-1])
        return StepCurve(times=self.times, values=values)(t)

    def _is_single(self) -> bool:
        return np.ndim(self.times) == 1

    def __call__(self, t: ArrayLike) -> Array:
        return self._at(self.survival, t)

    def cumulative_hazard(self, t: ArrayLike) -> Array:
        """The Nelson-Aalen estimate at t."""
        return self._at(self.hazard, t)

    def stderr(self, t: ArrayLike) -> Array:
        """Greenwood's standard error of S(t)."""
        return self(t) * safe_sqrt(self._at(self.greenwood, t))

    def band(self, t: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise (lower, upper) for S(t), symmetric in log(-log S)."""
        survival, xp = self(t), namespace(self, t)
        minus_log = -xp.log(xp.where(survival > 0, survival, 1))
        spread = divide(safe_sqrt(self._at(self.greenwood, t)), minus_log)
        power = xp.exp(normal_critical(level) * spread)
        return survival**power, survival ** (1 / power)

    def hazard_band(self, t: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise (lower, upper) for the cumulative hazard, symmetric in its logarithm."""
        hazard = self.cumulative_hazard(t)
        spread = divide(safe_sqrt(self._at(self.hazard_variance, t)), hazard)
        factor = namespace(spread).exp(normal_critical(level) * spread)
        return hazard / factor, hazard * factor

    def _first_below(self, values: Array, p: ArrayLike) -> Array:
        xp = namespace(self, p)
        index = xp.sum(values > 1 - xp.asarray(p)[..., None] + 1e-12, axis=-1)
        return xp.append(self.times, np.inf)[index] + 0 * (values[0] + xp.asarray(p))  # keeps NaN

    def quantile(self, p: ArrayLike) -> Array:
        """The first time at which 1 - S reaches p, or infinity if it never does."""
        return self._first_below(self.survival, p)

    def quantile_interval(self, p: ArrayLike, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for the quantile: the times at which the band reaches 1 - p."""
        xp = namespace(self)
        lower, upper = (xp.minimum.accumulate(edge) for edge in self.band(self.times, level))
        return self._first_below(lower, p), self._first_below(upper, p)

    def estimates(self, times: ArrayLike | None = None) -> Estimates:
        """S at these `times`, five by default, with Greenwood's covariance.

        Robust errors have no such form, so with them the covariance of two times is NaN.
        """
        t = curve_times(times, lambda: float(self.times[-1]))
        survival, of_logs = self(t), self._at(self.greenwood, t)
        cov = survival * survival[:, None] * namespace(self, t).minimum(of_logs, of_logs[:, None])
        if self.robust:
            cov = only_variances(self.stderr(t))
        found = Estimates(names=time_names(t), value=survival, cov=cov)
        return found._with_interval(lambda level: self.band(t, level))

    def summary(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """Both estimates at `times` (five by default), with an interval for S."""
        times = curve_times(times, lambda: float(self.times[-1]))
        lower, upper = self.band(times, level)
        columns = {"survival": self(times), "stderr": self.stderr(times), "lower": lower}
        columns |= {"upper": upper, "cumulative_hazard": self.cumulative_hazard(times)}
        return as_frame(columns, times, "time")

    def plot(self, ax: Axes | None = None, *, band: bool = True, level: float = 0.95) -> Axes:
        """Draw S with its pointwise band."""
        return draw("curves", self, ax, band=band, level=level)

    def _heading(self) -> str:
        return "Product-limit estimate"

    @classmethod
    def from_counts(cls, times: Array, events: Array, exposed: Array) -> Self:
        """The estimate from the events and the numbers at risk at each of the times."""
        left = jnp.where(exposed - events > 1e-12 * exposed, exposed - events, 0)
        return cls(
            times=times,
            survival=jnp.maximum(product_limit(events, exposed), 0),
            hazard=running_sum(divide(events, exposed)),
            greenwood=running_sum(divide(events, exposed * left)),
            hazard_variance=running_sum(divide(events, exposed**2)),
        )


def _product_in_order(factors: Array) -> Array:
    return lax.scan(lambda s, step: (s * step,) * 2, jnp.ones(factors.shape[1:]), factors)[1]


def _product_by_sums(factors: Array) -> Array:
    """Zeros stay out of the logarithms. The first enters as a factor, to keep its derivative."""
    zero = jnp.abs(factors) < 1e-12
    counts = running_sum(jnp.stack([zero, factors < -1e-12], -1).astype(jnp.int32))
    size = jnp.exp(running_sum(jnp.log(jnp.where(zero, 1, jnp.abs(factors)))))
    first = running_sum(jnp.where(zero, factors, 0)) * (counts[..., 0] == 1)
    return size * (1 - 2 * (counts[..., 1] % 2)) * jnp.where(counts[..., 0] > 0, first, 1)


@functools.partial(jax.jit, inline=True)
def product_limit(events: Array, exposed: Array) -> Array:
    r"""$S = \prod (1 - \text{events} / \text{exposed})$ along the first axis (Kaplan and Meier
    1958).

    >>> product_limit(jnp.array([1.0, 1.0]), jnp.array([4.0, 3.0])).round(9).tolist()
    [0.75, 0.5]
    """
    return by_platform(_product_in_order, _product_by_sums, 1 - divide(events, exposed))


@kernel()
def _curve(data: Lifetimes) -> SurvivalCurve:
    return SurvivalCurve.from_counts(data.grid, *data.counts())


def kaplan_meier(time: Array, event: Array, weights: Array | None = None) -> SurvivalCurve:
    """Estimate a survival function from right-censored times (Kaplan and Meier 1958).

    Args:
        time: One time per subject.
        event: 1 where it is that of an event, and 0 where it is censored.
        weights: One frequency per subject.

    Returns:
        A `SurvivalCurve`.

    >>> float(kaplan_meier([1, 2, 3, 4], [1, 1, 1, 0]).quantile(0.5))
    2.0
    """
    warn_if_misaligned(time, event, weights)
    data, size = Lifetimes.of(time, event, weights)
    return nan_if_failed(jax.tree.map(lambda x: x[:size], to_host(_curve(data))), data.valid)
