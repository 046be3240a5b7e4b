"""Checking the data of a mean ratio, and laying them out for the kernels."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np

from pcjax._core import declarations as declare
from pcjax._core.errors import warn
from pcjax._core.failure import require
from pcjax._core.limits import LIMITS, check_count, check_limit
from pcjax._core.names import Label
from pcjax._core.tree import is_concrete, namespace
from pcjax._core.types import Array, Seed
from pcjax._numerics.arrays import as_key, pad
from pcjax._numerics.clusters import Clusters, padded_clusters
from pcjax._numerics.padding import SHARED_ROWS, SHARED_SUBJECTS, bucket, is_coarse
from pcjax._numerics.scaling import Scaling
from pcjax._preparing import Prepared, prepare
from pcjax.comparison import deaths_differ, model_for_deaths
from pcjax.data import EventData, GapData, Groups, PanelData, Subjects, clusters_of
from pcjax.formula import Extras, check_rank, formula_extras
from pcjax.ratio._kernels import Inputs
from pcjax.ratio._pieces import MOST_PIECES, number_of_pieces
from pcjax.ratio._score_test import MOST_SHUFFLED, Units
from pcjax.ratio._working_model import Trial

Counts: TypeAlias = PanelData | EventData | GapData
_FEW_PIECES = 16  # the room that a small file is given, which makes its program quicker


def _covariates(ready: Prepared, extras: Extras) -> tuple[Array, Array]:
    """The standardised strata and covariates, and whether they leave the groups their own."""
    matrix, weights, groups, valid = ready.matrix, ready.weights, ready.groups, ready.valid
    if extras.stratum is not None:
        xp, present = namespace(ready.data, groups.codes), np.arange(extras.strata)
        if is_concrete(extras.stratum, weights):
            present = np.unique(extras.stratum[weights > 0])
        check_limit("model columns", len(present), "Merge small strata.")
        matrix = xp.hstack([1.0 * (extras.stratum[:, None] == present[1:]), matrix])
        names = [*(f"stratum {code}" for code in present[1:]), *ready.names]
        names += [f"{groups.name}[{label}]" for label in groups.labels[1:]]
        arms = groups.codes[:, None] == np.arange(1, groups.size)
        valid = valid & check_rank(names, xp.hstack([matrix, arms]), weights)
    return Scaling.of(matrix, weights)(matrix, weights), valid


def _are_totals(data: PanelData | EventData, groups: Groups) -> bool:
    """Whether there is one count a subject, at times that cannot tell a trend from an effect."""
    if not isinstance(data, PanelData) or data.totals_only:
        return isinstance(data, PanelData)
    if not (is_concrete(data) and data.most_visits == 1 and data.visits.whole):
        return False
    times = [data.visits.last[part.weights > 0] for part in data.split(groups)]
    return max(map(np.min, times)) > min(map(np.max, times))


def _are_matched_sets(data: Subjects, groups: Groups, strata: Sequence[str]) -> bool:
    """Whether the strata are too many to fit, but so balanced that they can serve as clusters."""
    if len(strata) != 1 or not is_concrete(data):
        return False
    stratum = np.unique(data.column(strata[0]).values, return_inverse=True)[1]
    sizes = np.array([np.bincount(stratum, part.weights) for part in data.split(groups)])
    shares = sizes[:, sizes.any(0)] / sizes.sum(0)[sizes.any(0)]
    return sizes.shape[1] > LIMITS["model columns"] and np.allclose(shares, shares[:, :1])


def laid_out(
    declaration: declare.Declaration,
    data: Counts,
    by: str,
    adjust: str | Sequence[str] | None,
    strata: str | Sequence[str] | None,
    cluster: str | None,
    reference: Label | None,
    permutations: int | None,
    seed: Seed,
) -> tuple[Prepared, Inputs, Array | None]:
    """Also returns the names of what is shuffled."""
    ready = prepare(
        declaration,
        data,
        by=by,
        reference=reference,
        formula=adjust or None,
        extras=True,
        cluster=cluster,
        few_clusters_hold=True,
    )
    data, weights = cast(PanelData | EventData, ready.data), ready.weights
    data, groups, notes = data._replace(weights=weights), ready.groups, ready.notes
    if permutations is not None:
        check_count("permutations", permutations, "draws", least=0)
    if data.weight_kind == "sampling":
        message = "Shuffles do not hold under sampling weights. Leave out permutations=."
        require(not permutations, message)
        permutations = 0
    listed, clusters = [strata] if isinstance(strata, str) else strata or (), ready.clusters
    if cluster is None and _are_matched_sets(data, groups, listed):
        cluster, listed = listed[0], ()
        clusters = clusters_of(data, cluster, warn_if_few=False)
        notes += ("The strata are small, so they were taken as clusters.",)
    extras, rows = formula_extras(data, adjust or (), listed), data.rows.padded
    covariates, valid = _covariates(ready, extras)
    most_pieces, shuffled, counted = MOST_PIECES, rows.n_subjects, np.arange(len(rows.time))
    if is_concrete(data):
        if deaths_differ(data, groups):
            warn(
                "The groups differ in their deaths. This compares their rates among the living, "
                "and can reject far too often if those with most events die first. Use "
                f"{model_for_deaths(data)}, which models the deaths too."
            )
        counted = np.flatnonzero(rows.count)
        # Coarser than a bucket, so that few programs serve many files.
        size = min(bucket(max(1 << len(counted).bit_length(), 512), SHARED_ROWS), len(rows.time))
        counted = np.asarray(pad(counted, size, len(rows.time)))
        if (
            number_of_pieces(weights @ data.events_by_subject()) <= _FEW_PIECES
            and not is_coarse.get()
        ):
            most_pieces = _FEW_PIECES
        shuffled = int(weights.sum() if clusters is None else clusters.count(weights))
        shuffled *= shuffled <= MOST_SHUFFLED
    if declaration.totals_only.verdict != "refuses" and _are_totals(data, groups):
        most_pieces, notes = 1, (*notes, declare.CONSTANT_RATE.words)
    if clusters is not None:
        valid = valid & _require_clusters(groups, weights, clusters)
    trial = Trial(
        rows=rows,
        with_events=counted,
        weights=rows.pad(weights),
        covariates=rows.pad(covariates),
        offset=rows.pad(np.zeros(data.n_subjects) if extras.offset is None else extras.offset),
        exact=isinstance(data, EventData),
        most_pieces=min(most_pieces, len(rows.distinct_times) - 1),
    )
    units = Units(
        cluster=padded_clusters(clusters, rows.n_subjects),
        stratum=rows.pad(
            np.zeros(data.n_subjects, int) if extras.stratum is None else extras.stratum
        ),
        key=as_key(seed),
        strata=extras.strata,
        capacity=min(bucket(shuffled, SHARED_SUBJECTS), MOST_SHUFFLED)
        if shuffled and permutations != 0
        else 0,
        permutations=permutations,
    )
    names = data.ids if cluster is None else _cluster_names(data, cluster)
    inputs = Inputs(
        trial=trial,
        units=units,
        codes=rows.pad(groups.codes),
        null=np.zeros(()),
        n_groups=groups.size,
    )
    return ready._replace(valid=valid, notes=notes), inputs, names


def _cluster_names(data: Subjects, name: str) -> Array | None:
    if not is_concrete(data):
        return None
    return np.asarray(data[name])[np.unique(data.column(name).values, return_index=True)[1]]


def _require_clusters(groups: Groups, weights: Array, clusters: Clusters) -> Array:
    each = [clusters.count(weights * (groups.codes == g)) for g in range(groups.size)]
    counts = namespace(each).asarray(each)
    return require(
        counts > 1,
        lambda: (
            f"Group {groups.labels[counts.argmin()]!r} lies in one cluster, so its effect cannot "
            "be told from that cluster's. Merge it with another group, or leave it out."
        ),
    )
