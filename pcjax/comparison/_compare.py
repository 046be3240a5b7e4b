"""The entry point for k-sample tests."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import cast, overload

import numpy as np
import pandas as pd

from pcjax._core import declarations as declare
from pcjax._core.errors import DataError, chosen
from pcjax._core.names import Label, find_name
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, PyTree, Seed
from pcjax._numerics.clusters import padded_clusters
from pcjax._preparing import prepare
from pcjax.basis import ISpline
from pcjax.comparison._adaptive import WEIGHTS
from pcjax.comparison._checks import check_permutations, warn_if_small
from pcjax.comparison._contrast import Contrast, contrast_test
from pcjax.comparison._design_warnings import warn_of_design
from pcjax.comparison._events import gaps, robust
from pcjax.comparison._integrated import integrated, rate
from pcjax.comparison._result import Comparison
from pcjax.comparison._reverse import reverse
from pcjax.comparison._sample import Plan, Request, Weight
from pcjax.comparison._score import likelihood_score, score
from pcjax.comparison._statistic import run_tests
from pcjax.comparison._unequal_visits import unequal_visits
from pcjax.comparison._visit_adjusted import visit_adjusted
from pcjax.comparison._weights import weight_name
from pcjax.data import EventData, GapData, Groups, PanelData
from pcjax.gaps import GAPS
from pcjax.results.base import check_converged
from pcjax.results.by_label import Results

# Each takes a request and its own options, and returns a plan.
METHODS: dict[str, Callable[..., Plan[PyTree]]] = {
    method.__name__: method
    for method in (
        unequal_visits,
        integrated,
        score,
        likelihood_score,
        rate,
        visit_adjusted,
        reverse,
    )
}
EVENT_METHODS: dict[str, Callable[..., Plan[PyTree]]] = {"robust": robust, "gaps": gaps}


# Only exact times have episodes and costs, and they take the robust test.
COMPARE = declare.Declaration(
    name="compare",
    takes="visits",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.NEEDS_TOTALS,
    holes=declare.NEEDS_TOTALS,
    time_off_risk=declare.USES,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.USES,
    tied_events=declare.USES,
    totals_only=declare.TOTALS_FROM_ZERO,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)

_SCORE = COMPARE.variant(
    "compare (method='score')",
    time_off_risk=declare.ONLY_AT_VISITS,
    costs=declare.ONLY_AT_VISITS,
    never_seen=declare.uses("Subjects who were never seen count in the sizes of their groups."),
)
_OF_INCREMENTS = _SCORE.variant(
    "compare (method='likelihood_score')", late_entry=declare.USES, holes=declare.USES
)
_ROBUST = COMPARE.variant(
    "compare (exact times)",
    "times",
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.uses(
        "This compares the mean numbers per subject, in or out of an episode."
    ),
    deaths=declare.uses("This compares the mean numbers of events, with none after death."),
    costs=declare.uses("This compares numbers of events. For their cost, give cost=True."),
)
_DECLARATIONS = {
    "unequal_visits": COMPARE,
    "score": _SCORE,
    "visit_adjusted": _SCORE.variant("compare (method='visit_adjusted')", event_types=declare.USES),
    "reverse": _OF_INCREMENTS.variant("compare (method='reverse')", deaths=declare.USES),
    "robust": _ROBUST,
    "gaps": GAPS.variant(
        "compare_gaps", "times", sampling_weights=declare.USES, clusters=declare.USES
    ),
}


@overload
def compare(
    data: PanelData | EventData | GapData,
    by: str,
    method: str | Contrast = ...,
    weight: Weight = ...,
    *,
    form: str | None = ...,
    variance: str | None = ...,
    contrast: Sequence[float] | Mapping[Label, float] | None = ...,
    order: Sequence[Label] | None = ...,
    basis: str | ISpline | None = ...,
    loss: str | Callable | None = ...,
    tail: str | None = ...,
    bins: int | Sequence[float] | None = ...,
    permutations: int = ...,
    seed: Seed = ...,
    cluster: str | None = ...,
    cost: bool = ...,
) -> Comparison: ...


@overload
def compare(
    data: PanelData | EventData | GapData,
    by: str,
    method: str | Contrast = ...,
    weight: list[Weight] | tuple[Weight, ...] = ...,
    *,
    form: str | None = ...,
    variance: str | None = ...,
    contrast: Sequence[float] | Mapping[Label, float] | None = ...,
    order: Sequence[Label] | None = ...,
    basis: str | ISpline | None = ...,
    loss: str | Callable | None = ...,
    tail: str | None = ...,
    bins: int | Sequence[float] | None = ...,
    permutations: int = ...,
    seed: Seed = ...,
    cluster: str | None = ...,
    cost: bool = ...,
) -> Results[Comparison]: ...


def compare(
    data: PanelData | EventData | GapData,
    by: str,
    method: str | Contrast = "unequal_visits",
    weight: Weight | list[Weight] | tuple[Weight, ...] = "constant",
    *,
    form: str | None = None,
    variance: str | None = None,
    contrast: Sequence[float] | Mapping[Label, float] | None = None,
    order: Sequence[Label] | None = None,
    basis: str | ISpline | None = None,
    loss: str | Callable | None = None,
    tail: str | None = None,
    bins: int | Sequence[float] | None = None,
    permutations: int = 0,
    seed: Seed = 0,
    cluster: str | None = None,
    cost: bool = False,
) -> Comparison | Results[Comparison]:
    """Test that two or more groups have the same mean function.

    Zhao (2008); Zhao and Sun (2011); Li (2013); Hu, Liu, Zhang and Zhao (2023). The manual
    gives each method's formula and assumptions.

    Args:
        data: Panel, event or gap data.
        by: The column of groups.
        method: "unequal_visits", which lets the groups' visit schedules differ; "integrated",
            "score", "likelihood_score" or "rate", which do not; "visit_adjusted", for
            proportional visit rates and unequal follow-up; "reverse", in time before death.
            For event times, "robust", which is then the default, or "gaps".
            Or a contrast of your own, as in `contrast_test`.
        weight: "constant", "early", "late", "product", "adaptive", or a function of time. By
            group: "group_early", "group_late", "ratio_early", "ratio_late", "product_early",
            "product_late", or {group: weight}. A list runs several on the same fits.
            For "reverse": "constant" (h = t), "visits", "mean", or a JAX function h.
        form: "V" or "U" for integrated and rate; "score" or "printed" for visit_adjusted;
            "separate" or "shared" distributions of death for reverse.
        variance: "pooled", "group" or "printed" for integrated and rate; "repaired" or "printed"
            for unequal_visits; "jackknife" or "histogram" for reverse.
        contrast: One score per group, for a test of trend on one degree of freedom.
        order: The order of the groups, which is otherwise that of their sorted labels.
        basis: "spline" or an `ISpline`, to compare spline fits with a sandwich variance.
        loss: The loss for spline fits.
        tail: For reverse: "drop" or "tau", as in `fit_reverse_mean`.
        bins: For the histogram variance: a number of equal bins, or their edges.
        permutations: How many permutations of the labels to base the p-value on, if any.
        seed: For the permutations: an integer or a JAX key.
        cluster: The column of clusters, if subjects within one are not independent.
        cost: For events that were read with costs, whether to compare their mean cumulative costs.

    Returns:
        A `Comparison`, or for a list of weights a mapping from their names to one each.

    >>> import pcjax
    >>> test = compare(pcjax.datasets.bladder(), by="treatment")
    >>> round(test.statistic, 4), test.df, round(test.pvalue, 4)
    (5.263, 2, 0.072)
    """
    given = {"form": form, "variance": variance, "basis": basis, "loss": loss}
    options = {n: v for n, v in (given | {"tail": tail, "bins": bins}).items() if v is not None}
    if cost:
        if isinstance(data, PanelData) or method not in ("unequal_visits", "robust"):
            raise DataError("Costs are compared by the robust test, on events read with cost=.")
        data = EventData.of(data).as_costs()
    if callable(method):
        if options or weight != "constant" or contrast is not None:
            raise ValueError("A contrast of your own takes no options of the methods.")
        return contrast_test(
            data, by, method, permutations, order=order, seed=seed, cluster=cluster
        )
    methods = EVENT_METHODS if isinstance(data, EventData | GapData) else METHODS
    method = next(iter(methods)) if method == next(iter(METHODS)) else method
    if methods is EVENT_METHODS and method in METHODS:
        raise DataError(
            f"method={method!r} is for counts at visits. For exact times use 'robust' or 'gaps', "
            "or count the events with data.at_visits."
        )
    planner = chosen("method", method, methods)
    for name in options.keys() - inspect.signature(planner).parameters.keys():
        raise ValueError(f"method={method!r} takes no {name}=. Leave it out.")

    # Where the loss decides whether running totals are read, the plan checks that they are known.
    declaration = _OF_INCREMENTS if loss else _DECLARATIONS.get(method, _OF_INCREMENTS)
    ready = prepare(declaration, data, by=by, order=order, cluster=cluster)
    data, groups = cast(PanelData | EventData, ready.data), ready.groups
    valid = check_permutations(data, permutations, cluster)
    asked = list(weight) if isinstance(weight, list | tuple) else [cast(Weight, weight)]
    weights, tests = _expand(asked)
    plan = planner(Request(data, groups, asked, weights), **options)
    clusters = padded_clusters(ready.clusters, plan.sample.visits.n_subjects)
    plan = plan._replace(sample=plan.sample._replace(cluster=clusters))
    trend = None if contrast is None else plan.trend(_scores(contrast, groups))
    outcomes = to_host(run_tests(plan.contrasts, plan.sample, trend, tests, permutations, seed))

    names = _distinct(list(map(weight_name, asked)))
    results = [
        Comparison(
            method=method,
            by=by,
            groups=groups.labels,
            weight=name,
            permutations=permutations,
            **cast(PyTree, outcome),
        )
        for name, outcome in zip(names, outcomes)
    ]
    if is_concrete(results):
        _check_variances(results)
        if not permutations:
            warn_if_small(data, groups)
            if planner is unequal_visits:
                warn_of_design(cast(PanelData, data), groups, cluster is not None)
            plan.review(
                lambda other: run_tests(plan.contrasts, other, trend, tests, 0, seed)[0]["pvalue"]
            )
    notes = ["This compares the costs of the events."] * cost
    members = tuple(ready.finish(r, valid, r.pvalue >= 0, notes=notes) for r in results)
    if isinstance(weight, list | tuple):
        return Results(name="weight", labels=names, members=members)._noting(members[0]._notes)
    return members[0]


def _expand(requested: list[Weight]) -> tuple[list[Weight], tuple[tuple[int, ...], ...]]:
    """The distinct weights to compute, and which of them each requested test uses."""
    if not requested:
        raise ValueError("The list of weights is empty.")
    weights: list[Weight] = []
    tests = []
    for weight in requested:
        parts = WEIGHTS if weight == "adaptive" else (weight,)
        weights += [part for part in parts if part not in weights]
        tests.append(tuple(weights.index(part) for part in parts))
    return weights, tuple(tests)


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(n if names.count(n) == 1 else f"{n}_{i + 1}" for i, n in enumerate(names))


def _scores(contrast: Sequence[float] | Mapping[Label, float], groups: Groups) -> Array:
    """One score per group, with a range of 1."""
    labels = list(map(str, groups.labels))
    if isinstance(contrast, pd.Series) and set(labels) <= set(map(str, contrast.index)):
        contrast = contrast.to_dict()
    if isinstance(contrast, Mapping):
        given = {str(label): value for label, value in contrast.items()}
        contrast = [given[find_name(label, list(given), "score for group")] for label in labels]
    scores = np.asarray(contrast, float)
    if scores.shape != (groups.size,) or not np.isfinite(scores).all() or np.ptp(scores) == 0:
        raise ValueError(f"contrast needs one score for each of {groups.labels}, not all equal.")
    return scores / np.ptp(scores)


def _check_variances(results: list[Comparison]) -> None:
    check_converged(results[0].converged, "A fit behind the test", "Try another method or basis.")
    for result in results:
        if np.isnan(result.pvalue) and result.converged:
            raise DataError(
                f"The {result.method} test with the {result.weight} weight has zero variance on "
                "these data: the counts do not vary between subjects, or the weight is 0 at every "
                "visit (as 'late' is when all follow-up ends together). Try another weight."
            )


def compare_gaps(data: GapData | EventData, by: str, **options: PyTree) -> Comparison:
    """Test that groups have one distribution of gaps: the log-rank test, clustered by subject.

    It is `compare` with method="gaps".

    Args:
        data: Gap or event data.
        by: The column of groups.
        **options: Those of `compare`.

    Returns:
        A `Comparison`.

    >>> import pcjax
    >>> compare_gaps(pcjax.datasets.bladder_gaps(), "treatment").df
    2
    """
    return compare(EventData.of(data), by, "gaps", **options)
