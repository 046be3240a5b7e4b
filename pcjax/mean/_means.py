"""The `mean` that a loss is handed: a baseline curve times each subject's rate ratio."""

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp

from pcjax._core.errors import check_choice
from pcjax._core.types import Array
from pcjax._numerics.arrays import like_rows, sum_by
from pcjax.data import Changes, Visits


class Mean:
    """`curve(t, name)` gets the name of the visits' own array if t is one, to skip a search.

    `axes` says what the times run over in each call that does not show it; see `call_axes`.
    """

    def __init__(
        self,
        visits: Visits,
        curve: Callable[[Array, str | None], Array],
        ratio: Array | None = None,
        rise: Array | None = None,
        axes: Sequence[str | None] = (),
    ) -> None:
        self.visits, self.curve, self.ratio, self.rise = visits, curve, ratio, rise
        self.axes = iter(axes)

    def _name(self, t: Array) -> str | None:
        return next((n for n in ("time", "start", "last") if t is getattr(self.visits, n)), None)

    def baseline(self, t: Array) -> Array:
        """The curve alone, at any times."""
        name = self._name(t)
        return self.curve(t if name else jnp.asarray(t, float), name)

    def __call__(self, t: Array, per: str | None = None) -> Array:
        check_choice("per", per, (None, "visit", "subject"))
        values, name = self.baseline(t), self._name(t)
        if self.ratio is None:
            return values
        if values.ndim == 0:
            return values * self.ratio
        per = {"time": "visit", "start": "visit", "last": "subject"}.get(name or "", per)
        per = per or self._axis(len(values))
        ratio = self.ratio[self.visits.subject] if per == "visit" else self.ratio
        if per is None or len(ratio) != len(values):
            raise ValueError(
                "With covariates, mean() needs one time per visit or per subject, but got shape "
                f"{values.shape}, which does not follow from the visits. Use mean.baseline(t) for "
                "a grid of times, or say which it is with mean(t, per='visit') or per='subject'."
            )
        return values * like_rows(ratio, values)

    def _axis(self, length: int) -> str | None:
        return next(self.axes, None)

    def sealed(self, visits: Visits) -> Self:
        """For the same visits under another trace, in which the curve is one operation."""
        other = copy.copy(self)
        other.visits, other.curve = (
            visits,
            lambda t, name: jax.jit(lambda t: self.curve(t, name))(t),
        )
        return other

    def increments(self) -> Array:
        visits, rise = self.visits, self.rise
        if rise is None:
            rise = self.curve(visits.time, "time") - self.curve(visits.start, "start")
        return rise if self.ratio is None else rise * self.ratio[visits.subject]


class StandIn(Mean):
    """A mean to trace a loss with, which takes lengths at face value and notes what they say."""

    def __init__(self, visits: Visits, has_covariates: bool) -> None:
        ratio = jnp.cos(visits.last) if has_covariates else None
        super().__init__(visits, lambda t, _: jnp.arcsinh(t), ratio)
        self.seen: list[str | None] = []

    def _axis(self, length: int) -> str | None:
        lengths = {self.visits.n_subjects: "subject", len(self.visits.time): "visit"}
        self.seen.append(lengths.get(length))
        return self.seen[-1]


def call_axes(
    loss: Callable[..., Array], visits: Visits, params: Mapping[str, Array]
) -> list[str | None]:
    """Whether each of a loss's calls of `mean` runs over the visits, the subjects or neither.

    A length can match by chance, so the loss is traced on visits of other sizes, to see which
    length follows which.
    """
    size = len(visits.time) + visits.n_subjects + len(visits.distinct_times)
    sizes = {"last": size + 1, "last_slot": size + 1, "distinct_times": size + 2}
    shapes = jax.tree.map_with_path(
        lambda path, x: jax.ShapeDtypeStruct((sizes.get(path[0].name, size),), x.dtype), visits
    )
    means = []

    def trial(other: Visits) -> Array:
        means.append(StandIn(other, True))
        return loss(means[0], other, **params)

    # A loss that holds arrays of the true sizes stops early, and its later calls stay unknown.
    with contextlib.suppress(TypeError, ValueError, IndexError):
        jax.eval_shape(trial, shapes)
    return means[0].seen


def at_changing_rates(
    baseline: Callable[[Array], Array], rises: Array, ratios: Array, changes: Changes
) -> Array:
    """Each visit's expected count, from the baseline's `rises` and ratios by visit and then change.

    >>> changes = Changes(start=jnp.zeros(1), time=jnp.ones(1), visit=jnp.zeros(1, int))
    >>> at_changing_rates(lambda t: t, jnp.array([3.0]), jnp.array([1.0, 5.0]), changes).tolist()
    [7.0]
    """
    own, others = ratios[: len(rises)], ratios[len(rises) :]
    if not len(others):
        return own * rises
    extra = (others - own[changes.visit]) * (baseline(changes.time) - baseline(changes.start))
    return own * rises + sum_by(changes.visit, extra, len(rises))
