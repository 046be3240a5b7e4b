"""Sums over those at risk, as running sums along a time axis."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from pcjax._core.errors import DataError, DataWarning, warn
from pcjax._core.failure import nan_unless, require
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.arrays import index_times, pad, slot_of, sum_by
from pcjax._numerics.padding import SHARED_SUBJECTS, bucket
from pcjax._numerics.running import running_sum
from pcjax.data import PanelData, entry_of, feature_of


def at_risk(values: Array, last: Array, size: int, before: Array | None = None) -> Array:
    """At each of `size` points j, the sum of `values` over the rows with before < j <= last.

    >>> at_risk(jnp.ones(2), jnp.array([1, 2]), 3).tolist()
    [2.0, 2.0, 1.0]
    """
    leaving = sum_by(last, values, size)
    if before is not None:
        leaving -= sum_by(before, values, size)
    return running_sum(leaving, reverse=True)


class Lifetimes(NamedTuple):
    """Right-censored times as places on a grid, padded with rows of weight 0.

    >>> Lifetimes.of([1, 2], [1, 0], None)[0].counts()[1][:3].tolist()
    [2.0, 2.0, 1.0]
    """

    grid: Array
    slot: Array
    event: Array
    weights: Array
    entry: Array | None = None  # the last place at which each was not yet at risk

    @property
    def valid(self) -> Array:
        return namespace(self.weights).isfinite(self.weights).all()

    def counts(self) -> tuple[Array, Array]:
        """The events at each time, and the number at risk."""
        size = len(self.grid)
        events = sum_by(self.slot, self.weights * self.event, size)
        return events, at_risk(self.weights, self.slot, size, self.entry)

    def event_slots(self) -> Array:
        """The places with an event, in order, padded with len(grid). Best called on known data."""
        size = len(self.grid)
        if is_concrete(self.slot, self.event):
            slots = np.unique(np.asarray(self.slot)[np.asarray(self.event) > 0])
            return pad(slots, bucket(len(slots), SHARED_SUBJECTS), size)
        return jnp.nonzero(sum_by(self.slot, self.event, size), size=size, fill_value=size)[0]

    @classmethod
    def of(cls, time: Array, event: Array, weights: Array | None) -> tuple[Self, int]:
        """Checked lifetimes, and the length of their grid before padding."""
        time, event = (namespace(x).asarray(x, float) for x in (time, event))
        weights = (
            np.ones(time.shape) if weights is None else namespace(weights).asarray(weights, float)
        )
        if time.ndim != 1 or not len(time) or not time.shape == event.shape == weights.shape:
            raise DataError("time, event and weights must be vectors of the same length.")
        valid = _require("time", time, (time >= 0) & (time < np.inf), "finite and not negative")
        valid &= _require("event", event, (event == 0) | (event == 1), "0 or 1")
        valid &= _require(
            "weights", weights, (weights >= 0) & (weights < np.inf), "finite and not negative"
        )
        valid &= require(weights.any(), "All weights are 0. Give some row a positive weight.")
        weights = nan_unless(valid, weights)
        grid, slot = index_times(time)
        if not is_concrete(time):
            return cls(grid, slot, event, weights), len(grid)
        rows = (pad(x, bucket(len(time), SHARED_SUBJECTS)) for x in (slot, event, weights))
        return cls(pad(grid, bucket(len(grid), SHARED_SUBJECTS), grid[-1]), *rows), len(grid)

    @classmethod
    def of_panel(cls, data: PanelData) -> Self:
        """The lifetimes of panel data from each subject's entry, padded as its visits are."""
        died = 0 * data.followup if data.died is None else data.died
        lives, _ = cls.of(data.followup, died, data.weights)
        own = (data.pad(x[: data.n_subjects]) for x in (lives.slot, lives.event, lives.weights))
        if all(visits.whole for visits in data.visits_by_type) and not feature_of(data, "window"):
            return cls(lives.grid, *own)
        began = entry_of(data)
        entry = data.pad(jnp.where(began > 0, slot_of(lives.grid, began), -1))
        return cls(lives.grid, *own)._replace(entry=entry)


def _require(name: str, values: Array, good: Array, rule: str) -> Array:
    return require(
        good,
        lambda: (
            f"{name} is {values[good.argmin()]} at position {good.argmin()}. It must be {rule}."
        ),
    )


def warn_if_misaligned(*columns: object) -> None:
    indexes = [column.index for column in columns if isinstance(column, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        warn(
            "The pandas inputs have different indexes, and were matched by position. Reindex them "
            "alike, or pass .to_numpy() if their order is right.",
            DataWarning,
        )
