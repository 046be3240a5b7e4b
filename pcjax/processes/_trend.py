"""Tests that events come neither faster nor slower with age."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError, check_choice, warn
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, lagged, sum_by, sums_within
from pcjax._numerics.clusters import Clusters, padded_clusters
from pcjax._numerics.distributions import chi2_sf, hotelling_sf
from pcjax._numerics.running import running_max
from pcjax._preparing import prepare
from pcjax.data import EventData, GapData, PanelData, Visits
from pcjax.losses import xlogy
from pcjax.results.hypothesis import HypothesisTest
from pcjax.results.margins import ALTERNATIVES, sided

_METHODS = ("robust", "laplace", "lewis_robinson", "mil_hdbk_189")
_MANY = 10  # subjects with events


_TREND = declare.Declaration(
    name="trend_test",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.uses("Age is the time at risk, which leaves out the episodes."),
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.NEEDS_TIMES,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


class _Sums(NamedTuple):
    """By subject. Given its total, a subject's score has the mean 0 if its rate is constant."""

    score: Array
    poisson_variance: Array
    log_ratios: Array
    events: Array
    gap_squares: Array  # of each gap over the subject's mean gap, less 1
    gaps: Array  # one fewer than it has


@kernel()
def _of_exact_times(rows: Visits) -> _Sums:
    """Age is time at risk. A failure that ended the watch has no say in the trend."""
    lengths, count = (rows.time - rows.start) * rows.mask, rows.count * rows.mask
    age, watch = sums_within(rows.subject, lengths), rows.per_subject(lengths)
    end = watch[rows.subject]
    free = count - (count > 0) * (rows.slot == rows.last_slot[rows.subject])
    latest = running_max(jnp.where(count > 0, jnp.arange(len(age)), -1))
    gaps = (age - jnp.where(rows.events_before() > 0, age[lagged(latest)], 0)) * (count > 0)
    n, events = rows.per_subject(count), rows.per_subject(free)
    return _Sums(
        score=rows.per_subject(free * (age - end / 2)),
        poisson_variance=events * watch**2 / 12,
        log_ratios=rows.per_subject(xlogy(free, divide(end, age))),
        events=events,
        gap_squares=divide(rows.per_subject(gaps**2) * n**2, rows.per_subject(gaps) ** 2) - n,
        gaps=jnp.maximum(n - 1, 0),
    )


@kernel()
def _of_counts(rows: Visits) -> _Sums:
    """The score for a power law's shape at 1, which weighs a count by its mean log age."""
    lengths, n = rows.time - rows.start, rows.per_subject(rows.count)
    log_age = divide(xlogy(rows.time, rows.time) - xlogy(rows.start, rows.start), lengths)
    shares = divide(lengths, rows.per_subject(lengths)[rows.subject])
    centred = log_age - rows.per_subject(shares * log_age)[rows.subject]
    centred = centred * (rows.per_subject(jnp.ones(len(lengths))) > 1)[rows.subject]
    variance = n * rows.per_subject(shares * centred**2)
    return _Sums(rows.per_subject(rows.count * centred), variance, 0 * n, n, 0 * n, 0 * n)


def _robust_variance(sums: _Sums, weights: Array, cluster: Clusters | None) -> Array:
    if cluster is None:
        return weights @ sums.score**2
    return (to_host(sum_by(cluster.codes, weights * sums.score, len(weights))) ** 2).sum()


def trend_test(
    data: EventData | GapData | PanelData,
    method: str | None = None,
    *,
    cluster: str | None = None,
    alternative: str = "two-sided",
) -> HypothesisTest:
    r"""Test that each subject's rate of events is constant. Subjects' rates may differ.

    For a subject watched over (0, T], let $c = \sum_j (t_j - T/2)$. Then the statistics are normal
    deviates, above 0 where events come faster with age. Time off risk is left out. For panel
    counts, c is the score for a power law's shape.

    Args:
        data: Event, gap or panel data.
        method: "robust", $\sum c / \sqrt{\sum c^2}$, which needs many subjects and assumes nothing
            more (Lawless and Nadeau 1995); "laplace", with the variance of a Poisson process;
            "lewis_robinson", that divided by the gaps' coefficient of variation (Lewis and Robinson
            1974); or "mil_hdbk_189", $2 \sum \log(T / t_j)$, which is chi-square for a Poisson
            process, and small where events come faster. The default is "robust" if ten subjects
            have events, and otherwise "lewis_robinson", or for panel counts "laplace".
        cluster: The column of clusters, for the robust test.
        alternative: "two-sided"; "less", that events come more slowly with age, as in reliability
            growth; or "greater", that they come faster.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> trend_test(pcjax.datasets.infections()).method
    'robust'
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    ready = prepare(_TREND, data, cluster=cluster)
    data, codes = cast(PanelData | EventData, ready.data), ready.clusters
    exact, rows = isinstance(data, EventData), data.rows.padded
    if method is not None:
        check_choice("method", method, _METHODS if cluster is None else _METHODS[:1])
        message = "Only the robust test holds under sampling weights. Leave out method=."
        require(codes is None or method == "robust", message)
    if not exact and method in _METHODS[2:]:
        raise DataError(f"The {method} test needs exact times. Use 'robust' or 'laplace'.")
    weights = rows.pad(data.weights)
    sums = to_host((_of_exact_times if exact else _of_counts)(rows))
    xp, for_few = namespace(sums, weights), _METHODS[1 + exact]
    total = _Sums(*(weights @ x for x in sums))
    # Over their own mean, n exponential gaps have a squared coefficient of variation of about
    # n / (n + 1) and not 1. That bias would add up over subjects; one system's test is as printed.
    unbiased = weights @ (sums.gaps * (sums.gaps + 1) / (sums.gaps + 2))
    gaps = xp.where(weights.sum() > 1, unbiased, total.gaps)
    variances = {
        "robust": _robust_variance(sums, weights, padded_clusters(codes, rows.n_subjects)),
        "laplace": total.poisson_variance,
        "lewis_robinson": total.poisson_variance * divide(total.gap_squares, gaps),
        "mil_hdbk_189": total.events,
    }
    many = (weights @ (sums.poisson_variance > 0) >= _MANY) | (codes is not None)
    if method is None and is_concrete(many):
        method = "robust" if many else for_few
    variance = (
        variances[method] if method else xp.where(many, variances["robust"], variances[for_few])
    )
    valid = require(
        variance > 1e-12 * total.poisson_variance * (method != "mil_hdbk_189"),
        "There is too little to compare within subjects: too few events or visits, or gaps that "
        "are all alike. Try method='laplace', or compare subjects' ages with fit_process.",
    )
    if is_concrete(many) and method == "robust" and not many:
        warn(f"With so few subjects the robust test can seldom reject. Use method={for_few!r}.")
    statistic, df = total.score / xp.sqrt(variance), None
    pvalue = chi2_sf(statistic**2, 1)
    if exact and method in (None, "lewis_robinson"):  # its variance rests on the gaps, often few
        corrected("trend_test by Lewis and Robinson", (0, 4))
        by_gaps = hotelling_sf(statistic**2, 1, xp.maximum(total.gaps, 1))
        pvalue = by_gaps if method else xp.where(many, pvalue, by_gaps)
    faster = statistic
    if method == "mil_hdbk_189":
        statistic, df = 2 * total.log_ratios, 2 * total.events
        faster = 2 * chi2_sf(statistic, df) - 1
        pvalue = 1 - xp.abs(faster)
    pvalue, notes = sided(pvalue, faster, alternative), []
    if alternative != "two-sided":
        way = "more slowly" if alternative == "less" else "faster"
        notes.append(f"The p-value is one-sided, for events that come {way} with age.")
    test = HypothesisTest(
        method=method or "trend", statistic=statistic, df=df, pvalue=pvalue, converged=np.True_
    )
    return ready.finish(test, valid, notes=notes)
