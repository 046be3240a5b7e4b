"""A fit with its checks: warnings on known data, and failures under a trace."""

import copy
from collections.abc import Callable

import jax
import numpy as np

from pcjax._compiling.kernels import kernel, one_off
from pcjax._core.doubts import are_checks_deferred, noted
from pcjax._core.errors import ConvergenceWarning, DataError, warn
from pcjax._core.limits import warn_if_few
from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array
from pcjax._numerics.linalg import standard_errors
from pcjax.data import Subjects
from pcjax.inference._absent import (
    has_padded_gaps,
    spoiled_by_padding,
    with_harmless_absentees,
    with_harmless_padding,
)
from pcjax.inference._copies import copies_differ
from pcjax.inference._edges import on_edge
from pcjax.inference._errors import ErrorKind, Errors
from pcjax.inference._evaluating import evaluate
from pcjax.inference._fitting import Fitted, fit, fit_by_steps, is_known
from pcjax.inference._independence import faults_of, faults_under_trace
from pcjax.inference._own_model import OwnModel
from pcjax.inference._random_effects import refuse_coupled_effects, warn_if_too_few_nodes
from pcjax.inference._searching import Options
from pcjax.inference._smoothness import warn_if_rough
from pcjax.inference._unknowns import Unknowns
from pcjax.results.base import check_converged
from pcjax.solvers import Solution, Status

_FEWEST_SUBJECTS = 10
_faults_under_trace = kernel()(faults_under_trace)


def _named(unknowns: Unknowns, flags: Array) -> list[str]:
    named = (name for name, flag in zip(unknowns.names, flags[unknowns.size :]) if flag)
    return list(dict.fromkeys(named))


def _reason(model: OwnModel, found: Solution, errors: bool, data: Subjects) -> str:
    """Why a known fit stopped, with the parameters or the subject that it is due to."""
    reason = Status(int(found.status)).reason
    if found.undetermined is None:
        return reason
    names = _named(Unknowns(model.start), found.undetermined)
    if (
        found.status == Status.UNBOUNDED
        and (found.undetermined & on_edge(model, found.params)).any()
    ):
        return (
            f"The loss still falls steeply as {names} reach the edge of their range, so it has no "
            "minimum there. Bound them away from it, or if they should be tiny, start them smaller."
        )
    if found.status in (Status.UNDETERMINED, Status.UNBOUNDED):
        return f"{reason} They are: {names or 'the curve'}."
    if found.status == Status.NOT_FINITE:
        rows = evaluate(model, found.params, errors, solves_curve=False).rows
        is_faulty = ~np.isfinite(rows).all(1)
        if is_faulty.any() and model.form != "objective":
            who = data.describe(is_faulty.argmax())
            return f"{reason} The first such value is that of {who}."
        if not data.weights.all():
            return f"{reason} If it comes from subjects of weight 0, remove them with data.subset."
    return f"{reason} These were still moving away: {names}." if names else reason


def _warn_of_weak_errors(model: OwnModel, x: Array) -> None:
    unknowns = Unknowns(model.start)
    at_bound = ((x <= model.lower) | (x >= model.upper)) & ~on_edge(model, x)
    if held := _named(unknowns, at_bound & (model.lower < model.upper) & ~unknowns.of_curves()):
        warn(
            f"The estimates of {held} lie on a bound. They are held there for the variance, so "
            "their errors are 0 and their intervals say nothing."
        )
    warn_if_few(model.data.frequencies.sum(), max(_FEWEST_SUBJECTS, 2 * len(unknowns.names)))


def _warn_of_lost_errors(errors: Errors | None, unknowns: Unknowns, data: Subjects) -> None:
    if errors is not None and errors.indispensable is not None and errors.indispensable.any():
        names = _named(unknowns, np.pad(np.isnan(errors.cov.diagonal()), (unknowns.size, 0)))
        warn(
            f"Without {data.describe(errors.indispensable.argmax())}, or its cluster, the others "
            f"do not determine {names}. So the jackknife gives those no errors. Remove those "
            "parameters, or use the sandwich and distrust their errors."
        )


def _doubt_errors(model: OwnModel, terms: Callable, fitted: Fitted) -> None:
    """The checks of a known fit. Those that cost a compilation are for a user's function alone."""
    found, x = fitted.solution, fitted.solution.params

    def values_of(variants: list[OwnModel]) -> list[Array]:
        return [evaluate(variant, x, solves_curve=False).values for variant in variants]

    cov = np.zeros((0, 0)) if fitted.errors is None else fitted.errors.sandwich
    faults = faults_of(model, values_of)
    is_tried = found.converged and _is_own(terms)
    noted().unconverged |= not found.converged
    noted().fatal |= bool(faults.serious)
    if is_tried and not any(faults):
        differ = copies_differ(model, terms, x, standard_errors(cov))
        faults = faults._replace(through_outcomes=np.asarray(differ))
    faults.warn()
    if is_tried:
        warn_if_rough(model, terms, x, cov)
    if is_tried and model.has_integrals and fitted.errors is not None:
        warn_if_too_few_nodes(model, terms, x, fitted.errors)


def _is_own(terms: Callable) -> bool:
    written = getattr(terms, "conditional", terms)  # of a marginal loss
    return not str(getattr(written, "__module__", "")).startswith("pcjax.")


def _review_known(
    model: OwnModel, terms: Callable, fitted: Fitted, errors: bool, data: Subjects
) -> None:
    """`data` are as they were given, with the ids that name subjects."""
    found = fitted.solution
    if has_padded_gaps(data) and spoiled_by_padding(model, found.params):
        raise DataError(
            "The function adds up rows that are only padding, such as those of subjects of "
            "weight 0. Add up rows with data.per_subject, or multiply them by data.mask."
        )
    if model.has_integrals and found.status == Status.NOT_FINITE:
        refuse_coupled_effects(model, terms, found.params, data)
    check_converged(found.converged, "The estimate", _reason(model, found, errors, data))
    if fitted.tried is not None and fitted.tried.went_lower.any():
        warn(
            f"{fitted.tried.went_lower.sum()} of the starts went below the best minimum, but did "
            "not converge. So the loss may have no lowest point, as when a class of a mixture "
            "shrinks onto one subject. Bound the parameters that can run away.",
            ConvergenceWarning,
        )
    if errors and found.converged:
        _warn_of_weak_errors(model, found.params)
        _warn_of_lost_errors(fitted.errors, Unknowns(model.start), data)
    if errors:
        _doubt_errors(model, terms, fitted)


def _guarded(
    model: OwnModel, terms: Callable, found: Solution, errors: bool, data: Subjects
) -> Solution:
    """Under a trace nothing can warn, so what would spoil the numbers fails the fit."""
    noted().unchecked |= errors and _is_own(terms)
    if has_padded_gaps(data):
        found = found.failing(spoiled_by_padding(model, found.params), Status.INVALID_INPUT)
    if errors and not are_checks_deferred():
        faults = _faults_under_trace(model, found.params)
        found = found.failing(faults.serious, Status.INVALID_INPUT)
    return found


def reviewed_fit(
    model: OwnModel,
    terms: Callable,
    options: Options,
    steps: int | None,
    se: ErrorKind | None,
    noise: Array | None,
) -> tuple[OwnModel, Fitted]:
    """The model as it was fitted, and its fit. `terms` is the function that it was made from."""
    data, known, errors = model.data, is_known(model, noise), se is not None
    if has_padded_gaps(data):
        model = with_harmless_padding(model)
    if _is_own(terms) and not (is_concrete(data.weights) and data.weights.all()):
        model = with_harmless_absentees(model)
    if known:
        # In NumPy the checks compile nothing. It is a copy, as the fit keeps it for its objective
        # and the user may change an array in place.
        model = jax.tree.map(copy.copy, jax.device_get(model))
    if steps is not None:
        fitted = fit_by_steps(model, options.solver, steps)
    else:
        fitted = fit(model, options, se, noise)
    model, fitted = model._replace(weighting=fitted.weighting), to_host(fitted)
    if not known:
        return model, fitted._replace(
            solution=_guarded(model, terms, fitted.solution, errors, data)
        )
    with one_off(), np.errstate(all="ignore"):
        _review_known(model, terms, fitted, errors, data)
    return model, fitted
