"""The entry point for k-sample tests."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, check_choice
from pcjax._core.limits import check_count
from pcjax._core.result import Results, check_converged, settled
from pcjax._core.tree import Array, is_concrete, to_host
from pcjax.basis import ISpline
from pcjax.comparison import _adaptive, _checks, _reverse
from pcjax.comparison._integrated import integrated, rate
from pcjax.comparison._result import Comparison
from pcjax.comparison._sample import Sample
from pcjax.comparison._score import likelihood_score, score
from pcjax.comparison._statistic import run_tests
from pcjax.comparison._unequal_visits import unequal_visits
from pcjax.comparison._visit_adjusted import visit_adjusted
from pcjax.comparison._weights import choose_weights, weight_name
from pcjax.data import PanelData
from pcjax.data._panel import check_panel
from pcjax.data._subjects import Groups, find_name
from pcjax.mean._knots import with_knots
from pcjax.mean._model import make_model


class _Method(NamedTuple):
    """The first form and the first variance are the defaults."""

    contrasts: Callable
    loss: str | None = None
    forms: tuple = ()
    variances: tuple = ()


METHODS = {
    "unequal_visits": _Method(unequal_visits, "pseudo", (), ("repaired", "printed")),
    "integrated": _Method(integrated, "pseudo", ("V", "U"), ("pooled", "group")),
    "score": _Method(score, "pseudo"),
    "likelihood_score": _Method(likelihood_score, "likelihood"),
    "rate": _Method(rate, "likelihood", ("V", "U"), ("pooled", "group")),
    "visit_adjusted": _Method(visit_adjusted, None, ("score", "printed")),
    "reverse": _Method(_reverse.reverse, None, ("separate", "shared"), ("jackknife", "histogram")),
}


def compare(
    data: PanelData,
    by: str,
    method: str = "unequal_visits",
    weight: Any = "constant",
    *,
    form: str | None = None,
    variance: str | None = None,
    contrast: Sequence[float] | Mapping[Any, float] | None = None,
    order: Sequence[Any] | None = None,
    basis: str | ISpline | None = None,
    loss: str | Callable | None = None,
    tail: str | None = None,
    bins: int | Sequence[float] | None = None,
    permutations: int = 0,
    seed: Array = 0,
) -> Any:
    """Test that two or more groups have the same mean function.

    Zhao (2008); Zhao and Sun (2011); Li (2013); Hu, Liu, Zhang and Zhao (2023). The manual
    gives each method's formula and assumptions.

    Args:
        data: Panel data.
        by: The column of groups.
        method: "unequal_visits", which lets the groups' visit schedules differ; "integrated",
            "score", "likelihood_score" or "rate", which do not; "visit_adjusted", for
            proportional visit rates and unequal follow-up; "reverse", in time before death.
        weight: "constant", "early", "late", "product", "adaptive", "group_early", "group_late",
            a function of time, or {group: weight}. A list runs several on the same fits.
            For "reverse": "constant" (h = t), "visits", "mean", or a JAX function h.
        form: "V" or "U" for integrated and rate; "score" or "printed" for visit_adjusted;
            "separate" or "shared" distributions of death for reverse.
        variance: "pooled" or "group" for integrated and rate; "repaired" or "printed" for
            unequal_visits; "jackknife" or "histogram" for reverse.
        contrast: One score per group, for a test of trend on one degree of freedom.
        order: The order of the groups, which is otherwise that of their sorted labels.
        basis: "spline" or an `ISpline`, to compare spline fits with a sandwich variance.
        loss: The loss for spline fits.
        tail: For reverse: "drop" or "tau", as in `fit_reverse_mean`.
        bins: For the histogram variance: a number of equal bins, or their edges.
        permutations: How many permutations of the labels to base the p-value on, if any.
        seed: For the permutations: an integer or a JAX key.

    Returns:
        A `Comparison`, or for a list of weights a mapping from their names to one each.

    >>> import pcjax
    >>> test = compare(pcjax.datasets.bladder(), by="treatment")
    >>> round(test.statistic, 4), test.df, round(test.pvalue, 4)
    (5.263, 2, 0.072)
    """
    check_panel(data)
    check_choice("method", method, METHODS)
    chosen = METHODS[method]
    groups = data._groups(by, order)
    sound = _checks.check_groups(data, groups) & data._require_events() & data.valid
    check_count("permutations", permutations, "draws", least=0)
    if permutations:
        sound &= _checks.check_exchangeable(data)

    requested = list(weight) if isinstance(weight, list | tuple) else [weight]
    weights, tests = _expand(requested)
    streams = data._types if method == "visit_adjusted" else (data.visits,)
    given = {"basis": basis, "loss": loss, "tail": tail, "bins": bins}
    taken = {"reverse": ("basis", "tail", "bins"), "visit_adjusted": ()}.get(
        method, ("basis", "loss")
    )
    for name in given.keys() - taken:
        _option(name, given[name], (), method)
    if method == "reverse":
        time_weights = None
        settings = _reverse.settings(data, groups, requested, basis, tail, bins, form, variance)
    else:
        time_weights = choose_weights(weights, groups, streams)
        settings = (
            _curve_model(data, chosen, basis, loss, variance)
            if chosen.loss
            else data._pad(data.followup)
        )
    types = tuple(settings.view(v) if chosen.loss else v._padded for v in streams)
    sample = Sample(
        types=types,
        weights=types[0]._pad(data.weights),
        codes=types[0]._pad(groups.codes),
        k=groups.size,
        form=_option("form", form, chosen.forms, method),
        variance=_option("variance", variance, chosen.variances, method),
        time_weights=time_weights,
        settings=settings,
    )
    scores = _contrast(contrast, groups, sample, method)
    outcomes = to_host(run_tests(chosen.contrasts, sample, scores, tests, permutations, seed))

    names = _distinct(list(map(weight_name, requested)))
    results = tuple(
        Comparison(
            method=method,
            by=by,
            groups=groups.labels,
            weight=name,
            permutations=permutations,
            **outcome,
        )
        for name, outcome in zip(names, outcomes)
    )
    if is_concrete(results):
        _review(data, groups, sample, results)
        if method == "visit_adjusted" and not permutations:
            timed = sample._replace(types=tuple(v._replace(total=v.time * v.mask) for v in types))
            _checks.warn_if_not_proportional(
                run_tests(chosen.contrasts, timed, scores, tests, 0, seed)
            )
    results = tuple(settled(result, sound, result.pvalue >= 0) for result in results)
    if isinstance(weight, list | tuple):
        return Results(name="weight", labels=names, members=results)
    return results[0]


def _option(name: str, value: Any, choices: tuple, method: str) -> str | None:
    if value is None:
        return choices[0] if choices else None
    if not choices:
        raise ValueError(f"method={method!r} takes no {name}=. Leave it out.")
    check_choice(name, value, choices)
    return value


def _curve_model(data: PanelData, method: _Method, basis: Any, loss: Any, variance: Any) -> Any:
    model = make_model(data, loss or method.loss, basis or "step", None, "newton")
    if model.basis is None and loss is not None:
        raise ValueError("With the step basis the method fixes the loss. Add basis='spline'.")
    if model.basis is not None and variance is not None:
        raise ValueError("Spline fits always take the sandwich variance. Leave variance= out.")
    return with_knots(model, data)


def _expand(requested: list) -> tuple[list, tuple[tuple[int, ...], ...]]:
    """The distinct weights to compute, and which of them each requested test uses."""
    if not requested:
        raise ValueError("The list of weights is empty.")
    weights: list = []
    tests = []
    for weight in requested:
        parts = _adaptive.WEIGHTS if weight == "adaptive" else (weight,)
        weights += [part for part in parts if part not in weights]
        tests.append(tuple(weights.index(part) for part in parts))
    return weights, tuple(tests)


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(n if names.count(n) == 1 else f"{n}_{i + 1}" for i, n in enumerate(names))


def _contrast(contrast: Any, groups: Groups, sample: Sample, method: str) -> Array | None:
    """The multipliers of the k - 1 contrasts that give the test for these scores."""
    if contrast is None:
        return None
    if isinstance(contrast, pd.Series) and set(map(str, groups.labels)) <= set(
        map(str, contrast.index)
    ):
        contrast = contrast.to_dict()
    if isinstance(contrast, Mapping):
        given = {str(label): value for label, value in contrast.items()}
        contrast = [given[find_name(str(g), list(given), "score for group")] for g in groups.labels]
    scores = np.asarray(contrast, float)
    if scores.shape != (groups.size,) or not np.isfinite(scores).all() or np.ptp(scores) == 0:
        raise ValueError(f"contrast needs one score for each of {groups.labels}, not all equal.")
    if sample.form == "U":
        raise ValueError("A contrast needs form='V'.")
    is_score = method.endswith("score") or sample.form == "score"
    return (scores - (scores[0] if is_score else scores.mean()))[1:] / np.ptp(scores)


def _review(data: PanelData, groups: Groups, sample: Sample, results: tuple) -> None:
    """Turn what the compiled code can only flag into errors and warnings."""
    first = results[0]
    check_converged(first.converged, "A fit behind the test", "Try another method or basis.")
    for result in results:
        if np.isnan(result.pvalue) and first.converged:
            raise DataError(
                f"The {result.method} test with the {result.weight} weight has zero variance on "
                "these data: the counts do not vary between subjects, or the weight is 0 at every "
                "visit (as 'late' is when all follow-up ends together). Try another weight."
            )
    if first.permutations:
        return
    _checks.warn_if_small(data, groups)
    loss = METHODS[first.method].loss
    if loss:
        _checks.warn_if_times_differ(data, groups, sample.settings.basis is None)
    if first.method == "rate" and any(result.weight != "constant" for result in results):
        _checks.warn_if_visits_close(data)
