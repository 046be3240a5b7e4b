"""A baseline for each stratum, by laying the strata end to end on one time axis.

Each stratum's subjects then enter late, where the one before ends, and share no time with others.
"""

from collections.abc import Sequence

import numpy as np

from pcjax._core.corrections import corrected
from pcjax._core.errors import DataError
from pcjax._core.failure import nan_unless, require
from pcjax._core.limits import check_limit
from pcjax._core.tree import Tree, is_concrete, namespace
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import divide, slot_of
from pcjax._numerics.clusters import Clusters, are_clustered, cluster_codes
from pcjax.basis import Curve
from pcjax.data import Changes, Subjects, Visits, moved_visits
from pcjax.formula import Extras, ModelColumns, NewCovariates, stratum_of

_SMALL_STRATUM = 5, 25
_FEWEST_STRATA = 4  # fewer give no usable variance between them


class Strata(Tree):
    """How new rows find their stratum, the `length` of axis that each has, and if it is `seen`.

    >>> import pcjax
    >>> model = pcjax.fit_proportional_means(pcjax.datasets.bladder(), "size + strata(treatment)")
    >>> model.baseline(24, {"treatment": "placebo"}).shape
    (1,)
    """

    columns: tuple[ModelColumns, ...]
    length: Array
    seen: Array

    def curves(self, curve: Curve, new: NewCovariates, t: ArrayLike) -> Array:
        """The baseline of each row's stratum: rows first, then times."""
        codes = stratum_of([columns.matrix(new) for columns in self.columns])
        xp = namespace(self, curve, codes, t)
        valid = require(
            xp.asarray(self.seen)[codes], "No subject was in that stratum, so it has no baseline."
        )
        within = xp.clip(xp.asarray(t, float), 0, self.length)
        origin = (codes * self.length).reshape(-1, *(1,) * within.ndim)
        return nan_unless(valid, curve(origin + within) - curve(origin))


def end_to_end(
    rows: Visits, changes: Changes, extras: Extras, weights: Array
) -> tuple[Visits, Changes, Strata | None]:
    if extras.stratum is None:
        return rows, changes, None
    xp, size = namespace(rows, extras.stratum), len(rows.distinct_times) - 1
    stratum, length = xp.asarray(extras.stratum), rows.distinct_times[-1]
    own = stratum[rows.subject]
    slots = [
        own * size + rows.slot,
        own * size + rows.start_slot,
        (stratum * size + rows.last_slot) * (rows.last > 0),
    ]
    if xp is np:
        kept = np.unique(np.concatenate([[0], *slots]))
        slots = [np.searchsorted(kept, each) for each in slots]
    else:
        check_limit("rows", extras.strata * size, "Use fewer strata.")
        kept = xp.arange(extras.strata * size + 1)
    earlier = xp.maximum(kept - 1, 0) // size
    grid = earlier * length + xp.asarray(rows.distinct_times)[kept - earlier * size]
    moved = moved_visits(grid, slots, rows.subject, rows.count, rows.mask)
    shift = own[changes.visit] * length
    changes = changes._replace(start=changes.start + shift, time=changes.time + shift)
    seen = (weights * (rows.last > 0)) @ (stratum[:, None] == np.arange(extras.strata)) > 0
    return (
        moved,
        changes,
        Strata(columns=extras.strata_columns, length=length, seen=seen),
    )


def small_strata_as_clusters(
    data: Subjects, extras: Extras, clusters: Clusters | None
) -> Clusters | None:
    """The clusters for the variance: the given ones, unless the strata are small.

    A stratum's baseline absorbs about one subject's worth of its residuals, which is half of a
    matched pair's. Summing within the strata restores it. That needs many strata, so the mean size
    that counts as small grows with their number, within `_SMALL_STRATUM`. Under a trace the weights
    are unknown, so every subject counts once towards that size.
    """
    if extras.stratum is None:
        return clusters
    weights, known = data.frequencies * data.observed, is_concrete(data)
    xp, stratum = namespace(data), cluster_codes(extras.stratum)
    strata = Clusters(codes=stratum).count(weights) if known else extras.strata
    most_units = strata * np.clip(strata, *_SMALL_STRATUM)
    if clusters and are_clustered(clusters):
        merged = clusters.lie_within(stratum, weights) & (strata >= _FEWEST_STRATA)
        merged &= clusters.count(weights) <= most_units
        codes = xp.where(merged, stratum, clusters.codes)
        return clusters if known and (codes == clusters.codes).all() else Clusters(codes=codes)
    if strata < _FEWEST_STRATA or (weights.sum() if known else data.n_subjects) > most_units:
        return clusters
    corrected("the regression with small strata", (0, 3))
    # The subjects of a large stratum among small ones stay apart.
    same = stratum[:, None] == np.arange(min(extras.strata, data.n_subjects))
    large = same @ (weights @ same) > 2 * _SMALL_STRATUM[1]
    return Clusters.of(xp.where(large, -1 - np.arange(data.n_subjects), stratum))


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
