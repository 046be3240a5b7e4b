"""Counts that describe known data."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from pcjax._core.limits import TIE
from pcjax._core.names import Label
from pcjax._core.types import Array, ArrayLike
from pcjax._numerics.arrays import weighted_quantile


def median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(weighted_quantile(np.asarray(values)[order], np.asarray(weights)[order], 0.5))


def covering(start: Array, stop: Array, weights: Array, times: np.ndarray) -> np.ndarray:
    """The weight of the intervals (start, stop] that hold each time. Time 0 is in (0, stop]."""

    def passed(ends: Array, edges: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        totals = np.append(0, np.cumsum(np.asarray(weights)[order]))
        return totals[np.searchsorted(np.asarray(ends)[order], edges, "right")]

    edges = times * (1 - TIE)
    return np.maximum(passed(start, edges) - passed(stop, edges), 0).round(9)


def whole_where_possible(table: pd.DataFrame, skipped: Collection[str] = ()) -> pd.DataFrame:
    whole = [name for name in table if name not in skipped and (table[name] % 1 == 0).all()]
    return table.astype(dict.fromkeys(whole, int))


def event_tallies(events: Array, died: Array | None) -> dict[str, Array]:
    tallies = {"events": events, "subjects_with_events": events > 0}
    return tallies if died is None else tallies | {"deaths": died}


def summary_table(
    groups: Mapping[Label, Array], by: str | None, tallies: Mapping[str, Array], followup: Array
) -> pd.DataFrame:
    """`groups` holds each group's frequencies, and `tallies` what to add up; both by subject."""
    rows = {
        label: {name: float(counted @ each) for name, each in tallies.items()}
        | {"median_followup": median(followup, counted)}
        for label, counted in groups.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(by or "group")
    return whole_where_possible(table, ["median_followup"])


def at_risk_table(
    groups: Mapping[Label, Array], by: str | None, intervals: Sequence[Array], times: ArrayLike
) -> pd.DataFrame:
    at, (subject, start, stop, mask) = np.atleast_1d(np.asarray(times, float)), intervals
    numbers = {
        label: covering(start, stop, counted[subject] * mask, at)
        for label, counted in groups.items()
    }
    table = pd.DataFrame(numbers, pd.Index(at, name="time")).rename_axis(columns=by)
    return whole_where_possible(table)
