"""The opening work of every method: holding the data to its declaration, and laying them out."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np

from pcjax._core.corrections import corrected
from pcjax._core.declarations import FEATURES, Declaration
from pcjax._core.errors import DataError
from pcjax._core.failure import require
from pcjax._core.limits import warn_if_few
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, Flag, PyTree
from pcjax._numerics.clusters import Clusters
from pcjax._numerics.scaling import Scaling
from pcjax.data import EventData, GapData, Groups, PanelData, Subjects, clusters_of, feature_of
from pcjax.formula import (
    ModelColumns,
    check_rank,
    for_outcome,
    formula_extras,
    model_matrix,
    require_free_of_groups,
)
from pcjax.results.base import Result, nan_if_failed

D = TypeVar("D", bound=Subjects)
R = TypeVar("R", bound=Result)
Formula = str | Sequence[str] | None
_SAMPLING_NOTE = "Subjects have sampling weights, so the errors are robust ones."


class Prepared(NamedTuple, Generic[D]):
    """What a method works on. `weights` are 0 for the subjects who were never seen."""

    data: D
    weights: Array
    groups: Groups
    columns: ModelColumns | None
    matrix: Array  # by subject
    by_row: Array | None  # the same by row and then by change, if a covariate changes
    clusters: Clusters | None
    valid: Array  # under a trace, whether all checks were met
    notes: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the matrix's columns."""
        return () if self.columns is None else self.columns.names

    def scaled(self) -> tuple[Scaling, Array]:
        """The matrix, centred and of unit variance."""
        scaling = Scaling.of(self.matrix, self.weights)
        return scaling, scaling(self.matrix, self.data.weights)

    def warn_if_few(self, fewest: int, part: Subjects | None = None) -> None:
        """Of all subjects, or of one group's `part` of the data."""
        data = part or self.data
        if is_concrete(data):
            warn_if_few(data.frequencies @ data.observed, fewest)

    def finish(self, result: R, *valid: Flag, notes: Sequence[str] = ()) -> R:
        """The result with what it must say. Under a trace it is NaN if any check failed."""
        return nan_if_failed(result, self.valid, *valid)._noting((*notes, *self.notes))


def _of_kind(declaration: Declaration, data: object) -> Subjects:
    takes = declaration.takes
    if takes == "anything" or (takes, type(data)) in (("either", PanelData), ("gaps", GapData)):
        Subjects.check(data)
    elif takes == "visits":
        PanelData.check(data)
    elif takes == "gaps" and not isinstance(data, EventData):
        GapData.check(data)
    else:
        return EventData.of(cast(EventData, data))
    return cast(Subjects, data)


def _enforce(declaration: Declaration, data: Subjects) -> tuple[Array, list[str]]:
    """Raise for what it refuses. Returns if that held under a trace, and its notes."""
    valid: Array = np.asarray(True)
    notes, known = [], is_concrete(data)
    for feature, description in FEATURES.items():
        verdict, words = getattr(declaration, feature)
        if not words or not (known or verdict == "refuses"):
            continue
        has = feature_of(data, feature)
        if verdict != "refuses":
            notes += [words] if has.any() else []
            continue

        def message(has: Array = has, what: str = description, remedy: str = words) -> str:
            who = f", as {data.describe(has.argmax())} has" if np.ndim(has) else ""
            return f"{declaration.name} cannot take {what}{who}. {remedy}"

        valid = valid & require(~has, message)
    return valid, notes


def _of_mean_one(data: D) -> D:
    """Sampling weights have no scale. On this one, sums of them are like numbers of subjects."""
    weights = namespace(data).asarray(data.weights)
    return data._replace(weights=weights * (data.frequencies.sum() / weights.sum()))


def _model(
    declaration: Declaration,
    data: PanelData | EventData,
    formula: str | Sequence[str],
    groups: Groups | None,
    extras: bool,
) -> tuple[ModelColumns, Array, Array | None, Array]:
    """The columns, their matrix by subject and by row, and whether it has full rank."""
    xp, may_vary = namespace(data), declaration.changing_covariates.verdict == "uses"
    columns, matrix, by_row = model_matrix(data, formula, may_vary, extras)
    if by_row is not None:
        rows, changes = data.rows, getattr(data, "changes", None)
        counted = xp.asarray(data.weights)[rows.subject] * rows.mask
        counted = counted if changes is None else xp.append(counted, counted[changes.visit])
        return columns, matrix, by_row, check_rank(columns.names, by_row, counted)
    names, both = list(columns.names), matrix
    if groups is not None:
        names += [f"{groups.name}[{label}]" for label in groups.labels[1:]]
        both = xp.hstack([matrix, groups.codes[:, None] == np.arange(1, groups.size)])
    return columns, matrix, None, check_rank(names, both, data.weights * (data.followup > 0))


def prepare(
    declaration: Declaration,
    data: object,
    *,
    by: str | None = None,
    order: Sequence[Label] | None = None,
    reference: Label | None = None,
    formula: Formula = None,
    outcome: Formula = None,
    extras: bool = False,
    cluster: str | None = None,
    few_clusters_hold: bool = False,
    needs_events: bool = True,
) -> Prepared[PyTree]:
    """Check the data against a declaration, and do what nearly every method does first.

    Args:
        declaration: The method's.
        data: As the user gave them.
        by: The column of the groups to compare, with their `order` or their `reference`.
        formula: The covariates. With `by` they adjust the comparison.
        outcome: In its place, a formula of which only the event type on the left is wanted.
        extras: Whether the formula may have offset() and strata().
        cluster: The column of clusters.
        few_clusters_hold: Whether the method is right with few clusters, and so need not warn.
        needs_events: Whether data with no events are refused.
    """
    own: PyTree = _of_kind(declaration, data)
    own = for_outcome(own, formula or outcome or ())
    if feature_of(own, "time_off_risk"):
        corrected("the analysis of episodes", (0, 5))
    if feature_of(own, "window"):
        corrected("the analysis of a window", (0, 5))
    valid, notes = _enforce(declaration, own)
    if declaration.takes == "gaps" and isinstance(own, EventData):
        own = own.to_gaps()
    if own.weight_kind == "sampling":
        own, notes = _of_mean_one(own), [*notes, _SAMPLING_NOTE]

    groups = None
    if by is not None:
        groups = (own if reference is None else own.with_reference(by, reference)).groups(by, order)
        valid = valid & own.require_groups(groups)
    valid = valid & own.valid & (own.require_events() if needs_events else True)

    weights = own.weights * own.observed
    matrix: Array = np.zeros((own.n_subjects, 0))
    columns = by_row = None
    if formula is not None:
        # A level that only the never seen have is then none.
        seen = own if declaration.never_seen.verdict == "uses" else own._replace(weights=weights)
        if groups is not None:
            valid = valid & require_free_of_groups(seen, formula, groups)
        # Beside groups, a formula may hold an offset or strata alone.
        if groups is None or not extras or formula_extras(seen, formula).has_covariates:
            columns, matrix, by_row, of_rank = _model(declaration, seen, formula, groups, extras)
            valid = valid & of_rank

    if cluster is not None and declaration.clusters.verdict == "refuses":
        raise DataError(f"{declaration.name} cannot take clusters. {declaration.clusters.words}")
    return Prepared(
        data=own,
        weights=weights,
        groups=cast(Groups, groups),
        columns=columns,
        matrix=matrix,
        by_row=by_row,
        clusters=clusters_of(own, cluster, warn_if_few=not few_clusters_hold),
        valid=valid,
        notes=tuple(dict.fromkeys(notes)),
    )
