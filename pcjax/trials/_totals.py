"""A trial as one total and one time at risk for each subject."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pcjax._core.names import Label
from pcjax._core.tree import Tree, is_concrete, namespace, static
from pcjax._core.types import Array
from pcjax._numerics.arrays import bucket, divide, pad
from pcjax.data import EventData, GapData, Groups, PanelData
from pcjax.formula import (
    ModelColumns,
    check_rank,
    for_outcome,
    model_matrix,
    require_free_of_groups,
)

Counts: TypeAlias = PanelData | EventData | GapData
Formula: TypeAlias = str | Sequence[str] | None


class Totals(Tree):
    """Each subject is in one of `n_cells`, such as its arm. Covariates are centred and scaled."""

    events: Array
    exposure: Array
    weights: Array
    cell: Array
    covariates: Array
    cluster: Array | None
    n_cells: int = static()

    def indicators(self) -> Array:
        return 1.0 * (self.cell[:, None] == np.arange(self.n_cells))

    def by_cell(self, values: Array | float) -> Array:
        return (self.weights * values) @ self.indicators()

    def padded(self, values: Array) -> Array:
        return pad(values, len(self.weights))


class Trial(NamedTuple):
    """`centre` and `spread` are what the `columns` of the covariates were scaled by."""

    data: PanelData | EventData
    groups: Groups
    totals: Totals
    columns: ModelColumns | None
    centre: Array
    spread: Array
    valid: Array

    @property
    def ratio_names(self) -> tuple[str, ...]:
        return tuple(f"log_ratio[{label}]" for label in self.groups.labels[1:])


def as_trial(
    data: Counts, by: str, adjust: Formula, reference: Label | None, cluster: str | None = None
) -> Trial:
    data = for_outcome(data if isinstance(data, PanelData) else EventData.of(data), adjust or ())
    groups = (data if reference is None else data.with_reference(by, reference)).groups(by)
    valid = data.require_groups(groups) & data.require_events() & data.valid
    valid &= require_free_of_groups(data, adjust or (), groups)
    xp, rows, weights = namespace(data), data.rows, data.weights * data.observed
    columns, matrix = None, np.zeros((data.n_subjects, 0))
    if adjust:
        columns, matrix, _ = model_matrix(data, adjust)  # type: ignore[assignment]
        arms = 1.0 * (groups.codes[:, None] == np.arange(1, groups.size))
        names = [*columns.names, *(f"{by}[{label}]" for label in groups.labels[1:])]
        valid &= check_rank(names, xp.hstack([matrix, arms]), weights)
    centre = weights @ matrix / weights.sum()
    spread = xp.sqrt(weights @ (matrix - centre) ** 2 / weights.sum())
    size = bucket(data.n_subjects) if is_concrete(data) else data.n_subjects
    clusters = data.clusters(cluster)
    totals = Totals(
        events=pad(data.events_by_subject(), size),
        exposure=pad(rows.time_at_risk(), size),
        weights=pad(weights, size),
        cell=pad(groups.codes, size),
        covariates=pad(divide(matrix - centre, spread) * (data.weights[:, None] > 0), size),
        cluster=None if clusters is None else pad(clusters, size),
        n_cells=groups.size,
    )
    return Trial(data, groups, totals, columns, centre, spread, valid)
