"""The entry points: checking the data, and laying them out for the kernels."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np

from pcjax._compiling.threads import side_by_side
from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import warn
from pcjax._core.failure import require
from pcjax._core.limits import LIMITS, check_count, check_limit
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Flag, PyTree, Scalar, Seed
from pcjax._numerics.arrays import as_key, divide, pad
from pcjax._numerics.clusters import cluster_count
from pcjax._numerics.padding import SHARED_ROWS, SHARED_SUBJECTS, bucket, is_coarse
from pcjax._numerics.scaling import Scaling
from pcjax._preparing import Prepared, prepare
from pcjax.comparison import deaths_differ
from pcjax.data import EventData, GapData, Groups, PanelData, Subjects
from pcjax.formula import (
    Extras,
    check_rank,
    formula_extras,
)
from pcjax.inference import HypothesisTest, holm
from pcjax.ratio._kernels import Inputs, Pair, against_first, overall
from pcjax.ratio._rare_events import LITTLE_OVERLAP
from pcjax.ratio._result import Kept, MeanRatio
from pcjax.ratio._score_test import MOST_SHUFFLED, Units
from pcjax.ratio._working_model import MOST_PIECES, Trial, number_of_pieces
from pcjax.results.base import check_converged
from pcjax.results.margins import log_margin, sided

Counts: TypeAlias = PanelData | EventData | GapData


_RATIO = declare.Declaration(
    name="mean_ratio",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.PER_TIME_AT_RISK,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.CONSTANT_RATE,
    never_seen=declare.ADD_NOTHING,
)
_STEADY = _RATIO.variant("proportionality_test", totals_only=declare.NEEDS_TIMES)


def _covariates(ready: Prepared, extras: Extras) -> tuple[Array, Array]:
    """The standardised strata and covariates, and whether they leave the groups their own."""
    matrix, weights, groups, valid = ready.matrix, ready.weights, ready.groups, ready.valid
    if extras.stratum is not None:
        xp, present = namespace(ready.data, groups.codes), np.arange(extras.strata)
        if is_concrete(extras.stratum, weights):
            present = np.unique(extras.stratum[weights > 0])
        check_limit("model columns", len(present), "Merge small strata.")
        matrix = xp.hstack([1.0 * (extras.stratum[:, None] == present[1:]), matrix])
        names = [*(f"stratum {code}" for code in present[1:]), *ready.names]
        names += [f"{groups.name}[{label}]" for label in groups.labels[1:]]
        arms = groups.codes[:, None] == np.arange(1, groups.size)
        valid = valid & check_rank(names, xp.hstack([matrix, arms]), weights)
    return Scaling.of(matrix, weights)(matrix, weights), valid


def _are_totals(data: PanelData | EventData, groups: Groups) -> bool:
    """Whether there is one count a subject, at times that cannot tell a trend from an effect."""
    if not isinstance(data, PanelData) or data.totals_only:
        return isinstance(data, PanelData)
    if not (is_concrete(data) and data.most_visits == 1 and data.visits.whole):
        return False
    times = [data.visits.last[part.weights > 0] for part in data.split(groups)]
    return max(map(np.min, times)) > min(map(np.max, times))


def _are_matched_sets(data: Subjects, groups: Groups, strata: Sequence[str]) -> bool:
    """Whether the strata are too many to fit, but so balanced that they can serve as clusters."""
    if len(strata) != 1 or not is_concrete(data):
        return False
    stratum = np.unique(data.column(strata[0]).values, return_inverse=True)[1]
    sizes = np.array([np.bincount(stratum, part.weights) for part in data.split(groups)])
    shares = sizes[:, sizes.any(0)] / sizes.sum(0)[sizes.any(0)]
    return sizes.shape[1] > LIMITS["model columns"] and np.allclose(shares, shares[:, :1])


def _laid_out(
    declaration: declare.Declaration,
    data: Counts,
    by: str,
    adjust: str | Sequence[str] | None,
    strata: str | Sequence[str] | None,
    cluster: str | None,
    reference: Label | None,
    permutations: int | None,
    seed: Seed,
) -> tuple[Prepared, Inputs, Array | None]:
    """Also returns the names of what is shuffled."""
    ready = prepare(
        declaration,
        data,
        by=by,
        reference=reference,
        formula=adjust or None,
        extras=True,
        cluster=cluster,
        few_clusters_hold=True,
    )
    data, weights = cast(PanelData | EventData, ready.data), ready.weights
    data, groups, notes = data._replace(weights=weights), ready.groups, ready.notes
    if permutations is not None:
        check_count("permutations", permutations, "draws", least=0)
    if data.weight_kind == "sampling":
        message = "Shuffles do not hold under sampling weights. Leave out permutations=."
        require(not permutations, message)
        permutations = 0
    listed, clusters = [strata] if isinstance(strata, str) else strata or (), ready.clusters
    if cluster is None and _are_matched_sets(data, groups, listed):
        cluster, listed = listed[0], ()
        clusters = data.clusters(cluster, warn_if_few=False)
        notes += ("The strata are small, so they were taken as clusters.",)
    extras, rows = formula_extras(data, adjust or (), listed), data.rows.padded
    covariates, valid = _covariates(ready, extras)
    most_pieces, shuffled, counted = MOST_PIECES, rows.n_subjects, np.arange(len(rows.time))
    if is_concrete(data):
        if deaths_differ(data, groups):
            warn(
                "The groups differ in their deaths. This compares their rates among the living, "
                "and can reject far too often if those with most events die first. Use "
                "fit_joint, which models the deaths too."
            )
        counted = np.flatnonzero(rows.count)
        # Coarser than a bucket, so that few programs serve many files.
        size = min(bucket(max(1 << len(counted).bit_length(), 512), SHARED_ROWS), len(rows.time))
        counted = np.asarray(pad(counted, size, len(rows.time)))
        if number_of_pieces(weights @ data.events_by_subject()) <= 16 and not is_coarse.get():
            most_pieces = 16
        shuffled = int(weights.sum() if clusters is None else cluster_count(weights, clusters))
        shuffled *= shuffled <= MOST_SHUFFLED
    if declaration is _RATIO and _are_totals(data, groups):
        most_pieces, notes = 1, (*notes, declare.CONSTANT_RATE.words)
    if clusters is not None:
        valid = valid & _require_clusters(groups, weights, clusters)
    trial = Trial(
        rows=rows,
        with_events=counted,
        weights=rows.pad(weights),
        covariates=rows.pad(covariates),
        offset=rows.pad(np.zeros(data.n_subjects) if extras.offset is None else extras.offset),
        exact=isinstance(data, EventData),
        most_pieces=min(most_pieces, len(rows.distinct_times) - 1),
    )
    units = Units(
        cluster=None if clusters is None else rows.pad(clusters),
        stratum=rows.pad(
            np.zeros(data.n_subjects, int) if extras.stratum is None else extras.stratum
        ),
        key=as_key(seed),
        strata=extras.strata,
        capacity=min(bucket(shuffled, SHARED_SUBJECTS), MOST_SHUFFLED)
        if shuffled and permutations != 0
        else 0,
        permutations=permutations,
    )
    names = data.ids if cluster is None else _cluster_names(data, cluster)
    inputs = Inputs(
        trial=trial,
        units=units,
        codes=rows.pad(groups.codes),
        null=np.zeros(()),
        n_groups=groups.size,
    )
    return ready._replace(valid=valid, notes=notes), inputs, names


def _cluster_names(data: Subjects, name: str) -> Array | None:
    if not is_concrete(data):
        return None
    return np.asarray(data[name])[np.unique(data.column(name).values, return_index=True)[1]]


def _require_clusters(groups: Groups, weights: Array, clusters: Array) -> Array:
    each = [cluster_count(weights * (groups.codes == g), clusters) for g in range(groups.size)]
    counts = namespace(each).asarray(each)
    return require(
        counts > 1,
        lambda: (
            f"Group {groups.labels[counts.argmin()]!r} lies in one cluster, so its effect cannot "
            "be told from that cluster's. Merge it with another group, or leave it out."
        ),
    )


def _require_variance(pvalues: Array, converged: Flag, reason: str) -> Array:
    check_converged(converged, "The working model", "Adjust for fewer covariates or strata.")
    return require((pvalues >= 0) | ~namespace(converged).asarray(converged), reason)


def _log_covariance(pairs: Pair) -> Array:
    """The ratios are correlated through the reference group, and through any shared clusters."""
    xp = namespace(pairs)
    scaled = pairs.influences * xp.sqrt(pairs.weights)
    scaled = divide(scaled, xp.sqrt((scaled**2).sum(1, keepdims=True)))
    scaled = scaled * xp.where(xp.isfinite(pairs.stderr), pairs.stderr, 0)[:, None]
    return xp.where(np.eye(len(scaled)) > 0, pairs.stderr**2, scaled @ scaled.T)


def _warn_if_uninformative(pairs: Pair, groups: Groups) -> None:
    for label, log_ratio, overlap in zip(
        groups.labels[1:], pairs.log_ratio, np.ravel(pairs.outcome.overlap)
    ):
        both = f"Groups {label!r} and {groups.labels[0]!r}"
        if np.isnan(log_ratio):
            warn(f"{both} have no events, so their ratio is unknown and its interval is open.")
        elif overlap < LITTLE_OVERLAP:
            warn(
                f"{both} share hardly any stretch of time, or stratum, with events. Their ratio "
                "cannot be told from a change in the baseline, so read its interval, which may be "
                "open, and not the estimate. If the rate is constant, use event_rates."
            )


def mean_ratio(
    data: Counts,
    by: str,
    adjust: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    *,
    reference: Label | None = None,
    permutations: int | None = None,
    seed: Seed = 0,
    margin: Scalar = 1.0,
    alternative: str = "two-sided",
) -> MeanRatio:
    """The ratio of each group's mean number of events to the reference's, with interval and test.

    The test is a negative binomial score on a flexible baseline, with a robust variance, referred
    to shuffles of the groups. The interval inverts it. The manual has the formulas.

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        adjust: Covariates, as a formula of `fit_proportional_means`.
        strata: The columns within whose groups the subjects were randomised.
        cluster: The column of clusters, if subjects within one are not independent.
        reference: The group to compare with. By default the first.
        permutations: By default 999 shuffles, and 9999 if the p-value is near 0.05. With 0, or with
            over 2048 subjects or clusters, a normal law corrected for skewness takes their place.
        seed: For the shuffles: an integer or a JAX key.
        margin: The ratio under the null, such as 1.2 for non-inferiority.
        alternative: "two-sided"; or "less" or "greater", for a ratio below or above the margin.
            The interval stays two-sided, so a 95% one goes with a one-sided test at 2.5%.

    Returns:
        A `MeanRatio`.

    >>> import pcjax
    >>> effect = mean_ratio(pcjax.datasets.epilepsy(), "treatment", adjust="log(base)")
    >>> round(effect.ratio, 2), bool(effect.interval()[1] < 1) == (effect.pvalue < 0.05)
    (0.76, True)
    """
    ready, inputs, names = _laid_out(
        _RATIO, data, by, adjust, strata, cluster, reference, permutations, seed
    )
    groups, inputs = ready.groups, inputs._replace(null=log_margin(margin, alternative))
    corrected("mean_ratio", (0, 3))
    kernels: list[Callable] = [against_first, overall] if groups.size > 2 else [against_first]
    found: list[PyTree] = side_by_side(*(functools.partial(one, inputs) for one in kernels))
    pairs = to_host(found[0])
    xp, each, converged = namespace(pairs), pairs.outcome, pairs.fit.converged.all()
    if groups.size == 2:
        whole, dispersion = jax.tree.map(lambda x: x[0], (each, pairs.null_dispersion))
        whole = whole._replace(statistic=whole.statistic**2)
    else:
        whole, fit = to_host(found[1])
        dispersion, converged = fit.dispersion, converged & fit.converged
    valid = _require_variance(
        xp.append(each.pvalue, whole.pvalue),
        converged,
        "The counts do not vary within the groups, so the test has no variance. Check count=.",
    )
    if is_concrete(pairs):
        _warn_if_uninformative(pairs, groups)
    each = each._replace(pvalue=sided(each.pvalue, each.probit, alternative))
    if alternative != "two-sided":  # is any group on that side?
        whole = whole._replace(pvalue=holm(each.pvalue).min())
    by_arm = {
        "ratio": xp.exp(pairs.log_ratio),
        "z": each.statistic,
        "pvalues": each.pvalue,
        "adjusted_pvalues": holm(each.pvalue),
    }
    figures = {name: values[0] if groups.size == 2 else values for name, values in by_arm.items()}
    figures |= {"statistic": whole.statistic, "pvalue": whole.pvalue, "dispersion": dispersion}
    result = MeanRatio(
        method="mean_ratio",
        by=by,
        groups=groups.labels,
        df=groups.size - 1,
        alternative=alternative,
        margin=margin,
        _log_cov=_log_covariance(pairs),
        _kept=Kept(inputs, pairs, names),
        **to_host(figures | {"converged": converged, "permutations": whole.permutations}),
    )
    return ready.finish(result, valid)


def proportionality_test(
    data: Counts,
    by: str,
    *,
    cluster: str | None = None,
    permutations: int | None = None,
    seed: Seed = 0,
) -> HypothesisTest:
    """Test that the mean ratio is steady, against one that rises or falls with time.

    It compares how late the groups' events come, given each subject's total. A small p-value means
    that `mean_ratio` is an average over time, or that subjects leave because of their events.

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        cluster: The column of clusters, if subjects within one are not independent.
        permutations: The number of shuffles, as in `mean_ratio`.
        seed: For the random draws: an integer or a JAX key.

    Returns:
        A `HypothesisTest`.

    >>> import pcjax
    >>> proportionality_test(pcjax.datasets.epilepsy(), "treatment").pvalue > 0.05
    True
    """
    ready, inputs, _ = _laid_out(_STEADY, data, by, None, None, cluster, None, permutations, seed)
    groups = ready.groups
    outcome, fit = to_host(overall(inputs, timing=True))
    valid = _require_variance(
        outcome.pvalue,
        fit.converged,
        "The data say nothing about when the events came. That takes 20 events, some in each "
        "group, and several visits a subject.",
    )
    test = HypothesisTest(
        method="proportionality",
        statistic=outcome.statistic ** (2 if groups.size == 2 else 1),
        df=groups.size - 1,
        pvalue=outcome.pvalue,
        converged=fit.converged,
    )
    return ready.finish(test, valid)
