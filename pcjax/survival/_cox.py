"""Proportional hazards for deaths, and proportional rates for visits."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, errors_called
from pcjax._core.failure import require
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import pad, slot_of
from pcjax._numerics.clusters import Clusters, cluster_df, padded_clusters
from pcjax._numerics.linalg import inverse, standard_errors
from pcjax._numerics.running import running_sum
from pcjax._preparing import prepare
from pcjax.basis import StepCurve
from pcjax.data import PanelData, Visits
from pcjax.formula import check_rank
from pcjax.inference import Coefficients, Scaling, check_bounded, covariance, linearize, unbounded
from pcjax.results.base import check_converged, nan_if_failed
from pcjax.solvers import Solution
from pcjax.survival._rates import Stratum, fit_rates
from pcjax.survival._risk_sets import Lifetimes, at_risk, warn_if_misaligned


class RateModel(Coefficients):
    """A proportional rates fit, with sandwich errors and Breslow's cumulative `baseline` at z = 0.

    >>> float(cox([1, 2, 3, 4], [1, 1, 1, 0], [0, 1, 0, 1]).baseline(0.5))
    0.0
    """

    outcome: str = static()
    baseline: StepCurve

    def _heading(self) -> str:
        return f"Proportional rates of {self.outcome}"


def _fit(
    stratum: Callable,
    grid: Array,
    weights: Array,
    covariates: Array,
    events: Array,
    cluster: Clusters | None,
    by_model: bool = False,
) -> tuple:
    scaling = Scaling.of(covariates, weights)
    scaled = scaling(covariates, weights)

    def coefficients(w: Array) -> tuple[Array, Solution]:
        found = fit_rates([stratum(w, scaled)])
        return found.params / scaling.spread, found

    coef, effects, found = linearize(coefficients, weights, has_aux=True)
    jumps = stratum(weights, scaled).baseline_jumps(found.params)
    baseline = StepCurve(times=grid, values=running_sum(jumps) * jnp.exp(-scaling.centre @ coef))
    infinite = unbounded(scaled, weights * events, found.params)
    errors = covariance(effects, weights, cluster), cluster_df(weights, cluster)
    if by_model:
        information = -stratum(weights, scaled).score_and_slope(found.params)[1]
        errors = inverse(information) / scaling.spread / scaling.spread[:, None], None
    return coef, errors, baseline, found.converged & ~infinite.any(), infinite


def _result(outcome: str, names: Sequence[str], size: int, fitted: tuple) -> RateModel:
    coef, (cov, df), baseline, converged, infinite = to_host(fitted)
    check_bounded(infinite, names, outcome)
    check_converged(converged, f"The model for {outcome}", "Use fewer covariates.")
    return RateModel(
        outcome=outcome,
        names=tuple(names),
        coef=coef,
        cov=cov,
        error_df=df,
        stderr=standard_errors(cov),
        baseline=jax.tree.map(lambda x: x[:size], baseline),
        converged=converged,
    )


@kernel("by_model")
def _cox(data: Lifetimes, covariates: Array, cluster: Clusters | None, by_model: bool) -> tuple:
    def stratum(w: Array, z: Array) -> Stratum:
        sums = functools.partial(at_risk, last=data.slot, size=len(data.grid))
        return Stratum(sums, w, z, data._replace(weights=w).counts()[0], (w * data.event) @ z)

    return _fit(stratum, data.grid, data.weights, covariates, data.event, cluster, by_model)


def cox(
    time: Array,
    event: Array,
    covariates: Array,
    weights: Array | None = None,
    *,
    names: Sequence[str] | None = None,
    cluster: Array | None = None,
    se: str = "sandwich",
) -> RateModel:
    """Fit the hazard $h(t) e^{b'z}$ of Cox (1972), with Breslow's ties and sandwich errors.

    Args:
        time: One time per subject.
        event: 1 where it is that of an event, and 0 where it is censored.
        covariates: A vector, or a matrix or data frame with a row per subject.
        weights: One frequency per subject.
        names: The covariates' names.
        cluster: One label per subject, if subjects with the same one are not independent.
        se: "sandwich" (or "robust"), or "model" for the inverse information, as in R's coxph.

    Returns:
        A `RateModel`, in which exp(coef) is a hazard ratio.

    >>> cox([1, 2, 3, 4], [1, 1, 1, 0], [0, 1, 0, 1]).coef.round(4).tolist()
    [-0.9406]
    """
    se = errors_called(se, ("sandwich", "model") if cluster is None else ("sandwich",))
    warn_if_misaligned(time, event, covariates, weights)
    data, size = Lifetimes.of(time, event, weights)
    names = list(getattr(covariates, "columns", [])) if names is None else names
    matrix = namespace(covariates).asarray(covariates, float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(time):
        raise DataError("covariates needs one row for each time.")
    if is_concrete(matrix) and not np.isfinite(matrix).all():
        row = np.argwhere(~np.isfinite(matrix))[0, 0]
        raise DataError(f"A covariate is missing or infinite at position {row}. Correct it.")
    valid = require(
        data.weights @ data.event > 0, "There are no events, so the Cox model has nothing to fit."
    )
    names = names or [f"x{index}" for index in range(matrix.shape[1])]
    matrix = pad(matrix, len(data.slot))
    valid &= check_rank(names, matrix, data.weights)
    if cluster is not None and np.shape(cluster) != np.shape(time):
        raise DataError("cluster needs one label for each time.")
    codes = None if cluster is None else padded_clusters(Clusters.of(cluster), len(data.slot))
    return nan_if_failed(
        _result("deaths", names, size, _cox(data, matrix, codes, se == "model")), valid
    )


@kernel()
def _visit_rate(
    visits: Visits, weights: Array, covariates: Array, followup: Array, cluster: Clusters | None
) -> tuple:
    ends = slot_of(visits.distinct_times, followup)

    def stratum(w: Array, z: Array) -> Stratum:
        return Stratum.of_visits(visits, w, z, ends, 1.0)

    return _fit(stratum, visits.distinct_times, weights, covariates, visits.last > 0, cluster)


_VISITS = declare.Declaration(
    name="visit_rate",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.NEEDS_TOTALS,
    holes=declare.NEEDS_TOTALS,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.USES,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


def visit_rate(
    data: PanelData, formula: str | Sequence[str], *, cluster: str | None = None
) -> RateModel:
    """Fit the rate $r(t) e^{g'z}$ of visits during follow-up (Lin, Wei, Yang and Ying 2000).

    Args:
        data: Panel data.
        formula: The covariates, as in `fit_proportional_means`.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `RateModel`.

    >>> import pcjax
    >>> visit_rate(pcjax.datasets.bladder(), "number").names
    ('number',)
    """
    ready = prepare(_VISITS, data, formula=formula, cluster=cluster, needs_events=False)
    data, matrix, codes = ready.data, ready.matrix, ready.clusters
    weights, rows, followup = map(data.pad, (data.weights, matrix, data.followup))
    codes = padded_clusters(codes, data.visits.padded.n_subjects)
    fitted = _visit_rate(data.visits.padded, weights, rows, followup, codes)
    return ready.finish(_result("visits", ready.names, len(data.visits.distinct_times), fitted))
