"""Current status given as an interval, or as numbers tested and positive."""

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold
from pcjax._parsing.formats._table import Table
from pcjax._parsing.layouts._roles import read_counts
from pcjax._parsing.values._cells import cells_of


def _bound(table: Table, name: str, absent: float) -> np.ndarray:
    open_ = table.columns[name].holds(
        lambda c: fold(c).lstrip("+-") in ("inf", "infinity", "\u221e")
    )
    numbers, other = table.loose_numbers(name)
    table.refuse(name, other & ~open_, "That is not a number. Correct the cell, or leave it empty.")
    return np.where(np.isfinite(numbers), numbers, absent)


def from_interval(table: Table, left: str, right: str) -> None:
    """(0, t] is an onset by t, and (t, infinity) is none. Leaves the columns (time) and (count)."""
    left, right = table.claim(left, "left end"), table.claim(right, "right end")
    low, high = _bound(table, left, 0.0), _bound(table, right, np.inf)
    table.refuse(left, (low < 0) | (low > high), "It must lie between 0 and the right end.")
    table.refuse(
        left,
        (low > 0) & (high < np.inf),
        "Both ends are finite, so these data are interval-censored (case II), which pcjax does not "
        "analyse: it takes one examination a subject. Use Turnbull's estimator, as in lifelines' "
        "fit_interval_censoring or R's icenReg.",
    )
    table.refuse(left, (low == 0) & (high == np.inf), "The interval says nothing. Delete the row.")
    table.columns["(time)"] = cells_of(np.where(high < np.inf, high, low))
    table.columns["(count)"] = cells_of(1.0 * (high < np.inf))


def from_groups(table: Table, tested: str, positive: str) -> np.ndarray:
    """Two subjects for each row, whose weights are returned. Leaves the column (count)."""
    tested, positive = (
        table.claim(tested, "number tested"),
        table.claim(positive, "number positive"),
    )
    everyone, found = read_counts(table, tested), read_counts(table, positive)
    for name, values in ((tested, everyone), (positive, found)):
        table.refuse(name, np.isnan(values), "Every row needs this number. Fill it in.")
    table.refuse(
        positive, found > everyone, "That is more than were tested. Correct one of the two."
    )
    table.set_aside(everyone == 0, "nobody was tested")
    weights = np.column_stack([everyone - found, found]).ravel()
    kept = np.flatnonzero(weights > 0)
    if not len(kept):
        raise DataError(f"Column {tested!r} says that nobody was tested. Check tested=.")
    table.take(kept // 2)
    endings = np.array(["/negative", "/positive"], object)[kept % 2]
    names = np.array(list(map(str, table.labels[table.place])), object)
    table.subject, table.ids = np.arange(len(kept)), names + endings
    table.columns["(count)"] = cells_of(1.0 * (kept % 2))
    return weights[kept]
