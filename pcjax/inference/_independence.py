"""Finding a user's function in which a subject's weight does not stand for the subject.

Errors come from derivatives in the weights, so they are right only if a weight of 2 equals a
duplicate and a weight of 0 an absence. Shapes are fixed under a trace, so the second is what is
tried: half of the subjects get no weight, and then their records are changed. On known data,
`_copies` also adds real subjects.
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._compiling.functions import TracedFunction
from pcjax._compiling.kernels import kernel
from pcjax._core.doubts import doubt
from pcjax._core.tree import namespace
from pcjax._core.types import Array, PyTree
from pcjax._numerics.arrays import divide, like_rows
from pcjax.data import Column, EventData, GapData, PanelData, Subjects, Visits
from pcjax.inference._own_model import OwnModel

_TOLERANCE = 1e-6
_SMALL_WEIGHT, _VANISHED = 1e-9, 1e-6
_REMEDY = (
    "Weight every sum over subjects, such as a risk set or a mean, by data.weights, and count "
    "subjects as data.weights.sum(). For a loss of the whole sample, use objective=."
)


class Faults(NamedTuple):
    through_outcomes: Array  # a risk set, a mean count, or padding that is read as data
    weighted_twice: Array
    through_covariates: Array  # perhaps only a centre or a scale, which does little harm

    @property
    def serious(self) -> Array:
        return self.through_outcomes | self.weighted_twice

    def warn(self) -> None:
        if self.weighted_twice:
            doubt(
                "The function multiplies each subject's value by its weight, and estimate does so "
                "again, so the errors are wrong. Leave that factor out, or use objective=."
            )
        elif self.through_outcomes:
            doubt(
                "The function couples subjects without their weights, so a weight of 2 does not "
                f"equal a duplicate, and the errors may be wrong by any factor. {_REMEDY}"
            )
        elif self.through_covariates:
            doubt(
                "The function uses other subjects' values without their weights, so a weight of 2 "
                f"does not equal a duplicate, and the errors take those values as fixed. {_REMEDY} "
                "A fixed centre or scale can be worked out beforehand."
            )


def _half(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n) < n // 2


def _with_more_events(visits: Visits, chosen: Array) -> Visits:
    """One more at each of these subjects' visits. Padding gets another time."""
    xp = namespace(visits, chosen)
    more = xp.asarray(chosen)[visits.subject] & visits.mask
    time = xp.where(visits.mask, visits.time, visits.time / 2)
    return visits._replace(count=visits.count + more, total=visits.total + more, time=time)


def changed(data: Subjects, kind: type, change: Callable[[PyTree], PyTree]) -> Subjects:
    """The data with each of their parts of this kind changed."""

    def is_kind(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_kind(node) else node, data, is_leaf=is_kind)


def _other_outcomes(data: Subjects, chosen: Array) -> Subjects:
    """These subjects get other events, and each other's covariates, whose means so stay put."""
    xp, place = namespace(data, chosen), np.arange(len(chosen))
    order = xp.argsort(~chosen, stable=True)
    following = xp.where(place < chosen.sum(), (place + 1) % xp.maximum(chosen.sum(), 1), place)
    source = order[following][xp.argsort(order)]
    data = changed(data, Column, lambda c: c._replace(values=xp.asarray(c.values)[source]))
    data = changed(data, Visits, lambda visits: _with_more_events(visits, chosen))
    if isinstance(data, GapData):
        own = xp.asarray(chosen)[data.subject] & data.mask
        return data._replace(
            gap=data.gap * (1 + own / 2), event=xp.where(own, 1 - data.event, data.event)
        )
    if isinstance(data, PanelData | EventData) and data.died is not None:
        return data._replace(died=xp.where(chosen, 1 - data.died, data.died))
    return data


def with_covariates_changed(model: OwnModel, change: Callable[[Array], Array]) -> OwnModel:
    """Each array of numbers by subject is changed: the columns, and those that are closed over."""

    def if_by_subject(values: Array) -> Array:
        is_one = np.shape(values)[:1] == (model.data.n_subjects,) and values.dtype == np.float64
        return change(values) if is_one else values

    data = changed(model.data, Column, lambda c: c._replace(values=if_by_subject(c.values)))
    terms = model.traced_terms
    terms = terms._replace(constants=list(map(if_by_subject, terms.constants)))
    return model._replace(data=data, terms=terms)


def _differ(first: Array, second: Array, compared: Array) -> Array:
    """By more than a common factor, which changes no estimate unless the rows are all alike."""
    xp = namespace(first, second, compared)
    compared = compared[:, None] & xp.isfinite(first) & xp.isfinite(second)
    first, second = xp.where(compared, first, 0), xp.where(compared, second, 0)
    varies = (compared & (first != first[compared.argmax(0), xp.arange(first.shape[1])])).any(0)
    factor = xp.where(varies, divide((first * second).sum(0), (first**2).sum(0)), 1)
    size = xp.maximum(xp.abs(first), xp.abs(second)).max(0)
    return (xp.abs(second - factor * first) > _TOLERANCE * size).any()


def faults_of(model: OwnModel, values_of: Callable[[list[OwnModel]], Iterable[Array]]) -> Faults:
    """What is wrong with the function. `values_of` gives its values at the estimates, by model."""
    xp = namespace(model)
    weights, chosen = model.data.weights, xp.asarray(_half(model.data.n_subjects))
    if model.cluster is not None:  # within a cluster, subjects may be coupled
        chosen = chosen[model.cluster.codes]

    def largest(values: Array) -> Array:
        return xp.where(like_rows(chosen, values), xp.max(values, 0), values)

    without = weights * ~chosen
    usual, light, absent, outcomes, covariates = values_of(
        [
            model,
            model.weighted(weights * xp.where(chosen, _SMALL_WEIGHT, 1)),
            model.weighted(without),
            model._replace(data=_other_outcomes(model.data, chosen)).weighted(without),
            with_covariates_changed(model, largest).weighted(without),
        ]
    )
    xp, whole = namespace(usual), model.form == "objective"
    others = np.ones(1, bool) if whole else ~chosen & (weights > 0)
    own = np.zeros(1, bool) if whole else chosen & (weights > 0)
    before, after = (xp.where(own[:, None], xp.abs(x), 0).sum(0) for x in (usual, light))
    return Faults(
        through_outcomes=_differ(absent, outcomes, others),
        weighted_twice=((after < _VANISHED * before) & (own.sum() > 1)).all(),
        through_covariates=_differ(absent, covariates, others),
    )


def faults_under_trace(model: OwnModel, x: Array) -> Faults:
    """The same at x, with the function compiled once for all of the models."""
    model, x = lax.stop_gradient((model, x))

    def values_of(variants: list[OwnModel]) -> Array:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *variants)
        return lax.map(lambda variant: variant.values(x), stacked)

    return faults_of(model, values_of)


@kernel()
def _are_coupled(loss: TracedFunction, visits: Visits, chosen: Array) -> Array:
    first, second = (loss(v)[:, None] for v in (visits, _with_more_events(visits, chosen)))
    return _differ(first, second, ~chosen)


def warn_if_visits_coupled(loss: Callable[[Visits], Array], visits: Visits) -> None:
    """For a loss of known visits. It is handed no weights, so it must keep subjects apart."""
    chosen, found = _half(visits.n_subjects), False
    with contextlib.suppress(TypeError, ValueError, IndexError):  # the fit gives the better error
        found = bool(_are_coupled(TracedFunction.of(loss, visits), visits, chosen))
    if found:
        doubt(
            "One subject's loss depends on the others' counts, so the errors and bands may be "
            "wrong by any factor. Use estimate, and weight sums over subjects by data.weights."
        )
