"""A trial as one total and one time at risk for each subject."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.names import Label
from pcjax._core.tree import Tree, is_concrete, static
from pcjax._core.types import Array, PyTree
from pcjax._numerics.arrays import pad
from pcjax._numerics.clusters import Clusters, padded_clusters
from pcjax._numerics.padding import SHARED_SUBJECTS, bucket
from pcjax._numerics.scaling import Scaling
from pcjax._preparing import Prepared, prepare
from pcjax.data import EventData, GapData, Groups, PanelData

Counts: TypeAlias = PanelData | EventData | GapData
Formula: TypeAlias = str | Sequence[str] | None


RATE_TABLE = declare.Declaration(
    name="event_rates",
    takes="either",
    frequency_weights=declare.USES,
    sampling_weights=declare.USES,
    late_entry=declare.USES,
    holes=declare.USES,
    time_off_risk=declare.PER_TIME_AT_RISK,
    deaths=declare.AMONG_THE_LIVING,
    clusters=declare.USES,
    event_types=declare.TYPES_ADDED,
    changing_covariates=declare.FIXED_COVARIATES,
    costs=declare.COUNTS_NOT_COSTS,
    tied_events=declare.USES,
    totals_only=declare.USES,
    never_seen=declare.ADD_NOTHING,
    window=declare.USES,
    composite=declare.WITH_DEATHS,
)


class Totals(Tree):
    """Each subject is in one of `n_cells`, such as its arm. Covariates are centred and scaled."""

    events: Array
    exposure: Array
    weights: Array
    cell: Array
    covariates: Array
    cluster: Clusters | None
    n_cells: int = static()
    sampled: bool = static()

    def indicators(self) -> Array:
        return 1.0 * (self.cell[:, None] == np.arange(self.n_cells))

    def by_cell(self, values: Array | float) -> Array:
        return (self.weights * values) @ self.indicators()

    def counted(self, values: Array | float) -> Array:
        """The same for numbers of subjects, which sampling weights do not raise."""
        weights = 1.0 * (self.weights > 0) if self.sampled else self.weights
        return (weights * values) @ self.indicators()

    def padded(self, values: Array) -> Array:
        return pad(values, len(self.weights))


class Trial(NamedTuple):
    ready: Prepared[PanelData | EventData]
    totals: Totals
    scaling: Scaling

    @property
    def data(self) -> PanelData | EventData:
        return self.ready.data

    @property
    def groups(self) -> Groups:
        return self.ready.groups

    @property
    def ratio_names(self) -> tuple[str, ...]:
        return tuple(f"log_ratio[{label}]" for label in self.groups.labels[1:])


def as_trial(
    declaration: declare.Declaration,
    data: Counts,
    by: str | None,
    adjust: Formula,
    reference: Label | None,
    cluster: str | None = None,
    **options: bool,
) -> Trial:
    """With no `by`, all subjects are one group. The `options` are those of `prepare`."""
    given: dict[str, PyTree] = {"reference": reference, "cluster": cluster, **options}
    ready = prepare(declaration, data, by=by, formula=adjust or None, **given)
    if by is None:
        everyone = Groups("group", ("all",), np.zeros(ready.data.n_subjects, np.int32))
        ready = ready._replace(groups=everyone)
    own, (scaling, covariates) = ready.data, ready.scaled()
    size = bucket(own.n_subjects, SHARED_SUBJECTS) if is_concrete(own) else own.n_subjects
    totals = Totals(
        events=pad(own.events_by_subject(), size),
        exposure=pad(own.rows.time_at_risk(), size),
        weights=pad(ready.weights, size),
        cell=pad(ready.groups.codes, size),
        covariates=pad(covariates, size),
        cluster=padded_clusters(ready.clusters, size),
        n_cells=ready.groups.size,
        sampled=own.weight_kind == "sampling",
    )
    return Trial(ready, totals, scaling)
