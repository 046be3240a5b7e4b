"""Whether a weight of 0 equals an absence and one of 2 a duplicate, tried by adding real subjects.

The function is traced again on data with a second copy of each subject. That needs known data. In
return it sees any way in which a function reads other subjects without their weights, such as
through their follow-up or their number. The shapes do not depend on the values, so new numbers are
tried afresh and compile nothing.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd

from pcjax._compiling.functions import TracedFunction
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide, like_rows
from pcjax._numerics.clusters import are_clustered
from pcjax.data import Column, EventData, GapData, PanelData, Subjects, Visits, doubled
from pcjax.inference._evaluating import evaluate
from pcjax.inference._independence import changed
from pcjax.inference._own_model import OwnModel, rows_at
from pcjax.inference._smoothness import within_bounds
from pcjax.inference._unknowns import Unknowns

# A nested fit may place other knots among other subjects. That changes the scores by a small part
# of their sampling error, which is about 1 / sqrt(n) of their size.
_SHARE_OF_NOISE = 0.5
_SHARE_OF_EFFECT, _ROUNDING = 0.5, 1e-4
_MOST_LIKELY_CHOICE = 2 / 3
_CURVE_MOVE = 0.05  # a step curve has no errors to move by


def _chosen(model: OwnModel) -> np.ndarray:
    """Long follow-up and many events make a subject likelier, so that unweighted means do move."""
    data = cast(PanelData | EventData | GapData, model.data)
    unit = np.arange(data.n_subjects) if model.cluster is None else model.cluster.codes
    traits = pd.DataFrame({"followup": data.followup, "events": data.events_by_subject()})
    chance = _MOST_LIKELY_CHOICE * traits.rank().sum(axis=1).rank(pct=True).groupby(unit).mean()
    chosen = np.random.default_rng(0).uniform(size=len(chance)) <= chance
    return chosen[unit].to_numpy()


def _holds_rows_of_its_own(model: OwnModel) -> bool:
    """Arrays that the function closes over would no longer line up with more subjects."""
    lengths = {len(x) for x in jax.tree.leaves(model.data) if np.ndim(x)}
    return any(lengths & set(np.shape(x)) for x in model.traced_terms.constants)


def _followed_to_the_end(data: Subjects, chosen: Array) -> Subjects:
    def longest(times: Array) -> Array:
        return np.where(chosen, np.max(times), times)

    data = changed(data, Visits, lambda visits: visits._replace(last=longest(visits.last)))
    return data if isinstance(data, EventData) else data._replace(followup=longest(data.followup))


class _Trial(NamedTuple):
    """Weights for the model as it is, and another model that must give its subjects the same."""

    weights: Array
    other: OwnModel
    has_duplicates: bool


def _trials(model: OwnModel, terms: Callable) -> list[_Trial]:
    data, chosen = model.data, _chosen(model)
    without, nobody = data.weights * ~chosen, np.zeros_like(chosen)
    if _holds_rows_of_its_own(model):  # the shapes must stay, so the absent only get other records
        absent = model._replace(data=_followed_to_the_end(data, chosen)).weighted(without)
        return [_Trial(without, absent, False)]
    both = doubled(data)
    twice = model._replace(
        data=both, terms=TracedFunction.of(terms, model.params, both), cluster=None
    )

    def with_copies(weights: Array, copied: Array) -> OwnModel:
        """The other copies have no weight, and all resemble one subject who was chosen."""
        unreal = np.append(nobody, ~copied)

        def alike(column: Column) -> Column:
            values = np.asarray(column.values)
            model_for_all = values[chosen.argmax()]
            return column._replace(
                values=np.where(like_rows(unreal, values), model_for_all, values)
            )

        real = changed(_followed_to_the_end(both, unreal), Column, alike)
        return twice._replace(data=real._replace(weights=np.append(weights, weights * copied)))

    trials = [_Trial(without, with_copies(without, nobody), False)]
    # A function may add up a cluster's members without their weights, so none gets another.
    if not are_clustered(model.cluster):
        trials.append(_Trial(data.weights * (1 + chosen), with_copies(data.weights, chosen), True))
    return trials


def _distance(scores: Array, real: Array) -> Array:
    """Relative, by column. A factor that all subjects share changes no estimate, and is no part."""
    known = np.isfinite(scores) & np.isfinite(real)
    scores, real = np.where(known, scores, 0), np.where(known, real, 0)
    factor = divide((scores * real).sum(0), (scores**2).sum(0))
    return divide(np.linalg.norm(real - factor * scores, axis=0), np.linalg.norm(real, axis=0))


def _differs(model: OwnModel, terms: Callable, x: Array, stderr: Array) -> bool:
    n, size = model.data.n_subjects, Unknowns(model.start).size
    move = within_bounds(
        model, x, np.random.default_rng(0).uniform(0.5, 1.5, (1, len(stderr))) * stderr
    )[0]
    move[:size] = _CURVE_MOVE * x[:size]

    def scores(other: OwnModel) -> Array:
        """Each subject's equations. For a loss, its change over a move, as a constant is idle."""

        def rows(x: Array) -> Array:
            if other.data.n_subjects == n:
                return evaluate(other, x, solves_curve=False).rows
            return np.asarray(rows_at(other, x))[:n]

        return rows(x) if model.form in ("equations", "moments") else rows(x + move) - rows(x)

    for trial in _trials(model, terms):
        real = scores(trial.other)
        allowed: Scalar = _SHARE_OF_NOISE / np.sqrt(np.count_nonzero(trial.weights))
        if trial.has_duplicates:
            # Duplicates move no largest or smallest value, so they are held to a finer test:
            # the weights must account for most of what they change, however little that is.
            effect = _distance(scores(model), real)
            allowed = np.clip(_SHARE_OF_EFFECT * effect, _ROUNDING, allowed)
        if (_distance(scores(model.weighted(trial.weights)), real) > allowed).any():
            return True
    return False


def copies_differ(model: OwnModel, terms: Callable, x: Array, stderr: Array) -> bool:
    """At the estimates x, which have these errors."""
    # A function that is written for this many subjects alone cannot be tried.
    with contextlib.suppress(TypeError, ValueError, IndexError):
        return _differs(model, terms, x, stderr)
    return False
