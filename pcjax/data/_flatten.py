"""From traced tables by (visit, subject) to the flat arrays of `Visits`."""

import jax.numpy as jnp

from pcjax._compiling.kernels import kernel
from pcjax._core.types import Array, PyTree
from pcjax._numerics.arrays import index_times, lagged, previous, sums_within
from pcjax._numerics.running import running_sum


@kernel("rows")
def flatten(
    times: Array, attended: Array, counts: Array, rows: int, grid: Array | None, slots: Array | None
) -> tuple[dict[str, PyTree], Array]:
    """The fields, in at most `rows` rows, and whether they are all valid and fitted in.

    Times on a known `grid` come with their `slots`; any others are sorted here. On a known grid,
    or with exactly a row for each cell, every cell keeps its place. Otherwise the visits close up.
    """
    depth, n = times.shape
    counts = jnp.where(attended, counts, 0)
    subject = jnp.repeat(jnp.arange(n, dtype=jnp.int32), depth)
    time, mask, count, total = (x.T.ravel() for x in (times, attended, counts, running_sum(counts)))
    valid = jnp.isfinite(counts).all()
    if grid is None and rows == n * depth:
        grid, slot = index_times(jnp.where(mask, time, jnp.where(mask, time, 0).max()))
        slots = slot.reshape(n, depth).T
    if grid is not None and slots is not None:
        slot, start_slot = slots.T.ravel(), previous(slots, attended).T.ravel()
        last_slot = (slots * attended).max(0)
    else:
        rows, number = min(rows, n * depth), mask.sum()
        place = jnp.where(mask, running_sum(mask.astype(jnp.int32)) - 1, rows)
        kept = jnp.full(rows, n * depth - 1).at[place].set(jnp.arange(n * depth), mode="drop")
        time, count, total, subject = (x[kept] for x in (time, count, total, subject))
        valid, mask = valid & (number <= rows), jnp.arange(rows) < number
        grid, slot = index_times(jnp.where(mask, time, jnp.where(mask, time, 0).max()))
        start_slot = jnp.where(subject == lagged(subject, -1), lagged(slot), 0)
        last_slot = jnp.zeros(n, jnp.int32).at[subject].max(slot * mask)
    fields = {"time": grid[slot], "start": grid[start_slot], "last": grid[last_slot]}
    fields |= {"slot": slot, "start_slot": start_slot, "last_slot": last_slot}
    fields |= {"count": count, "total": total, "subject": subject, "mask": mask}
    return fields | {"distinct_times": grid}, valid


@kernel("n")
def from_flat(
    subject: Array, start: Array, time: Array, count: Array, mask: Array, n: int
) -> dict[str, PyTree]:
    """The fields from rows that are sorted by subject, and start at 0 or where another ends."""
    ends = jnp.where(mask, time, jnp.where(mask, time, 0).max())
    grid, places = index_times(jnp.concatenate([ends, jnp.where(mask, start, 0)]))
    slot, start_slot = jnp.split(places, 2)
    last_slot = jnp.zeros(n, jnp.int32).at[subject].max(slot * mask)
    fields = {"time": grid[slot], "start": grid[start_slot], "last": grid[last_slot]}
    fields |= {"slot": slot, "start_slot": start_slot, "last_slot": last_slot}
    fields |= {"count": count, "total": sums_within(subject, count * mask), "subject": subject}
    return fields | {"mask": mask, "distinct_times": grid[: len(time) + 1]}
