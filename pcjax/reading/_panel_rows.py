"""What the rows of a panel table cover, and whether they are visits at all."""

from typing import NamedTuple

import numpy as np

from pcjax._core.arrays import lagged
from pcjax._core.errors import DataWarning, warn
from pcjax._core.names import fold
from pcjax.data import Changes, Visits


class Spans(NamedTuple):
    starts: np.ndarray  # by row: where the interval that a visit's count covers began
    between: np.ndarray  # by row: whether it is no visit, but lies in such an interval
    changes: Changes | None


def visit_spans(
    times: np.ndarray, starts: np.ndarray | None, opens: np.ndarray, visited: np.ndarray
) -> Spans:
    """A count covers its own row, and the rows without one that run up to it."""
    previous, index = np.where(opens, 0, lagged(times)), np.arange(len(times))
    starts = previous if starts is None else starts
    fresh = opens | lagged(visited) | (starts != previous) | (previous == 0)
    span = np.cumsum(fresh) - 1
    closing = index[np.append(fresh[1:], True)][span]
    between = ~visited & visited[closing] & (times > 0)
    changes = Changes(
        start=starts[between],
        time=times[between],
        visit=(np.cumsum(visited, dtype=np.int32) - 1)[closing[between]],
    )
    return Spans(starts[fresh][span], between, changes if between.any() else None)


def warn_if_event_times(name: str, visits: Visits, has_start: bool) -> None:
    inner = visits.time[visits.time < visits.last[visits.subject]]
    flagged = has_start and fold(name) in ("event", "status") and visits.count.max() == 1
    if visits.end_at_events() or flagged and 2 * len(np.unique(inner)) > len(inner):
        warn(
            f"The rows look like exact event times: column {name!r} marks one event at the end of "
            "each. Read as visits, the events move earlier, and curves and tests are wrong. Use "
            f"read_events, with event={name!r} in place of count=.",
            DataWarning,
        )
