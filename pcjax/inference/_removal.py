"""Whether a weight of 0 equals an absence, tried by really removing subjects.

This needs known data, as it changes their shapes. In return it sees any way in which a function
reads other subjects without their weights, such as through their follow-up or their number.
"""

import contextlib
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._compiling.staging import Lifted, Recent, staged
from pcjax._core.types import Array, PyTree
from pcjax.data import EventData, GapData, PanelData, Subjects
from pcjax.inference._own_model import OwnModel
from pcjax.inference._unknowns import Unknowns

# A nested fit may place other knots among fewer subjects. That changes the scores by a small part
# of their sampling error, which is about 1 / sqrt(n) of their size.
_SHARE_OF_NOISE = 0.5
_MOST_LIKELY_REMOVAL = 2 / 3
_verdicts: Recent[tuple[bool]] = Recent(64)


def _events(data: Subjects) -> Array:
    if isinstance(data, GapData):
        return np.bincount(data.subject, data.event * data.mask, data.n_subjects)
    return cast(PanelData | EventData, data).events_by_subject()


def _kept(model: OwnModel) -> np.ndarray:
    """Long follow-up and many events make removal likelier, so that unweighted means do move."""
    data = model.data
    unit = np.arange(data.n_subjects) if model.cluster is None else np.asarray(model.cluster)
    traits = pd.DataFrame({"followup": data.followup, "events": _events(data)})
    chance = _MOST_LIKELY_REMOVAL * traits.rank().sum(axis=1).rank(pct=True).groupby(unit).mean()
    stays = np.random.default_rng(0).uniform(size=len(chance)) > chance
    stays[unit[np.argmax(data.followup)]] = True  # a function may take the last time as fixed
    return stays[unit].to_numpy()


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


def _differs(model: OwnModel, terms: Callable[[PyTree, Subjects], PyTree], x: Array) -> bool:
    kept = _kept(model)
    rest = model.data.subset(kept)
    fewer = model._replace(data=rest, terms=Lifted.of(terms, model.start, rest))
    weights = model.data.weights * kept
    zeroed, removed = staged(lambda: (_scores(model, x, weights), _scores(fewer, x, rest.weights)))
    zeroed, removed = np.asarray(zeroed)[kept], np.asarray(removed)
    known = np.isfinite(zeroed) & np.isfinite(removed)
    zeroed, removed = np.where(known, zeroed, 0), np.where(known, removed, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        # A factor that all subjects share changes no estimate.
        factor = (zeroed * removed).sum(0) / (zeroed**2).sum(0)
        change = np.linalg.norm(removed - factor * zeroed, axis=0) / np.linalg.norm(removed, axis=0)
    return bool((change > _SHARE_OF_NOISE / np.sqrt(np.count_nonzero(weights))).any())


def removal_differs(model: OwnModel, terms: Callable, x: Array) -> bool:
    """At the estimates x. It is a property of the function, so each is tried once."""

    def tried() -> tuple[bool]:
        # A function that is written for this many subjects alone cannot be tried.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            return (not _holds_rows_of_its_own(model) and _differs(model, terms, x),)
        return (False,)

    return _verdicts.get((model.terms.trace, model.cluster is None), tried)[0]
