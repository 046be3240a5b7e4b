"""Counts that describe known data."""

from collections.abc import Collection
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from pcjax._core.limits import TIE
from pcjax._core.names import Label
from pcjax._core.types import Array, ArrayLike, PyTree
from pcjax._numerics.arrays import weighted_quantile

if TYPE_CHECKING:
    from pcjax.data._subjects import Subjects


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


def _parts(data: "Subjects", by: str | None) -> dict[Label, "Subjects"]:
    if by is None:
        return {"all": data}
    groups = data.groups(by)
    return dict(zip(groups.labels, data.split(groups)))


def summary_table(data: "Subjects", by: str | None) -> pd.DataFrame:
    tallies, rows = {"subjects": np.ones(data.n_subjects)} | data._tallies(), {}
    for label, part in _parts(data, by).items():
        rows[label] = {name: float(part.frequencies @ each) for name, each in tallies.items()}
        rows[label]["median_followup"] = median(cast(PyTree, data).followup, part.frequencies)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(by or "group")
    return whole_where_possible(table, ["median_followup"])


def at_risk_table(data: "Subjects", times: ArrayLike, by: str | None) -> pd.DataFrame:
    at = np.atleast_1d(np.asarray(times, float))
    subject, start, stop, mask = data._intervals()
    numbers = {
        label: covering(start, stop, part.frequencies[subject] * mask, at)
        for label, part in _parts(data, by).items()
    }
    table = pd.DataFrame(numbers, pd.Index(at, name="time")).rename_axis(columns=by)
    return whole_where_possible(table)
