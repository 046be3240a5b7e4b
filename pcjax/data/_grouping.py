"""Dividing the subjects by a column: into groups to compare, or into clusters."""

from collections.abc import Sequence

import numpy as np

from pcjax._core import limits
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.limits import check_limit
from pcjax._core.names import Label, as_label, find_name
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array
from pcjax._numerics.clusters import Clusters
from pcjax.data._choosing import Roster
from pcjax.data._columns import Column, Groups

_FEW_CLUSTERS = 10


def groups_of(data: Roster, by: str, order: Sequence[Label] | None) -> Groups:
    column = data.column(by)
    labels, codes = column.categories(by, column.values)
    remedy = f"Column {by!r} looks like an id or a measurement. Group by a column of labels."
    check_limit("groups", len(labels), remedy)
    kept = list(range(len(labels)))
    if is_concrete(codes, data.weights):
        kept = np.flatnonzero(np.bincount(codes, data.weights, len(labels))).tolist()
    if order is not None:
        names = [str(labels[index]) for index in kept]
        wanted = [names.index(find_name(str(label), names, "group")) for label in order]
        if sorted(wanted) != list(range(len(kept))):
            raise DataError(f"order must name each group of {by!r} once: {names}.")
        kept = [kept[index] for index in wanted]
    if kept != list(range(len(labels))):
        renumber = np.zeros(len(labels), np.int32)
        renumber[kept] = range(len(kept))
        codes = namespace(codes).asarray(renumber)[codes]
    return Groups(by, tuple(labels[index] for index in kept), codes)


def with_first_level(
    data: Roster, by: str, label: Label | None, order: Sequence[Label] | None
) -> Column:
    """Column `by` as categories, with `label` first and the rest in this `order`."""
    column, present = data.column(by), [str(each) for each in groups_of(data, by, order).labels]
    labels, codes = column.categories(by, column.values)
    first = present[0] if label is None else find_name(as_label(label), present, "group")
    place = {each: index for index, each in enumerate(present if order else ())} | {first: -1}
    ranked = np.argsort([place.get(str(each), len(labels)) for each in labels], kind="stable")
    values = namespace(codes).asarray(np.argsort(ranked), float)[codes]
    return Column(values=values, levels=tuple(labels[i] for i in ranked), text=True)


def require_groups(data: Roster, groups: Groups) -> Array:
    if groups.size < 2:
        raise DataError(
            f"Column {groups.name!r} has only one group, {groups.labels[0]!r}, so there is "
            "nothing to compare. Choose a column with two or more."
        )
    sizes = (np.arange(groups.size)[:, None] == groups.codes) @ (data.frequencies * data.observed)
    return require(
        sizes > 1,
        lambda: (
            f"Group {groups.labels[sizes.argmin()]!r} of {groups.name!r} has only "
            f"{'one subject' if sizes.min() else 'subjects with no visits'}, so its variance "
            "cannot be estimated. Merge it with another group, or leave it out."
        ),
    )


def clusters_of(data: Roster, name: str | None, warn_if_few: bool = True) -> Clusters | None:
    """Those of the column `name`. Without one, only sampling weights need any."""
    if name is None:
        alone = Clusters(codes=np.arange(data.n_subjects), for_sampling_weights=True)
        return alone if data.weight_kind == "sampling" else None
    data.column(name)._require_exact(name)
    clusters = Clusters.of(data.column(name).values)
    if is_concrete(clusters, data.weights, data.observed):
        count = clusters.count(data.weights * data.observed)
        if count < 2:
            raise DataError(
                f"These subjects lie in one cluster of {name!r}, so they give no variance."
            )
        if warn_if_few:
            finding = f"With only {count:g} clusters of {name!r}, errors are rough"
            limits.warn_if_few(count, _FEW_CLUSTERS, finding, unit="clusters")
    return clusters
