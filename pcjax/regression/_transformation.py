"""Transformation and additive models with informative visits and deaths (Li 2013)."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TypeAlias

import jax
import numpy as np

from pcjax._compiling.functions import StaticArgument, elementwise
from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, check_choice, warn
from pcjax._core.limits import check_limit, warn_if_few, warn_if_long
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.arrays import pad
from pcjax._numerics.clusters import cluster_df, padded_clusters
from pcjax._numerics.linalg import standard_errors
from pcjax._preparing import Prepared, prepare
from pcjax.basis import StepCurve
from pcjax.data import PanelData
from pcjax.inference import Coefficients, check_bounded
from pcjax.regression._exposure import pieces_for
from pcjax.regression._goodness_of_fit import Linearised
from pcjax.regression._links import Link
from pcjax.regression._stages import Inputs, Parameters
from pcjax.regression._transformation_fit import fit_stages, fit_with_few_deaths
from pcjax.regression._transformation_result import TransformationModel
from pcjax.results.base import check_converged
from pcjax.solvers import Status
from pcjax.survival import Lifetimes

History: TypeAlias = str | float | Callable[[Array], Array] | None
_FEW_SUBJECTS, _FEW_FOR_HISTORY = 200, 1000

_STEPS_PER_PAIR = 700  # of a subject and a time, over all the iterations


_TRANSFORMATION = declare.Declaration(
    name="fit_transformation",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.NEEDS_TOTALS,
    holes=declare.NEEDS_TOTALS,
    time_off_risk=declare.ONLY_AT_VISITS,
    deaths=declare.uses("This is of the events so far among the living, with deaths modelled too."),
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.USES,
    costs=declare.ONLY_AT_VISITS,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.USES,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)
_ADDITIVE = _TRANSFORMATION.variant("fit_additive", event_types=declare.USES)


def _count(past_visits: Array) -> Array:
    return past_visits


def _history(history: History) -> tuple[Callable | None, Array | None, tuple[str, ...]]:
    """The function of the number of past visits, the window's width, and the columns' names."""
    if callable(history):
        columns = math.prod(jax.eval_shape(history, np.zeros(1)).shape)
        return (
            history,
            None,
            tuple(f"history[{i + 1}]" if columns > 1 else "history" for i in range(columns)),
        )
    if isinstance(history, Real) and not isinstance(history, bool):
        if not float(history) > 0:
            raise ValueError(f"A history window must be wider than 0, not {history}.")
        return _count, np.float64(float(history)), ("history",)
    check_choice("history", history, ("total", None))
    return (_count, None, ("history",)) if history else (None, None, ())


def _fit_model(
    ready: Prepared[PanelData],
    link: Link,
    history: History | Sequence[History],
    weight: Callable | None,
    by_type: bool,
) -> TransformationModel:
    data, by_subject, by_visit, codes = ready.data, ready.matrix, ready.by_row, ready.clusters
    if by_visit is not None and data.changes is not None:
        by_visit, between = by_visit[: len(data.visits.time)], by_visit[len(data.visits.time) :]
        if is_concrete(between) and (between != by_visit[data.changes.visit]).any():
            warn(
                "A covariate changes in rows that are no visit. This model reads it at visits "
                "only; fit_proportional_rates uses those rows too."
            )

    listed: list[PyTree] = (
        list(history) if isinstance(history, list | tuple) else [history] * len(data.visits_by_type)
    )
    functions, windows, labels = zip(*map(_history, listed))
    if len(listed) != len(data.visits_by_type) or len(set(functions)) > 1:
        raise ValueError(
            "A list for history needs 'total' or a window's width for each event type."
        )
    function, history_names = functions[0], labels[0]
    names = ready.names + history_names
    if by_type:
        names = tuple(f"{kind}:{name}" for kind in data.event_types for name in names)
    check_limit("model columns", len(names), "Use fewer terms.")
    types = tuple(visits.padded for visits in data.visits_by_type)
    has_deaths = data.died is not None and (not is_concrete(data.died) or np.any(data.died))
    lives = Lifetimes.of_panel(data) if has_deaths else None
    slots = np.zeros(0, int) if lives is None else lives.event_slots()
    # Under a trace there is no second attempt.
    pieces = pieces_for(len(slots), data.n_subjects, 9 if is_concrete(data) else 33)
    inputs = Inputs(
        pieces=pieces,
        cluster=padded_clusters(codes, types[0].n_subjects),
        link=StaticArgument(link, Link.of_log, np.zeros(3))
        if callable(link.kind)
        else StaticArgument(link),
        history=function
        and (StaticArgument(function) if function is _count else elementwise(function)),
        by_type=by_type,
        types=types,
        weights=data.pad(data.weights),
        followup=data.pad(data.followup),
        windows=windows,
        by_subject=data.pad(by_subject),
        by_visit=None if by_visit is None else pad(by_visit, len(types[0].time)),
        time_weights=tuple(
            visits.tabulate(weight or (lambda t: 1.0)) for visits in data.visits_by_type
        ),
        lives=lives,
        death_slots=None if lives is None else slots,
    )
    if is_concrete(data) and link.kind not in ("log", "identity", "power"):
        warn_if_long(
            _STEPS_PER_PAIR * data.n_subjects * sum(len(v.distinct_times) for v in types),
            "This link solves an equation over all subjects at each distinct time",
            "Round the times, or use the identity, power or log link.",
        )
    fit = to_host(fit_with_few_deaths(inputs))
    while is_concrete(fit) and not fit["covered"] and fit["status"].death == Status.CONVERGED:
        # The subjects' hazards of death are very far apart.
        inputs = inputs._replace(pieces=pieces_for(len(slots), data.n_subjects, 4 * inputs.pieces))
        fit = to_host(fit_stages(inputs))
    if is_concrete(fit):
        _review(fit, ready.names, names, bool(history_names))
        subjects = data.frequencies.sum()
        if history_names and subjects >= _FEW_SUBJECTS:
            warn_if_few(subjects, _FEW_FOR_HISTORY, "The history term's standard error runs small")
        warn_if_few(subjects, _FEW_SUBJECTS)

    def stage(name: str, terms: tuple[str, ...], converged: Flag) -> dict:
        coef, cov = getattr(fit["coef"], name), getattr(fit["cov"], name)
        return {
            "names": terms,
            "coef": coef,
            "cov": cov,
            "stderr": standard_errors(cov),
            "converged": converged,
            "error_df": fit["df"] if name == "mean" else cluster_df(data.weights, codes),
        }

    converged = Parameters(*(status == 0 for status in fit["status"]))
    bounded = (~flags.any() for flags in fit["infinite"])
    result = TransformationModel(
        **stage("mean", names, converged.death & converged.visit & converged.mean),
        link=link.name,
        event_types=data.event_types,
        death_model=Coefficients(**stage("death", ready.names, converged.death))
        if has_deaths
        else None,
        visit_model=Coefficients(**stage("visit", ready.names, converged.visit)),
        visit_dispersion=fit["dispersion"][0],
        _baselines=tuple(map(StepCurve.trimmed, fit["baselines"], data.visits_by_type)),
        _linearised=Linearised(inputs, *fit["linearised"]),
    )
    return ready.finish(result, fit["covered"], *bounded)


def _review(
    fit: dict, covariates: tuple[str, ...], names: tuple[str, ...], has_history: bool
) -> None:
    if not fit["history_varies"].all():
        raise DataError(
            "The history term is constant: no visit comes before the end of follow-up. "
            "Pass history=None."
        )
    check_bounded(fit["infinite"].death, covariates, "deaths (this is the model for deaths)")
    check_bounded(fit["infinite"].mean, names)
    cov = fit["cov"].mean / (spread := standard_errors(fit["cov"].mean) + 1e-300) / spread[:, None]
    singular = np.isfinite(cov).all() and not np.linalg.cond(cov) < 1e14
    if has_history and (singular or fit["status"].mean == Status.UNDETERMINED):
        raise DataError(
            "The history term has no information, as when all subjects share one schedule. "
            "Pass history=None."
        )
    for name, status in fit["status"]._asdict().items():
        advice = f"{Status(status).reason} Check for rare levels, and use fewer terms."
        check_converged(status == Status.CONVERGED, f"The {name} model", advice)
    variance, z = fit["dispersion"]
    if has_history and variance > 0.01 and z > 2:
        warn(
            f"The numbers of visits are overdispersed (frailty variance {variance:.2g}), so past "
            "visits predict later ones. That biases a model with a history term, its other "
            "coefficients too. Compare with history=None."
        )


def fit_transformation(
    data: PanelData,
    formula: str | Sequence[str],
    link: str | Callable = "identity",
    history: History = "total",
    *,
    exponent: float | None = None,
    weight: Callable | None = None,
    cluster: str | None = None,
) -> TransformationModel:
    r"""Fit $E\{N(t) \mid \text{alive}, z, \text{past}\} = g(m(t) e^{b'z + a'h})$ (Li 2013, chapter
    2).

    Deaths, if the data have them, follow a Cox model, and visits a proportional rates model. The
    standard errors cover all three stages.

    Args:
        data: Panel data. A covariate that changes holds on the interval that its row ends.
        formula: As in `fit_proportional_means`.
        link: g: "identity", "power", "log", "box_cox", or an increasing JAX function.
        history: h: "total" for the number of earlier visits; a width w for those in [t - w, t); a
            JAX function of the number of earlier visits, giving one or more columns; or None.
        exponent: For "power", $x^a$, and "box_cox", $((1 + x)^a - 1)/a$.
        weight: A function W(t) that weights the estimating equation.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `TransformationModel`, with the models for visits and deaths.

    >>> import pcjax
    >>> data = pcjax.simulate.TerminalDesign(size=100, coef=0.5)(0)
    >>> fit_transformation(data, "z").names
    ('z', 'history')
    """
    ready = prepare(_TRANSFORMATION, data, formula=formula, cluster=cluster)
    ready = ready._replace(data=ready.data.with_visits(ready.data.visits))
    return _fit_model(ready, Link(link, exponent), history, weight, False)


def fit_additive(
    data: PanelData,
    formula: str | Sequence[str],
    history: History | Sequence[History] = "total",
    *,
    coefficients: str = "common",
    weight: Callable | None = None,
    cluster: str | None = None,
) -> TransformationModel:
    r"""Fit $E\{N_k(t) \mid \text{alive}, z, \text{past}\} = m_k(t) + b'z + a'h_k$ (Li 2013, chapter
    3).

    Each event type k has its own baseline and history.

    Args:
        data: Panel data.
        formula: The covariates, as in `fit_proportional_means`.
        history: As in `fit_transformation`, or a list with a window for each event type.
        coefficients: "common" to all event types, or "by_type".
        weight: A function W(t) that weights the estimating equation.
        cluster: The column of clusters, if subjects within one are not independent.

    Returns:
        A `TransformationModel`, in which a coefficient is a difference in events.

    >>> import pcjax
    >>> fit_additive(pcjax.datasets.epilepsy(), "age", history=None).names
    ('age',)
    """
    check_choice("coefficients", coefficients, ("common", "by_type"))
    ready = prepare(_ADDITIVE, data, formula=formula, cluster=cluster)
    return _fit_model(ready, Link("log", None), history, weight, coefficients == "by_type")
