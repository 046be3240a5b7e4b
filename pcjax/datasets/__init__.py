"""The example data."""

from importlib import resources

import pandas as pd

from pcjax.data import GapData, PanelData
from pcjax.reading import read_gaps, read_panel

__all__ = ["bladder", "bladder_gaps"]

_COVARIATES = ("treatment", "number", "size")


def _bladder_frame() -> pd.DataFrame:
    with resources.files(__name__).joinpath("bladder.csv").open() as stream:
        return pd.read_csv(stream)


def bladder() -> PanelData:
    """The Veterans Administration bladder tumour trial (Byar 1980): 116 patients, in months.

    From `bladder1` in R's survival package, without the two patients who had no follow-up.
    Rows stand at recurrences and at the end of follow-up; a recurrence with no recorded number
    of tumours counts as 1. Covariates: `treatment`, and the `number` and largest `size` of the
    tumours at entry.

    >>> bladder().n_subjects
    116
    """
    data = read_panel(_bladder_frame(), followup="followup", died="died")
    return data.with_covariates({}, keep=_COVARIATES)


def bladder_gaps(*, first_four: bool = False) -> GapData:
    """The times between recurrences in the same trial, with each patient's last gap censored.

    `first_four` gives the version of Wei, Lin and Weissfeld (1989), R's `bladder2`: no
    pyridoxine arm, and follow-up cut at the fourth recurrence, so that it depends on the events.

    >>> bladder_gaps(first_four=True)
    GapData(subjects=85, complete=112, censored=66, columns=['treatment', 'number', 'size'])
    """
    frame = _bladder_frame()
    frame = frame[["id", "time", *_COVARIATES]].assign(event=frame["count"] > 0)
    if first_four:
        frame = frame[(frame["treatment"] != "pyridoxine") & (frame.groupby("id").cumcount() < 4)]
    return read_gaps(frame, time="time")
