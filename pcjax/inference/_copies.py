"""Whether a weight of 0 equals an absence and one of 2 a duplicate, tried by really making both.

This needs known data, as it changes their shapes. In return it sees any way in which a function
reads other subjects without their weights, such as through their follow-up or their number.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.staging import Lifted, Recent, staged
from pcjax._core.types import Array, Scalar
from pcjax._numerics.arrays import divide
from pcjax._numerics.clusters import are_own
from pcjax.data import EventData, GapData, PanelData, Subjects, Visits, doubled
from pcjax.inference._independence import changed
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns

# A nested fit may place other knots among fewer subjects. That changes the scores by a small part
# of their sampling error, which is about 1 / sqrt(n) of their size.
_SHARE_OF_NOISE = 0.5
_SHARE_OF_EFFECT, _ROUNDING = 0.5, 1e-4
_MOST_LIKELY_CHOICE = 2 / 3
_verdicts: Recent[tuple[bool]] = Recent(64)


def _chosen(model: OwnModel) -> np.ndarray:
    """Long follow-up and many events make a subject likelier, so that unweighted means do move."""
    data = cast(PanelData | EventData | GapData, model.data)
    unit = np.arange(data.n_subjects) if model.cluster is None else np.asarray(model.cluster)
    traits = pd.DataFrame({"followup": data.followup, "events": data.events_by_subject()})
    chance = _MOST_LIKELY_CHOICE * traits.rank().sum(axis=1).rank(pct=True).groupby(unit).mean()
    chosen = np.random.default_rng(0).uniform(size=len(chance)) <= chance
    chosen[unit[np.argmax(data.followup)]] = False  # a function may take the last time as fixed
    return chosen[unit].to_numpy()


def _holds_rows_of_its_own(model: OwnModel) -> bool:
    """Arrays that the function closes over would no longer line up with fewer subjects."""
    lengths = {len(x) for x in jax.tree.leaves(model.data) if np.ndim(x)}
    return any(lengths & set(np.shape(x)) for x in model.terms.constants)


def _scores(model: OwnModel, x: Array, weights: Array) -> Array:
    """Each subject's equations. For a loss, its slope in one direction, as a constant is idle."""
    unknowns = Unknowns(model.start)

    def rows(x: Array) -> Array:
        return model.rows(unknowns.tree(x, True), weights)

    if model.form in ("equations", "moments"):
        return rows(x)
    direction = np.random.default_rng(0).uniform(0.5, 1.5, len(x)) * np.where(x == 0, 1, x)
    return jax.jvp(rows, (jnp.asarray(x),), (jnp.asarray(direction),))[1]


def _followed_to_the_end(data: Subjects, chosen: Array) -> Subjects:
    def longest(times: Array) -> Array:
        return np.where(chosen, np.max(times), times)

    data = changed(data, Visits, lambda visits: visits._replace(last=longest(visits.last)))
    return data if isinstance(data, EventData) else data._replace(followup=longest(data.followup))


class _Trial(NamedTuple):
    """Weights for the model as it is, and another model in which they were made real."""

    weights: Array
    other: OwnModel
    kept: Array  # the subjects who are in both
    originals: Array  # their places in the other


def _trials(model: OwnModel, terms: Callable) -> list[_Trial]:
    data, chosen = model.data, _chosen(model)
    if _holds_rows_of_its_own(model):  # the shapes must stay, so the absent only get other records
        absent = _followed_to_the_end(data, chosen)._replace(weights=data.weights * ~chosen)
        return [_Trial(absent.weights, model._replace(data=absent), ~chosen, ~chosen)]

    def with_copies(number: int) -> _Trial:
        copies = np.where(chosen, number, 1)
        real = doubled(data).subset(np.concatenate([copies > 0, copies > 1]))
        other = model._replace(data=real, terms=Lifted.of(terms, model.start, real))
        return _Trial(data.weights * copies, other, copies > 0, np.arange(np.count_nonzero(copies)))

    # A function may add up a cluster's members without their weights, so none gets another.
    in_clusters = model.cluster is not None and not are_own(model.cluster)
    return [with_copies(0)] if in_clusters else [with_copies(0), with_copies(2)]


def _distance(scores: Array, real: Array) -> Array:
    """Relative, by column. A factor that all subjects share changes no estimate, and is no part."""
    known = np.isfinite(scores) & np.isfinite(real)
    scores, real = np.where(known, scores, 0), np.where(known, real, 0)
    factor = divide((scores * real).sum(0), (scores**2).sum(0))
    return divide(np.linalg.norm(real - factor * scores, axis=0), np.linalg.norm(real, axis=0))


def _differs(model: OwnModel, terms: Callable, x: Array) -> bool:
    trials = _trials(model, terms)

    def both_ways() -> tuple[Array, list[Array]]:
        weights = np.stack([model.data.weights, *(trial.weights for trial in trials)])
        real = [_scores(trial.other, x, trial.other.data.weights) for trial in trials]
        return jax.lax.map(lambda w: _scores(model, x, w), weights), real

    (usual, *by_weights), made_real = jax.device_get(staged(both_ways))
    for trial, weighted, real in zip(trials, by_weights, made_real):
        real = real[trial.originals]
        allowed: Scalar = _SHARE_OF_NOISE / np.sqrt(np.count_nonzero(trial.weights))
        if trial.kept.all():
            # Duplicates move no largest or smallest value, so they are held to a finer test:
            # the weights must account for most of what they change, however little that is.
            effect = _distance(usual, real)
            allowed = np.clip(_SHARE_OF_EFFECT * effect, _ROUNDING, allowed)
        if (_distance(weighted[trial.kept], real) > allowed).any():
            return True
    return False


def copies_differ(model: OwnModel, terms: Callable, x: Array) -> bool:
    """At the estimates x. It is a property of the function, so each is tried once."""

    def tried() -> tuple[bool]:
        # A function that is written for this many subjects alone cannot be tried.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return (_differs(model, terms, x),)
        return (False,)

    # A trace does not show its numbers, and those that may count the subjects matter here.
    n = model.data.n_subjects
    counts = np.isin(model.terms.numbers, [n, n - 1, 1 / n]).tobytes()
    return _verdicts.get((model.terms.trace, counts, model.cluster is None), tried)[0]
