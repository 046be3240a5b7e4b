"""From simulated tables by (visit, subject) to panel data."""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np

from pcjax._core.tree import is_concrete, to_host
from pcjax._core.types import Array, Flag
from pcjax._numerics.arrays import previous
from pcjax.data import Column, PanelData, Visits
from pcjax.designs._schedules import Schedule, require

T = TypeVar("T")


def distinct(schedule: Schedule) -> Schedule:
    """Without visits that rounding has put at time 0, or on the one before."""
    earlier = previous(schedule.times, schedule.attended)
    return schedule._replace(attended=schedule.attended & (schedule.times > earlier * (1 + 1e-11)))


def joined(schedules: Sequence[Schedule]) -> Schedule:
    """Groups side by side."""
    depth = max(len(schedule.times) for schedule in schedules)

    def stack(tables: list, mode: str) -> Array:
        return jnp.hstack([jnp.pad(t, ((0, depth - len(t)), (0, 0)), mode) for t in tables])

    return Schedule(
        stack([schedule.times for schedule in schedules], "edge"),
        stack([schedule.attended for schedule in schedules], "constant"),
        jnp.concatenate([schedule.followup for schedule in schedules]),
        jnp.asarray([schedule.faulty for schedule in schedules]).any(),
    )


def group_column(sizes: Sequence[int]) -> Column:
    codes = np.repeat(np.arange(len(sizes), dtype=float), sizes)
    return Column(values=codes, levels=tuple(range(len(sizes))))


def flagged_weights(valid: Flag, n: int) -> Array:
    """Weights of 1. An invalid data set raises if known, and otherwise gets NaN, to be counted."""
    require(
        valid,
        "The design could not be simulated: a mean function falls or is not finite, a parameter "
        "is out of range, or there are more visits or events than its arrays were sized for.",
    )
    return jnp.where(valid, jnp.ones(n), jnp.nan)


def panel(
    types: Mapping[str, Visits],
    valid: Flag,
    depth: int,
    columns: dict[str, Column],
    followup: Array,
    died: Array | None = None,
    summed: Visits | None = None,
) -> PanelData:
    weights = flagged_weights(valid, len(followup))
    data = PanelData.from_visits(types, depth, weights, followup, died, summed=summed)
    data = data.with_covariates(columns)
    return to_host(data) if is_concrete(data) else data


def per_group(option: str, value: T | Sequence[T], k: int) -> tuple[T, ...]:
    """One value for each of k groups, from one for all or one each."""
    if not isinstance(value, list | tuple):
        return (cast(T, value),) * k
    require(len(value) == k, f"{option} has {len(value)} entries, but there are {k} groups.")
    return tuple(value)


def checked_sizes(sizes: int | Sequence[int]) -> tuple[int, ...]:
    listed = tuple(sizes) if isinstance(sizes, list | tuple | np.ndarray) else (sizes,)
    whole = len(listed) > 0 and all(isinstance(n, int | np.integer) and n >= 1 for n in listed)
    require(whole, f"sizes must be positive integers (also when swept), not {sizes!r}.")
    return tuple(int(n) for n in listed)  # type: ignore[arg-type]


def by_group(functions: Sequence, sizes: Sequence[int], times: Array) -> Array:
    """Each group's function at its own columns of `times`."""
    parts = jnp.split(times, np.cumsum(sizes)[:-1], axis=-1)
    return jnp.concatenate([jnp.broadcast_to(f(t), t.shape) for f, t in zip(functions, parts)], -1)


def flatten(times: Array, attended: Array, counts: Array, rows: int) -> tuple[Visits, Array]:
    return Visits.from_table(times.T, counts.T, attended.T, rows)
