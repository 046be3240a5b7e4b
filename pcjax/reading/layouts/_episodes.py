"""Events that last: a subject is not at risk during an episode, nor for a while after it."""

import numpy as np
import pandas as pd

from pcjax.reading.formats._table import Table


def back_at_risk(table: Table, end: str | None, onsets: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """By sorted row: when the episodes up to it let risk resume. Other rows have no onset."""
    refractory, began = table.options.refractory, ~np.isnan(onsets)
    if not 0 <= refractory < np.inf:
        raise ValueError(f"refractory must be a length of time, not {refractory!r}.")
    if end:
        remedy = "The episode ends before it begins. Correct one of the two."
        table.refuse(end, ends < onsets, remedy)
        later = pd.Series(began[::-1]).groupby(table.subject[::-1]).cumsum().to_numpy()[::-1] > 1
        open_ended = began & np.isnan(ends)
        table.refuse(end, open_ended & later, "A later episode follows, so give this one's end.")
        if fault := table.fault(end, open_ended, "It was taken to last past the end of follow-up."):
            table.ledger.warn(fault)
    until = np.where(began, np.nan_to_num(ends, nan=np.inf) + refractory, -np.inf)
    return pd.Series(until).groupby(table.subject).cummax().to_numpy()
