"""A forecast, and a forecast beside what then happened."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import special

from pcjax._core.errors import DataError
from pcjax._core.tree import namespace, static
from pcjax._core.types import Array, Axes, Flag
from pcjax._numerics.distributions import normal_critical
from pcjax.results.base import Result, as_frame, draw
from pcjax.results.estimates import Estimates, only_variances


def central(ordered: Array, level: float) -> tuple[Array, Array]:
    """The ends of the central share `level` of sorted draws."""
    normal_critical(level)  # checks it
    outside = int(ordered.shape[-1] * (1 - level) / 2 + 1e-9)
    return ordered[..., outside], ordered[..., -1 - outside]


class Forecast(Result):
    """Future events. Its intervals are for what will happen, and include the error of the fit.

    Attributes:
        total: The number expected in the whole fleet.
        by_subject: That for each subject, in the data's order.
        cost: The expected cost, or None if the events have no costs.
        beyond: The share of `total`, or if that is more of the time, past the oldest age seen.

    >>> import pcjax
    >>> forecast = pcjax.fit_process(pcjax.datasets.infections(), frailty=True).forecast(30)
    >>> round(float(forecast.total)), forecast.by_subject.shape
    (9, (128,))
    """

    total: Array
    by_subject: Array
    cost: Array | None
    beyond: Array
    converged: Flag
    _shape: str = static()
    _ids: tuple | None = static()
    _variance: Array  # of each subject's expected count
    _age: Array
    _past_events: Array
    _totals: Array  # draws, in order
    _costs: Array | None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for the fleet's total, at this `level`."""
        return central(self._totals, level)

    def cost_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """(lower, upper) for the fleet's cost, at this `level`."""
        if self._costs is None:
            raise DataError(
                "These events have no costs. Give their column to read_events as cost=."
            )
        return central(self._costs, level)

    def estimates(self) -> Estimates:
        """The total, and the cost if there is one, with their prediction errors and intervals."""
        xp, size = namespace(self), 1 + (self._costs is not None)
        draws = xp.stack([self._totals, self._costs][:size])
        return Estimates(
            names=("events", "cost")[:size],
            value=xp.stack([self.total, self.cost][:size]),
            cov=only_variances(draws.std(-1)),
            converged=self.converged,
        )._with_interval(lambda level: central(draws, level))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The expected events and cost, with prediction intervals at this `level`."""
        table = self.estimates().summary(level).rename(columns={"estimate": "expected"})
        return table.drop(columns="stderr").rename_axis(None)

    def most_at_risk(self, top: int | None = 10, level: float = 0.95) -> pd.DataFrame:
        """The subjects that expect the most events.

        Args:
            top: How many, or None for all.
            level: That of the limits, which are those of a negative binomial law.

        Returns:
            Their age, events so far, expected events with limits, and chance of at least one.
        """
        from scipy.stats import nbinom

        if top is not None and not (isinstance(top, Integral) and top > 0):
            raise ValueError(f"top must be a number of subjects, or None, not {top!r}.")
        order = np.argsort(-np.asarray(self.by_subject), kind="stable")[:top]
        mean = np.asarray(self.by_subject)[order]
        shape = np.maximum(mean**2, 1e-12) / np.maximum(
            np.asarray(self._variance)[order], 1e-9 * mean**2 + 1e-20
        )
        law, tail = nbinom(shape, shape / (shape + mean)), special.ndtr(-normal_critical(level))
        columns = {"age": self._age[order], "events": self._past_events[order], "expected": mean}
        columns |= {"lower": law.ppf(tail), "upper": law.ppf(1 - tail), "chance": law.sf(0)}
        return as_frame(
            columns, order if self._ids is None else [self._ids[i] for i in order], "id"
        )

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the law of the total on `ax`, with its interval at this `level`."""
        return draw("process_plots.forecast", self, ax, level=level)

    def _heading(self) -> str:
        if not self.beyond >= 0.005:
            return "Forecast, with 95% prediction limits"
        how = "its last rate is held" if self._shape == "spline" else "the shape is extrapolated"
        return (
            f"Forecast, with 95% prediction limits ({self.beyond:.0%} of it is past the ages seen, "
            f"where {how})"
        )


class Backtest(Forecast):
    """The forecast that earlier data would have given, over the time that was then observed.

    Attributes:
        observed: The number of events that came.

    >>> import pcjax
    >>> test = pcjax.fit_process(pcjax.datasets.infections(), frailty=True).backtest(200)
    >>> int(test.observed)
    40
    """

    observed: Array

    @property
    def pvalue(self) -> Array:
        """Twice the forecast's chance of a total as far out, on that side."""
        xp, seen = namespace(self), namespace(self).asarray(self.observed)[..., None]
        tail = xp.minimum((self._totals <= seen).sum(-1), (self._totals >= seen).sum(-1))
        return xp.minimum(2 * (1 + tail) / (1 + self._totals.shape[-1]), 1) + 0 * self.total

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The expected events, with limits at this `level`, beside those observed."""
        return super().summary(level).assign(observed=self.observed, pvalue=self.pvalue)
