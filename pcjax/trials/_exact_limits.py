"""Limits that hold for Poisson counts however small, and so for a group with no events."""

from typing import NamedTuple

import numpy as np

from pcjax._core.errors import check_probability
from pcjax._core.types import Array
from pcjax.results.estimates import Estimates

Limits = tuple[Array, Array]


def crude_limits(events: Array, time: Array, level: float) -> Limits:
    """The rates at which so many events are at the edge of Poisson's law (Garwood 1936)."""
    from scipy.special import gammaincinv

    check_probability("level", level)
    tail = (1 - level) / 2
    lower = np.where(events > 0, gammaincinv(np.maximum(events, 1e-300), tail), 0)
    return lower / time, gammaincinv(events + 1, 1 - tail) / time


class WithEmptyGroups(NamedTuple):
    """The rate table's limits: exact ones where a group has no events, and elsewhere Wald's."""

    events: Array
    time: Array
    log_rates: Estimates
    log_ratios: Estimates
    differences: Estimates

    def of_log_rates(self, level: float) -> Limits:
        with np.errstate(divide="ignore"):
            exact = np.log(crude_limits(self.events, self.time, level))
        lower, upper = np.where(self.events == 0, exact, self.log_rates.interval(level))
        return lower, upper

    def of_log_ratios(self, level: float) -> Limits:
        """Given two groups' n events, each falls in a group at odds of its rate times its time.

        All n miss one group with the chance (1 + odds)^-n, and the limit sets that to the tail.
        """
        (first, *_), others = self.events == 0, self.events[1:] == 0
        lower, upper = self.log_ratios.interval(level)
        with np.errstate(divide="ignore"):
            log_odds = np.log(((1 - level) / 2) ** (-1 / (self.events[0] + self.events[1:])) - 1)
        log_times = np.log(self.time[0] / self.time[1:])
        return (
            np.select([others, first], [-np.inf, log_times - log_odds], lower),
            np.select([first, others], [np.inf, log_times + log_odds], upper),
        )

    def of_differences(self, level: float) -> Limits:
        """From the two rates' own limits, added in squares (Zou and Donner 2008)."""
        rates, (lowest, highest) = np.exp(self.log_rates.value), np.exp(self.of_log_rates(level))
        below, above, difference = rates - lowest, highest - rates, self.differences.value
        recovered = (
            difference - np.hypot(below[1:], above[0]),
            difference + np.hypot(above[1:], below[0]),
        )
        empty = (self.events[1:] == 0) | (self.events[0] == 0)
        lower, upper = np.where(empty, recovered, self.differences.interval(level))
        return lower, upper
