"""Terms that a baseline absorbs."""

from collections.abc import Sequence

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax._numerics.arrays import divide, slot_of
from pcjax.data import Changes, Visits


def check_contrasts(
    names: Sequence[str], matrix: Array, weights: Array, rows: Visits, changes: Changes
) -> None:
    """Refuse terms that do not differ between the subjects who are observed at one time."""
    if not is_concrete(matrix, weights, rows):
        return
    grid, inner = rows.distinct_times, np.array(rows.start_slot)
    np.maximum.at(inner, changes.visit, slot_of(grid, changes.time))
    first, last = (
        np.append(inner, slot_of(grid, changes.start)),
        np.append(rows.slot, slot_of(grid, changes.time)),
    )
    z = matrix - weights @ matrix / weights.sum()
    z = z / np.sqrt(weights @ z**2 / weights.sum())

    def at_each_time(values: Array) -> Array:
        leaving = np.bincount(last, values, len(grid)) - np.bincount(first, values, len(grid))
        return np.cumsum(leaving[::-1])[::-1]

    total, sums = (
        at_each_time(weights),
        np.array([at_each_time(weights * column) for column in z.T]),
    )
    overall = (z.T * weights * (last - first)) @ z
    within = overall - divide(sums, np.where(total > 1e-9 * weights.max(), total, 0)) @ sums.T
    values, directions = np.linalg.eigh(within / (weights @ (last - first)))
    if values[0] < 1e-9:
        involved = [name for name, share in zip(names, directions[:, 0]) if abs(share) > 1e-3]
        raise DataError(
            f"The terms {involved} depend on time alone, or on the stratum, so the baseline "
            "absorbs them. Remove them, or keep only their interactions."
        )
