"""The mean ratio, with its interval and test."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from pcjax._compiling.threads import side_by_side
from pcjax._core import declarations as declare
from pcjax._core.corrections import corrected
from pcjax._core.errors import warn
from pcjax._core.failure import require
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, Flag, PyTree, Scalar, Seed
from pcjax._numerics.arrays import divide
from pcjax.data import Groups
from pcjax.inference import holm
from pcjax.ratio._kernels import Pair, against_first, overall
from pcjax.ratio._laying_out import Counts, laid_out
from pcjax.ratio._rare_events import LITTLE_OVERLAP
from pcjax.ratio._result import Kept, MeanRatio
from pcjax.results.base import check_converged
from pcjax.results.margins import log_margin, sided

RATIO = declare.Declaration(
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
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


def require_variance(pvalues: Array, converged: Flag, reason: str) -> Array:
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
    to shuffles of the groups. The interval inverts it. The manual derives it.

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
    ready, inputs, names = laid_out(
        RATIO, data, by, adjust, strata, cluster, reference, permutations, seed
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
    valid = require_variance(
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
