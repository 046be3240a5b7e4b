"""Which subjects have each of the features that methods declare."""

import numpy as np

from pcjax._core.tree import is_concrete
from pcjax._core.types import Array
from pcjax.data._events import EventData, is_composite
from pcjax.data._panel import PanelData
from pcjax.data._subjects import Subjects, entry_of
from pcjax.data._visits import Visits

_NONE: Array = np.asarray(False)


def _watched(data: Subjects) -> tuple[Visits, ...]:
    if isinstance(data, EventData):
        return ((data._watch or data).rows,)
    return data.visits_by_type if isinstance(data, PanelData) else ()


def _unwatched(rows: Visits, at_entry: bool) -> Array:
    """The subjects with unwatched time before their first row, or before a later one."""
    if rows.whole or not is_concrete(rows):  # traced rows only say that someone has one of the two
        return np.asarray(not rows.whole)
    subject, start, time = (np.asarray(x)[rows.mask] for x in (rows.subject, rows.start, rows.time))
    first = np.diff(subject, prepend=-1) != 0
    apart = (start > np.where(first, 0, np.roll(time, 1))) & (first == at_entry)
    return np.bincount(subject, apart, rows.n_subjects) > 0


def _tied(rows: Visits) -> Array:
    if is_concrete(rows):
        return np.bincount(rows.subject, rows.count > 1, rows.n_subjects) > 0
    return rows.per_subject(1.0 * (rows.count > 1)) > 0


def feature_of(data: Subjects, feature: str) -> Array:
    """Whether the data have it: by subject where it is a subject's, or else one flag for all.

    Clusters and changing covariates count only once a call names them, so the data have neither.
    """
    sampled = data.weight_kind == "sampling"
    match feature:
        case "frequency_weights":
            return _NONE if sampled else (data.weights > 0) & (data.weights != 1)
        case "sampling_weights":
            return np.asarray(sampled)
        case "late_entry" | "holes":
            late = sum((_unwatched(r, feature == "late_entry") for r in _watched(data)), _NONE)
            # In a window, a subject may be followed and yet have no visit.
            in_window = feature == "late_entry" and data._life is not None
            return (late > 0) | (entry_of(data) > 0) if in_window else late
        case "time_off_risk":
            return np.asarray(isinstance(data, EventData) and data._watch is not None)
        case "deaths":
            died = getattr(data, "died", None)
            return _NONE if died is None else data.weights * died > 0
        case "event_types":
            return np.asarray(len(getattr(data, "event_types", ())) > 1)
        case "costs":
            return np.asarray(getattr(data, "cost", None) is not None)
        case "tied_events":
            return (data.weights > 0) & sum(map(_tied, _watched(data)), _NONE)
        case "totals_only":
            return np.asarray(isinstance(data, PanelData) and data.totals_only)
        case "never_seen":
            return (data.weights > 0) & ~data.observed
        case "window":
            return np.asarray(data._life is not None)
        case "composite":
            return np.asarray(is_composite(data))
        case "clusters" | "changing_covariates":
            return _NONE
    raise KeyError(feature)


def boolean_columns(data: Subjects) -> list[str]:
    """Those that were given as True and False."""
    return [name for name, column in data._columns.items() if column.boolean]
