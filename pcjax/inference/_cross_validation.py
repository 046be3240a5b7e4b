"""Choosing a tuning value by how well fits predict subjects that they did not see (Stone 1974)."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from pcjax._compiling.staging import staged
from pcjax._core.errors import ConvergenceWarning, warn
from pcjax._core.failure import require
from pcjax._core.limits import check_count
from pcjax._core.tree import is_concrete, namespace, to_host
from pcjax._core.types import Array, ArrayLike, Flag, PyTree, Seed
from pcjax._numerics.arrays import as_key
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.draws import random_order
from pcjax._preparing import prepare
from pcjax.data import Subjects
from pcjax.inference._estimate import OWN_MODEL
from pcjax.results.base import Result

D = TypeVar("D", bound=Subjects)
_CROSS_VALIDATION = OWN_MODEL.variant("cross_validate")


class CrossValidation(Result):
    """What `cross_validate` returns.

    Attributes:
        values: Those that were tried.
        scores: For each, the mean score of the subjects when they were held out.
        best: The value with the lowest score.
        converged: Whether every fit converged and every score is finite.

    >>> import pcjax
    >>> data, score = pcjax.datasets.bladder(), lambda guess, d: (d["size"] - guess) ** 2
    >>> cross_validate(data, lambda d, value: value, score, [1.0, 2.0, 3.0]).scores.round(1)
    array([3.5, 2.4, 3.4])
    """

    values: Array
    scores: Array
    best: Array
    converged: Flag

    def summary(self) -> pd.DataFrame:
        """A row for each value, with its score."""
        values = np.asarray(self.values).tolist()
        best = [value == np.asarray(self.best).tolist() for value in values]
        return pd.DataFrame({"value": values, "score": self.scores, "best": best})

    def _heading(self) -> str:
        return "Cross-validation"


def _held_out(key: Array, weights: Array, cluster: Clusters | None, folds: int) -> Array:
    """(folds, subjects): the weight that each fold holds out.

    The units are shuffled and dealt to the folds in turn, as cards are. A subject of frequency 3 is
    three cards, and a cluster is one.
    """
    cards = weights if cluster is None else cluster.present(weights)
    order = random_order(key, cards)
    last = jnp.zeros(len(cards)).at[order].set(jnp.cumsum(cards[order]))

    def among_first(count: Array) -> Array:
        return count // folds + jnp.clip(count % folds - jnp.arange(folds)[:, None], 0, 1)

    dealt = jnp.clip(among_first(last) - among_first(last - cards), 0, cards)
    return dealt if cluster is None else dealt[:, cluster.codes] * weights


def _review(values: Array, scores: Array) -> list[str]:
    """Warn of failures among known scores. Returns the notes for the result."""
    if not (finite := np.isfinite(scores)).all():
        warn(
            f"For the values {values[~finite].tolist()}, a fit did not converge or a score is not "
            "finite, so they were not considered. Fit one to all of the data for the reason.",
            ConvergenceWarning,
        )
    elif (
        values.ndim == 1 and len(values) > 2 and values[scores.argmin()] in np.sort(values)[[0, -1]]
    ):
        return ["The best value is at an end of those tried. One beyond it may be better."]
    return []


def cross_validate(
    data: D,
    fit: Callable[[D, PyTree], PyTree],
    score: Callable[[PyTree, D], Array],
    values: ArrayLike,
    folds: int = 5,
    *,
    cluster: str | None = None,
    seed: Seed = 0,
) -> CrossValidation:
    """Choose a tuning value, such as a lasso's `l1`, by cross-validation over subjects.

    Each fold is held out in turn, by giving it a weight of 0. All values get the same folds.

    Args:
        data: Panel, gap or event data.
        fit: A JAX function of (data, value) that returns any result.
        score: A JAX function of (result, data) that gives one loss per subject; lower is better.
            In its data the subjects who were fitted have a weight of 0.
        values: The numbers to try, or rows of numbers. Floats share one compiled fit. Integers
            are handed over as they are, so they may set a size, and compile once each.
        folds: The number of folds.
        cluster: The column of clusters, which are then held out whole.
        seed: For the random folds: an integer or a JAX key.

    Returns:
        A `CrossValidation`, with the `best` value and all `scores`.

    >>> import pcjax
    >>> loss = lambda p, d: (d["size"] - p["mean"]) ** 2
    >>> fit = lambda d, value: pcjax.estimate(d, {"mean": 0.0}, loss=loss, l1=value)
    >>> score = lambda result, d: loss(result.params, d)
    >>> cross_validate(pcjax.datasets.bladder(), fit, score, [1.0, 300.0]).best
    1.0
    """
    check_count("folds", folds, "cells", least=2)
    ready = prepare(
        _CROSS_VALIDATION, data, cluster=cluster, few_clusters_hold=True, needs_events=False
    )
    tried = namespace(values).asarray(values)
    if tried.dtype.kind not in "iuf" or not tried.ndim or not tried.size:
        raise ValueError(
            "values must be a list of numbers, or of rows of numbers. To choose among other "
            "things, give their positions in a list of your own."
        )
    weights, codes = data.weights, ready.clusters
    units = weights.sum() if codes is None else codes.count(weights)
    enough = require(
        units >= folds,
        lambda: f"There are {folds} folds and only {units:g} subjects or clusters. Lower folds.",
    )

    def in_fold(value: PyTree, held: Array) -> Array:
        result = fit(data._replace(weights=weights - held), value)
        losses = score(result, data._replace(weights=held))
        if jnp.shape(losses) != held.shape:
            raise ValueError(
                f"score must return one value per subject, shape {held.shape}, not "
                f"{jnp.shape(losses)}. Wrap per-visit terms in data.visits.per_subject(...)."
            )
        total = held @ jnp.where(held > 0, losses, 0)
        return jnp.where(jnp.all(getattr(result, "converged", True)), total, jnp.nan)

    def mean_scores() -> Array:
        held_out = _held_out(as_key(seed), jnp.asarray(weights), codes, folds)

        def of_value(value: PyTree) -> Array:
            return lax.map(lambda held: in_fold(value, held), held_out).sum() / weights.sum()

        if tried.dtype.kind != "f" and is_concrete(tried):
            return jnp.stack([of_value(value) for value in tried.tolist()])
        return lax.map(of_value, jnp.asarray(tried))

    scores = to_host(staged(mean_scores))
    xp = namespace(scores, tried)
    finite = xp.isfinite(scores)
    best = xp.asarray(tried)[xp.argmin(xp.where(finite, scores, np.inf))]
    if xp is np and not finite.any():
        best = best * np.nan
    result = CrossValidation(values=tried, scores=scores, best=best, converged=finite.all())
    notes = _review(tried, scores) if xp is np else []
    return ready._replace(notes=()).finish(to_host(result), enough, notes=notes)
