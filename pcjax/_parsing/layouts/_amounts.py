"""What a row of exact times amounts to: its events, their cost, and the units it stands for."""

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.names import fold, so_many
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._roles import read_costs, read_counts


def event_costs(table: Table, name: str, events: np.ndarray) -> np.ndarray:
    if table.options.wide is not None:
        raise ValueError("cost= needs a row for each event, so it takes no wide=.")
    costs = read_costs(table, name)
    if fold(name) == fold(table.options.stands_for or ""):
        costs = np.where(events > 0, costs, 0)
    unpriced = (events > 0) & ~np.isfinite(costs)
    table.refuse(name, unpriced, "An event needs its cost. Fill it in, with 0 if it had none.")
    if (credits := (events > 0) & (costs < 0)).any():
        table.ledger.note(
            f"Column {name!r} has {so_many(credits.sum(), 'credits')}. Costs are net of those, "
            "and each of their rows counts as an event."
        )
    if "(wanted)" not in table.columns:
        idle = ~(events > 0) & (np.nan_to_num(costs) != 0)
        table.refuse(name, idle, "This row has no event. Empty its cost, or mark it as one.")
    return np.where(events > 0, costs, 0)


def units_stood_for(table: Table, events: np.ndarray) -> np.ndarray:
    """How many units each subject stands for. The events' own cells may hold anything."""
    options, units = table.options, np.ones(len(table.ids))
    if not options.stands_for:
        return units
    if options.weight_kind == "sampling":
        raise DataError("stands_for= gives frequencies, so it takes no sampling weights.")
    name = table.claim(options.stands_for, "number of units")
    sizes = np.where(events > 0, np.nan, read_costs(table, name))
    wrong = (sizes < 0) | (sizes % 1 > 0) | np.isinf(sizes)
    table.refuse(name, wrong, "A number of units must be whole, and not negative. Correct it.")
    many = sizes > 1
    table.refuse(
        name,
        many & table.any_by_subject(events > 0)[table.subject],
        "The subject has events of its own, so its closing row stands for it alone. Give the "
        "other units a row with another id.",
    )
    table.refuse(
        name,
        many & (np.bincount(table.subject, many) > 1)[table.subject],
        "Another row of this subject stands for many units too. Give each such row its own id.",
    )
    units[table.subject[many]] = sizes[many]
    quiet = ~table.any_by_subject((events > 0) | (sizes >= 1))
    if quiet.any():
        table.ledger.warn(
            f"{quiet.sum():,} subjects with no events, such as {table.ids[quiet.argmax()]!r}, have "
            f"0 or nothing in column {name!r}. Each was taken as one unit."
        )
    return units


def _new_since_last(table: Table, name: str, totals: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """From running numbers, each row's own events. A row may leave its number out."""
    rows = np.flatnonzero(~np.isnan(totals))
    rows = rows[np.lexsort((totals[rows], stops[rows], table.subject[rows]))]
    new = totals.copy()
    new[rows] -= before(totals[rows], np.diff(table.subject[rows], prepend=-1) != 0)
    table.refuse(name, new < 0, "The running number falls below an earlier one. Correct it.")
    if fault := table.fault(name, new > 1, "It skips a number, so several events were put here."):
        table.ledger.warn(fault)
    return new


def event_counts(
    table: Table, name: str, events: np.ndarray, stops: np.ndarray, flagged: bool
) -> np.ndarray:
    counts = read_counts(table, name)
    if table.options.cumulative:
        counts = _new_since_last(table, name, counts, stops)
    table.refuse(name, (events > 0) & np.isnan(counts), "Say how many events this row has.")
    disagrees = flagged & ((events > 0) != (counts > 0)) & ~np.isnan(counts)
    table.refuse(name, disagrees & (events > 0), "The row is marked as an event. Correct one.")
    return np.where(events > 0, np.nan_to_num(counts), events)
