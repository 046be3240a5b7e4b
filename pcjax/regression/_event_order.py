"""A baseline for each event's number (Prentice, Williams and Peterson 1981)."""

import functools
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np

from pcjax._compiling.kernels import kernel
from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, check_choice, errors_called, warn
from pcjax._core.limits import check_count
from pcjax._core.tree import is_concrete, namespace, static, to_host
from pcjax._core.types import Array
from pcjax._numerics.arrays import index_times, lagged, pad, sum_by
from pcjax._numerics.clusters import Clusters, cluster_df, padded_clusters
from pcjax._numerics.linalg import inverse, standard_errors
from pcjax._numerics.running import running_max
from pcjax._preparing import prepare
from pcjax.data import Changes, EventData, GapData, Visits
from pcjax.formula import formula_extras
from pcjax.inference import Coefficients, Scaling, check_bounded, covariance, linearize, unbounded
from pcjax.regression._rates import RATES
from pcjax.regression._strata import check_contrasts, end_to_end, small_strata_as_clusters
from pcjax.results.base import check_converged
from pcjax.solvers import Solution
from pcjax.survival import Stratum, at_risk, fit_rates

_FEW = 50  # subjects


_ORDER = RATES.variant(
    "fit_event_order",
    "times",
    tied_events=declare.uses("Events of a subject at one time all take the number of the first."),
    totals_only=declare.NEEDS_TIMES,
)


class EventOrderModel(Coefficients):
    """exp(coef) is the ratio of the hazards of the next event, given the number so far.

    >>> import pcjax
    >>> fit_event_order(pcjax.datasets.infections(), "treatment").clock
    'total'
    """

    clock: str = static()

    def _heading(self) -> str:
        return f"Hazard of the next event, by its number ({self.clock} time)"


def _slots(
    rows: Visits, by_gap: bool, last_stratum: Array, given: Array
) -> tuple[Array, Array, int]:
    """Each row's start and stop on one axis, along which the strata lie end to end; its length.

    There is a stratum for each event's number, within each subject's `given` one.
    """
    earlier, start, stop = rows.events_before(), rows.start, rows.time
    if by_gap:
        latest = running_max(jnp.where((rows.count > 0) & rows.mask, jnp.arange(len(stop)), -1))
        origin = jnp.where(earlier > 0, stop[lagged(latest)], 0)
        start, stop = start - origin, stop - origin
    number = jnp.minimum(earlier, last_stratum) * rows.mask
    shift = 2 * rows.distinct_times[-1] * (number + (number.max() + 1) * given[rows.subject])
    grid, slots = index_times(jnp.concatenate([(x + shift) * rows.mask for x in (start, stop)]))
    return slots[: len(stop)], slots[len(stop) :], len(grid)


@kernel("by_gap", "by_model")
def _fit(
    rows: Visits,
    weights: Array,
    covariates: Array,
    offset: Array,
    given_strata: Array,
    cluster: Clusters | None,
    last_stratum: Array,
    by_gap: bool,
    by_model: bool,
) -> tuple[Array, Array, Array, Array]:
    """The covariates and the offset are by row."""
    before, last, size = _slots(rows, by_gap, last_stratum, given_strata)
    by_row = weights[rows.subject] * rows.mask
    scaling = Scaling.of(covariates, by_row)
    z, sums = (
        scaling(covariates, by_row),
        functools.partial(at_risk, last=last, size=size, before=before),
    )

    def stratum(w: Array) -> Stratum:
        own = w[rows.subject] * rows.mask
        events = own * rows.count
        return Stratum(sums, own * jnp.exp(offset), z, sum_by(last, events, size), events @ z)

    def coefficients(w: Array) -> tuple[Array, Solution]:
        found = fit_rates([stratum(w)])
        return found.params, found

    coef, effects, found = linearize(coefficients, weights, has_aux=True)
    cov = (
        inverse(-stratum(weights).score_and_slope(coef)[1])
        if by_model
        else covariance(effects, weights, cluster)
    )
    infinite = unbounded(z, by_row * (rows.count > 0), coef)
    return (
        coef / scaling.spread,
        cov / scaling.spread / jnp.asarray(scaling.spread)[:, None],
        found.converged & ~infinite.any(),
        infinite,
    )


def fit_event_order(
    data: EventData | GapData,
    formula: str | Sequence[str],
    clock: str = "total",
    *,
    pool_from: int | None = None,
    se: str = "robust",
    cluster: str | None = None,
) -> EventOrderModel:
    """Cox's model with a baseline for each event's number (Prentice, Williams and Peterson 1981).

    It conditions on earlier events, which treatment affects, and so loses the protection of
    randomisation. Ties are Breslow's, and deaths are censoring.

    Args:
        data: Event or gap data.
        formula: The covariates, as in `fit_proportional_rates`.
        clock: "total" for the time since entry, or "gap" for that since the event before.
        pool_from: The number of the event from which on all share a baseline, as few reach them.
        se: "robust" (or "sandwich"), as R's coxph gives with cluster(); or "model".
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        An `EventOrderModel`.

    >>> import pcjax
    >>> model = fit_event_order(pcjax.datasets.infections(), "treatment", clock="gap")
    >>> round(float(model.coef[0]), 6), round(float(model.stderr[0]), 5)
    (-0.875927, 0.28089)
    """
    check_choice("clock", clock, ("total", "gap"))
    se = errors_called(se, ("robust", "model") if cluster is None else ("robust",))
    if pool_from is not None:
        check_count("pool_from", pool_from, "strata")
    ready = prepare(_ORDER, data, formula=formula, extras=True, cluster=cluster)
    data, clusters = cast(EventData, ready.data), ready.clusters
    if se == "model" and clusters is not None:
        raise DataError("Model-based errors do not hold under sampling weights. Leave se= out.")
    own, rows = data.rows, data.rows.padded
    by_row = ready.by_row
    by_row = namespace(data).asarray(ready.matrix)[own.subject] if by_row is None else by_row
    extras, xp = formula_extras(data, formula, may_vary=True), namespace(data)
    offset = extras.offset_by_row
    if offset is None:
        offset = 0 * own.time if extras.offset is None else xp.asarray(extras.offset)[own.subject]
    if extras.stratum is not None:
        apart, none, _ = end_to_end(own, Changes.none(), extras, data.weights)
        check_contrasts(
            ready.names, by_row, xp.asarray(data.weights)[own.subject] * own.mask, apart, none
        )
        clusters = clusters if se == "model" else small_strata_as_clusters(data, extras, clusters)
    if is_concrete(own) and own.start[np.diff(own.subject, prepend=-1) != 0].any():
        warn("Some subjects enter late, so their events are numbered from entry and not from 0.")
    coef, cov, converged, infinite = to_host(
        _fit(
            rows,
            rows.pad(data.weights),
            pad(by_row, len(rows.time)),
            pad(offset, len(rows.time)),
            rows.pad(np.zeros(data.n_subjects, int) if extras.stratum is None else extras.stratum),
            padded_clusters(clusters, rows.n_subjects),
            np.asarray(np.inf if pool_from is None else pool_from - 1.0),
            clock == "gap",
            se == "model",
        )
    )
    check_bounded(infinite, ready.names)
    check_converged(converged, "The model by event order", "Pool later events with pool_from=.")
    if se == "robust" and cluster is None:
        ready.warn_if_few(_FEW)
    model = EventOrderModel(
        names=ready.names,
        coef=coef,
        stderr=standard_errors(cov),
        cov=cov,
        converged=converged,
        error_df=cluster_df(data.weights, clusters),
        clock=clock,
    )
    return ready.finish(model)
