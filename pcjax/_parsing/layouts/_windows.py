"""Rows that open and close windows of observation, as in a reliability log."""

import numpy as np

from pcjax._core.errors import DataError
from pcjax._core.limits import TIE
from pcjax._parsing.formats._options import Role
from pcjax._parsing.formats._table import Table, before
from pcjax._parsing.layouts._behaviour import Histories
from pcjax._parsing.layouts._roles import column_of, matching, values_of


def window_changes(table: Table, event: Role | None, events: np.ndarray) -> np.ndarray:
    """By row: 1 if it opens a window, -1 if it closes one, and 0 for an event."""
    opens = table.options.opens
    if event is None or isinstance(event, str) or opens is None or table.options.start:
        raise DataError(
            "opens= names a value of the events' column, and takes no start=. Say which value is "
            "an event too, as in event=(COLUMN, VALUE)."
        )
    name = table.find(column_of(event))
    opening = matching(table, name, values_of(opens), "opens")
    table.refuse(name, opening & (events > 0), "It is named by both event= and opens=. Choose one.")
    return 1 * opening - (~opening & (events == 0))


def window_starts(
    table: Table, name: str, stops: np.ndarray, events: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each sorted row's time at risk starts, and by subject whether it ends with one open.

    Rows at one time act together, so their order in the file does not matter. A row outside the
    windows starts where it stops.
    """
    previous = before(stops, table.opens)
    fresh = table.opens | (stops - previous > TIE * stops)
    moment, depth = np.cumsum(fresh) - 1, Histories(table.subject, stops).running(changes)
    after = depth[np.append(fresh[1:], True)][moment]
    watched = before(after, table.opens)[fresh][moment] > 0

    table.refuse(
        name,
        (changes > 0) & (after > 1),
        "It opens a window while another is open. Add a row that closes the earlier one.",
    )
    remedy = "Add a row that opens one, or leave out such rows with where=."
    table.refuse(name, (changes < 0) & (after < 0), f"No window is open for it to close. {remedy}")
    table.refuse(name, (events > 0) & ~watched, f"No window is open before that event. {remedy}")
    still_open = after[table.closes] > 0
    if not table.options.followup:
        table.refuse(
            name,
            (changes > 0)
            & (still_open[table.subject] & (stops == stops[table.closes][table.subject])),
            "That window never closes. Add its closing row, or name its end with followup=.",
        )
    return np.where(watched, previous, stops), still_open
