"""From simulated tables by (visit, subject) to panel data."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pcjax._core.arrays import index_times, lagged, running_sum
from pcjax._core.tree import Array, is_concrete, to_host
from pcjax.data import PanelData, Visits
from pcjax.data._subjects import Column
from pcjax.simulate._schedules import Schedule, require


@jax.jit
def previous(values: Array, attended: Array) -> Array:
    """Each row's value at the subject's previous attended visit, or 0."""

    def step(held: Array, row: tuple) -> tuple[Array, Array]:
        return jnp.where(row[1], row[0], held), held

    return lax.scan(step, jnp.zeros_like(values[0]), (values, attended))[1]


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


@functools.partial(jax.jit, static_argnames="rows")
def flatten(
    times: Array, attended: Array, counts: Array, rows: int, grid: Array = None, slots: Array = None
) -> tuple[Visits, Array]:
    """Visits in at most `rows` rows, and whether they are all valid and fitted in.

    Times on a known `grid` come with their `slots`; any others are sorted here.
    """
    depth, n = times.shape
    counts = jnp.where(attended, counts, 0)
    subject = jnp.repeat(jnp.arange(n, dtype=jnp.int32), depth)
    time, mask, count, total = (x.T.ravel() for x in (times, attended, counts, running_sum(counts)))
    valid = jnp.isfinite(count).all()
    if grid is not None:
        slot, start_slot = slots.T.ravel(), previous(slots, attended).T.ravel()
        last_slot = (slots * attended).max(0)
    else:
        rows, number = min(rows, n * depth), mask.sum()
        place = jnp.where(mask, running_sum(mask.astype(jnp.int32)) - 1, rows)
        kept = jnp.full(rows, n * depth - 1).at[place].set(jnp.arange(n * depth), mode="drop")
        time, count, total, subject = (x[kept] for x in (time, count, total, subject))
        valid, mask = valid & (number <= rows), jnp.arange(rows) < number
        grid, slot = index_times(jnp.where(mask, time, (time * mask).max()))
        start_slot = jnp.where(subject == lagged(subject, -1), lagged(slot), 0)
        last_slot = jnp.zeros(n, jnp.int32).at[subject].max(slot * mask)
    visits = Visits(
        time=grid[slot],
        start=grid[start_slot],
        count=count,
        total=total,
        subject=subject,
        mask=mask,
        last=grid[last_slot],
        _grid=grid,
        _slot=slot,
        _start_slot=start_slot,
        _last_slot=last_slot,
    )
    return visits._masked(mask), valid


def group_column(sizes: Sequence[int]) -> Column:
    codes = np.repeat(np.arange(len(sizes), dtype=float), sizes)
    return Column(values=codes, levels=tuple(range(len(sizes))))


def flagged_weights(valid: Array, n: int) -> Array:
    """Weights of 1. An invalid data set raises if known, and otherwise gets NaN, to be counted."""
    require(
        valid,
        "The design could not be simulated: a mean function falls or is not finite, a parameter "
        "is out of range, or there are more visits or events than its arrays were sized for.",
    )
    return jnp.where(valid, jnp.ones(n), jnp.nan)


def panel(
    types: Mapping[str, Visits], valid: Array, depth: int, columns: dict[str, Column], **more: Any
) -> PanelData:
    n = next(iter(types.values())).n_subjects
    data = PanelData(
        weights=flagged_weights(valid, n),
        event_types=tuple(types),
        _types=tuple(types.values()),
        _most_visits=depth,
        _columns=columns,
        **more,
    )
    return to_host(data) if is_concrete(data) else data


def per_group(option: str, value: Any, k: int) -> tuple:
    """One value for each of k groups, from one for all or one each."""
    if not isinstance(value, list | tuple):
        return (value,) * k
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
