"""What a likelihood needs of a fleet, whether its times are exact or it was inspected."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from pcjax._core.tree import Tree, namespace, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import sum_by
from pcjax._numerics.clusters import Clusters


class Spells(Tree):
    """Stretches (start, stop] of age, with their events. One of no length is padding.

    `subject` is None where there is one spell for each subject, in order.
    """

    subject: Array | None
    start: Array
    stop: Array
    count: Array
    off_risk: Array | None = None  # for spells to come: the mean time off risk after an event

    def own(self, by_subject: Array) -> Array:
        """The value of each spell's subject."""
        return by_subject if self.subject is None else jnp.asarray(by_subject)[self.subject]

    def summed(self, values: Array, size: int) -> Array:
        """By subject."""
        return values if self.subject is None else sum_by(self.subject, values, size)

    def split(self, at: Array, exact: bool) -> tuple[Self, Self]:
        """The parts up to each spell's age `at`, and after. An inspection's count is not cut."""
        xp, early = namespace(self, at), self.stop <= at
        cut = xp.where(early, self.stop, xp.maximum(self.start, at) if exact else self.start)
        return (
            self._replace(stop=cut, count=self.count * early),
            self._replace(start=cut, count=self.count * ~early),
        )


class History(Tree):
    """Each subject's observation so far.

    Attributes:
        rows: Their events came at their ends if times are `exact`, and otherwise within them.
        age: Each subject's, when it was last observed.
        covariates: Centred and scaled.
        whole: Whether everyone was observed throughout (0, age].
    """

    rows: Spells
    age: Array  # at the end of its time at risk
    now: Array  # at the end of its watch, which is later if it was then in an episode
    off_risk: Array | None  # the mean time off risk that an event brings
    events: Array
    weights: Array
    covariates: Array
    cluster: Clusters | None
    cost: Array | None  # by row
    exact: bool = static()
    whole: bool = static()

    @property
    def size(self) -> int:
        return len(self.weights)

    def watched(self) -> Spells:
        """The time at risk, in as few spells as it takes."""
        if not self.whole:
            return self.rows
        return Spells(subject=None, start=np.zeros(self.size), stop=self.age, count=self.events)

    def ahead(self, horizon: Array) -> Spells:
        return Spells(
            subject=None,
            start=self.now,
            stop=self.now + horizon,
            count=0 * self.now,
            off_risk=self.off_risk,
        )

    def split(self, at: Array) -> tuple[Self, Spells]:
        """The history up to each subject's age `at`, and what followed."""
        past, later = self.rows.split(self.rows.own(at), self.exact)
        ends = past.stop * (past.stop > past.start)
        earlier = self._replace(
            rows=past,
            age=jnp.zeros(self.size).at[past.subject].max(ends),
            events=past.summed(past.count, self.size),
            cost=None if self.cost is None else self.cost * (past.count > 0),
        )
        return earlier, later
