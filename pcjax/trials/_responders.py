"""Each subject's change from its own baseline rate, as epilepsy and migraine trials report it."""

import numpy as np
import pandas as pd

from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, check_probability, warn
from pcjax._core.failure import require
from pcjax._core.limits import TIE
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, static
from pcjax._core.types import Array, Axes, Flag, Scalar
from pcjax._numerics.arrays import divide, weighted_quantile
from pcjax._numerics.distributions import normal_critical
from pcjax.data import times_by_subject
from pcjax.results.base import Result, as_frame
from pcjax.results.estimates import USUAL_LEVEL, Estimates, joined
from pcjax.trials._totals import RATE_TABLE, Counts, as_trial
from pcjax.trials._warnings import followup_differs

_RESPONDERS = RATE_TABLE.variant(
    "responders",
    sampling_weights=declare.refuses(
        "Its intervals count subjects. Use event_rates, adjusted for baseline."
    ),
    clusters=declare.INDEPENDENT_SUBJECTS,
)


class Responders(Result):
    """By group: the median change in rate, and the share who responded.

    Attributes:
        medians: The median percentage change from baseline, as `Estimates`.
        shares: The share of responders.
        differences: Each group's share less the first group's.
        subjects: The number in each group.

    >>> import pcjax
    >>> found = responders(pcjax.datasets.epilepsy(), "treatment", "base", 8)
    >>> found.summary().responders.tolist()
    [2.0, 8.0]
    """

    by: str = static()
    groups: tuple[Label, ...] = static()
    reduction: Scalar
    subjects: Array
    medians: Estimates
    shares: Estimates
    differences: Estimates
    converged: Flag = True

    def estimates(self) -> Estimates:
        """The medians, the shares and the differences."""
        parts = self.medians, self.shares, self.differences
        names = tuple(name for part in parts for name in part.names)
        return joined(dict(enumerate(parts)), independent=False)._replace(names=names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each group, with intervals at this `level`."""
        counts = {
            "subjects": self.subjects,
            "responders": np.round(self.subjects * self.shares.value, 9),
        }
        table = as_frame(counts, self.groups, self.by)
        for name, part in (
            ("median_change", self.medians),
            ("share", self.shares),
            ("difference", self.differences),
        ):
            columns = zip(
                (name, f"{name}_lower", f"{name}_upper"), (part.value, *part.interval(level))
            )
            table = table.join(as_frame(dict(columns), self.groups[-len(part.names) :], self.by))
        return table

    def plot(self, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
        """Draw the shares on `ax`, with intervals at this `level`."""
        return self.shares.plot(ax, level=level)

    def _heading(self) -> str:
        return (
            f"Change from baseline, in percent, and those whose rate fell by {self.reduction:.0%}"
        )


def _wilson(share: Array, size: Array, level: float) -> tuple[Array, Array]:
    """The score interval (Wilson 1927)."""
    added = normal_critical(level) ** 2 / size
    margin = (added * share * (1 - share) + added**2 / 4) ** 0.5
    return (share + added / 2 - margin) / (1 + added), (share + added / 2 + margin) / (1 + added)


def responders(
    data: Counts,
    by: str,
    baseline: str,
    period: Scalar | str,
    *,
    reduction: float = 0.5,
    reference: Label | None = None,
) -> Responders:
    """The median percentage change in rate from baseline, and the share whose rate halves.

    A median's interval is between the order statistics that the binomial law gives. A share's is
    the score interval (Wilson 1927), and a difference's combines two (Zou and Donner 2008).

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        baseline: The column with each subject's count before the trial.
        period: The time over which that was counted, in the data's unit: a number or a column.
        reduction: The share by which a responder's rate falls, at least.
        reference: The group to compare with. By default the first.

    Returns:
        `Responders`.

    >>> import pcjax
    >>> found = responders(pcjax.datasets.epilepsy(), "treatment", baseline="base", period=8)
    >>> found.medians.value.round(1).tolist()
    [0.0, -26.3]
    """
    check_probability("reduction", reduction - TIE)
    trial = as_trial(_RESPONDERS, data, by, None, reference)
    data, totals, labels, xp = (
        trial.data,
        trial.totals,
        trial.groups.labels,
        namespace(trial.data, period),
    )
    if data.column(baseline).text:
        raise DataError("baseline= and period= need columns of numbers.")
    length, has_period = times_by_subject(data, "period", period)
    before = divide(data.column(baseline).values, length)
    good = (before > 0) | (data.weights * data.observed == 0)
    valid = require(
        good,
        lambda: (
            f"The baseline rate of {data.describe(good.argmin())} is not positive, so it has no "
            f"percentage change. Leave such subjects out with data.subset('`{baseline}` > 0')."
        ),
    )
    change = 100 * (divide(totals.events, totals.exposure * totals.padded(before)) - 1)
    size, order = totals.by_cell(1.0), xp.argsort(change)
    members = (totals.indicators().T * totals.weights)[:, order]
    share = totals.by_cell(change <= -100 * reduction * (1 - TIE)) / size

    def quantiles(shares: Array) -> Array:
        return xp.stack(
            [
                weighted_quantile(xp.asarray(change)[order], own, p)
                for own, p in zip(members, xp.clip(shares, 0, 1))
            ]
        )

    def around_median(level: float) -> tuple[Array, Array]:
        rank = xp.floor(size / 2 + 0.5 - normal_critical(level) * size**0.5 / 2)
        lower, upper = (quantiles(p) for p in ((rank - 1) / (size - 1), (size - rank) / (size - 1)))
        return xp.where(rank < 1, -100, lower), xp.where(rank < 1, np.inf, upper)

    def around_difference(level: float) -> tuple[Array, Array]:
        (lower, upper), difference = _wilson(share, size, level), share[1:] - share[0]
        below, above = share - lower, upper - share
        return difference - xp.hypot(below[1:], above[0]), difference + xp.hypot(
            above[1:], below[0]
        )

    def named(what: str, value: Array, cov: Array) -> Estimates:
        names = tuple(f"{what}[{label}]" for label in labels[-len(value) :])
        return Estimates(names=names, value=value, cov=cov)

    lower, upper = around_median(USUAL_LEVEL)
    variance, spread = (
        share * (1 - share) / size,
        (upper - lower) / 2 / normal_critical(USUAL_LEVEL),
    )
    if is_concrete(trial.totals) and followup_differs(trial):
        warn(
            "The groups differ in follow-up. Shorter follow-up gives more extreme changes by "
            "chance, so they may differ with no effect. Use mean_ratio."
        )
    result = Responders(
        by=by,
        groups=labels,
        reduction=reduction,
        subjects=size,
        medians=named(
            "median_change", quantiles(xp.full(len(labels), 0.5)), xp.diag(spread**2)
        )._with_interval(around_median),
        shares=named("share", share, xp.diag(variance))._with_interval(
            lambda level: _wilson(share, size, level)
        ),
        differences=named(
            "difference", share[1:] - share[0], xp.diag(variance[1:]) + variance[0]
        )._with_interval(around_difference),
    )
    return trial.ready.finish(result, valid, has_period)
