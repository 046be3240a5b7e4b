"""Whether leaving the study, or coming back sooner, follows a subject's past events.

Visits are put in cells by group and time. Within each, the outcome and the events so far are taken
about their trends in time, and their products are summed by subject. That sum has mean 0 if the
outcome ignores the events, and its variance comes from how subjects differ.
"""

import functools

import jax
import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, sum_by
from pcjax._numerics.distributions import chi2_sf
from pcjax._preparing import Prepared, prepare
from pcjax.data import EventData, GapData, PanelData, Visits
from pcjax.inference import HypothesisTest

_CELLS = 8


_DROPOUT = declare.Declaration(
    name="dropout_test",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.NEEDS_TOTALS,
    holes=declare.NEEDS_TOTALS,
    time_off_risk=declare.USES,
    deaths=declare.ignores("A death counts as leaving."),
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)
_VISITS = _DROPOUT.variant(
    "visit_test",
    "visits",
    time_off_risk=declare.ONLY_AT_VISITS,
    costs=declare.ONLY_AT_VISITS,
    deaths=declare.AMONG_THE_LIVING,
)


def _sums(index: Array, values: Array, size: int) -> Array:
    return (
        np.bincount(index, values, size)
        if is_concrete(index, values)
        else sum_by(index, values, size)
    )


def _time_cells(visits: Visits, counted: Array) -> Array:
    mass = _sums(visits.slot, counted, len(visits.distinct_times))
    xp = namespace(mass)
    share = (xp.cumsum(mass) - mass / 2) / mass.sum()
    return xp.minimum(xp.floor(share * _CELLS + 1e-9), _CELLS - 1).astype(int)[visits.slot]


def _detrended(values: Array, along: Array, cell: Array, weights: Array, size: int) -> Array:
    def mean(x: Array) -> Array:
        return divide(_sums(cell, weights * x, size), _sums(cell, weights, size))[cell]

    xp, centred, steps = (
        namespace(values, along, cell, weights),
        values - mean(values),
        along - mean(along),
    )
    spread = mean(steps**2)
    return centred - steps * divide(
        mean(centred * steps), xp.where(spread > 1e-18 * along**2, spread, 0)
    )


def _history_test(ready: Prepared, data: PanelData, by: str | None, name: str) -> HypothesisTest:
    xp = namespace(data)
    visits, weights = jax.tree.map(xp.asarray, (data.visits, data.weights))
    groups = None if by is None else data.groups(by)
    codes, size = (
        (0 * visits.subject, _CELLS)
        if groups is None
        else (xp.asarray(groups.codes)[visits.subject], groups.size * _CELLS)
    )
    last = visits.time >= visits.last[visits.subject]
    counted, outcome = weights[visits.subject] * visits.mask, 1.0 * last
    if name == "visits":
        # The row of the next visit, which padding may separate from this one.
        rows = xp.where(visits.mask, xp.arange(len(last)), len(last) - 1)
        following = xp.append(xp.minimum.accumulate(rows[::-1])[::-1][1:], 0)
        counted, outcome = (
            counted * ~last,
            (visits.time[following] - visits.time) / visits.last.max(),
        )
    cell = codes * _CELLS + _time_cells(visits, weights[visits.subject] * visits.mask)
    flat = functools.partial(_detrended, cell=cell, weights=counted, size=size)
    past = (
        flat(xp.log1p(visits.total), visits.time),
        flat(xp.log1p(visits.count), visits.time - visits.start),
    )
    terms = _sums(
        visits.subject,
        (counted > 0) * flat(outcome, visits.time) * (past[0] + past[1]),
        data.n_subjects,
    )
    if ready.clusters is None:
        variance = weights @ terms**2
    else:
        variance = (_sums(ready.clusters.codes, weights * terms, len(terms)) ** 2).sum()
    statistic = xp.where(variance > 1e-18, divide((weights @ terms) ** 2, variance), 0)
    test = HypothesisTest(
        method=name, statistic=statistic, df=1, pvalue=chi2_sf(statistic, 1), converged=True
    )
    return ready.finish(to_host(test))


def dropout_test(
    data: PanelData | EventData | GapData, by: str | None = None, *, cluster: str | None = None
) -> HypothesisTest:
    """Test that whether a visit is a subject's last does not depend on its events so far.

    A death counts as leaving. Event times are counted on
    a grid first. If nobody leaves early, the p-value is 1.

    Args:
        data: Panel, event or gap data.
        by: A column of groups that may differ both in events and in dropout.
        cluster: The column of clusters, within which subjects need not be independent.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> dropout_test(pcjax.datasets.epilepsy(), "treatment").pvalue
    1.0
    """
    ready = prepare(_DROPOUT, data, cluster=cluster, needs_events=False)
    counts = ready.data
    if isinstance(counts, EventData):
        end = (counts.followup * (counts.weights > 0)).max()
        counts = counts.at_visits(end * np.arange(1, _CELLS + 1) / _CELLS)
    return _history_test(ready, counts, by, "dropout")


def visit_test(
    data: PanelData, by: str | None = None, *, cluster: str | None = None
) -> HypothesisTest:
    """Test that the time to a subject's next visit does not depend on its events so far.

    Args:
        data: Panel data.
        by: A column of groups that may differ both in events and in visits.
        cluster: The column of clusters, within which subjects need not be independent.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> visit_test(pcjax.datasets.epilepsy(), "treatment").pvalue
    1.0
    """
    ready = prepare(_VISITS, data, cluster=cluster, needs_events=False)
    return _history_test(ready, ready.data, by, "visits")
