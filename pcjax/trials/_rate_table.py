"""The rate table, as `event_rates` returns it."""

import numpy as np
import pandas as pd

from pcjax._core.tree import static
from pcjax._core.types import Array, Scalar
from pcjax.results.base import as_frame
from pcjax.results.estimates import Estimates
from pcjax.results.margins import hypothesis
from pcjax.trials._exact_limits import crude_limits
from pcjax.trials._tests import RatioTest


class EventRates(RatioTest):
    """The rate table. Rates are per `per` units of the data's time.

    Attributes:
        rates: The logarithms of the groups' adjusted rates, as `Estimates`.
        ratios: Those of each group's rate over the first group's.
        differences: Each group's rate less the first group's.
        pvalues: For each ratio, Wald's test against the `margin`.
        dispersion: k, in the variance m + k m^2 of a count of mean m. R's theta is 1 / k.
        dispersion_stderr: Its error, from the observed information.
        loglik: The log-likelihood, whole.
        subjects: The number in each group.
        events: Their events.
        time_at_risk: Their time at risk, in the data's unit.
        adjusted_pvalues: The `pvalues` after the `multiplicity` that was asked for, if any. The
            least of them is then `pvalue`.

    >>> import pcjax
    >>> table = pcjax.event_rates(pcjax.datasets.infections(), "treatment")
    >>> np.exp(table.rates.value).round(2).tolist(), round(table.dispersion, 3)
    ([1.07, 0.38], 0.913)
    """

    se: str = static()
    per: Scalar
    rates: Estimates
    differences: Estimates
    dispersion: Array
    dispersion_stderr: Array
    loglik: Array
    subjects: Array
    events: Array
    time_at_risk: Array
    multiplicity: str | None = static(None)
    adjusted_pvalues: Array | None = None
    _independent: bool = static(False)  # no clusters or sampling weights, so exact limits apply

    def estimates(self) -> Estimates:
        """The logarithms of the rate ratios, or with one group that of its rate."""
        return self.ratios if self.groups[1:] else self.rates

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group, with intervals at this `level`. Time is in units of `per`.

        `exact_lower` and `exact_upper` are the crude rate's limits if the counts are Poisson.
        """
        time = self.time_at_risk / self.per
        columns = {"subjects": self.subjects, "events": self.events, "time_at_risk": time}
        rates = np.exp([self.rates.value, *self.rates.interval(level)])
        columns |= dict(
            zip(("crude_rate", "rate", "rate_lower", "rate_upper"), (self.events / time, *rates))
        )
        if self._independent:
            exact = crude_limits(self.events, time, level)
            columns |= dict(zip(("exact_lower", "exact_upper"), exact))
        if not self.groups[1:]:
            return as_frame(columns, self.groups, self.by)
        ratios = self._ratio_table(level).rename(
            columns={"lower": "ratio_lower", "upper": "ratio_upper"}
        )
        if self.multiplicity:
            ratios["adjusted_pvalue"] = self.adjusted_pvalues
        differences = self.differences.value, *self.differences.interval(level)
        names = "difference", "difference_lower", "difference_upper"
        return as_frame(columns, self.groups, self.by).join(
            ratios.assign(**dict(zip(names, differences)))
        )

    def _heading(self) -> str:
        test = hypothesis(self.margin, self.alternative)
        test += f"; adjusted by {self.multiplicity}" if self.multiplicity else ""
        return f"Events per {self.per:g} units of time ({self.se} errors){test}"

    def _tables(self) -> dict[str, pd.DataFrame]:
        ((heading, table),) = super()._tables().items()
        model = f"negative binomial, dispersion {self.dispersion:.4g}"
        if not self.dispersion:
            model = "Poisson" + ", as the dispersion is 0" * (
                self.method != "poisson" and bool(self.events.any())
            )
        heading = heading.replace("(", f"({model}; ", 1)
        if not self.groups[1:]:
            return {heading: table}
        against = table.loc[:, "ratio":]
        return {
            heading: table.drop(columns=against.columns),
            f"Against {self.by} {self.groups[0]}": against.iloc[1:],
        }
