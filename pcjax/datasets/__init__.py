"""The example data."""

from importlib import resources
from typing import TypeVar

import pandas as pd

from pcjax._core.released import shown_names
from pcjax.data import EventData, GapData, PanelData
from pcjax.reading import read_events, read_gaps, read_panel

__all__ = ["bladder", "bladder_events", "bladder_gaps", "epilepsy", "infections"]

D = TypeVar("D", PanelData, EventData, GapData)
_BLADDER = "the bladder tumour trial (Byar 1980)", "months"
_COVARIATES = ("treatment", "number", "size")


def _frame(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as stream:
        return pd.read_csv(stream)


def _named(data: D, source: str, unit: str) -> D:
    assert data.reading is not None
    data.reading.source, data.reading.unit = source, unit
    return data


def bladder() -> PanelData:
    """The Veterans Administration bladder tumour trial (Byar 1980): 116 patients, in months.

    From `bladder1` in R's survival package, without the two patients who had no follow-up.
    It has rows only at the visits that found a recurrence, and at the end of follow-up, so a mean
    fitted to it rises too early; `epilepsy` has every visit. A recurrence with no recorded number
    of tumours counts as 1. Covariates: `treatment`, and the `number` and largest `size` of the
    tumours at entry.

    Returns:
        `PanelData`.

    >>> bladder().n_subjects
    116
    """
    data = read_panel(_frame("bladder"), followup="followup", died="died")
    return _named(data.with_covariates({}, keep=_COVARIATES), *_BLADDER)


def bladder_gaps(*, first_four: bool = False) -> GapData:
    """The times between recurrences in the same trial, with each patient's last gap censored.

    `first_four` gives the version of Wei, Lin and Weissfeld (1989), R's `bladder2`: no
    pyridoxine arm, and follow-up cut at the fourth recurrence, so that it depends on the events.

    Args:
        first_four: Whether to give that version.

    Returns:
        `GapData`.

    >>> bladder_gaps(first_four=True)
    GapData(subjects=85, complete=112, censored=66, columns=['treatment', 'number', 'size'])
    """
    frame = _frame("bladder")
    frame = frame[["id", "time", *_COVARIATES]].assign(event=frame["count"] > 0)
    if first_four:
        frame = frame[(frame["treatment"] != "pyridoxine") & (frame.groupby("id").cumcount() < 4)]
    return _named(read_gaps(frame, time="time"), *_BLADDER)


def bladder_events() -> EventData:
    """The recurrences in the same trial as event times, with the deaths.

    Returns:
        `EventData`.

    >>> bladder_events()
    EventData(subjects=116, events=189, deaths=28, columns=['treatment', 'number', 'size'])
    """
    frame = _frame("bladder")
    rows = frame[["id", "time", "died", *_COVARIATES]].assign(event=frame["count"] > 0)
    return _named(read_events(rows, died="died"), *_BLADDER)


def epilepsy() -> PanelData:
    """Seizures at four visits, in weeks, in a trial of progabide (Thall and Vail 1990).

    From `epil` in R's MASS package. Covariates: `treatment`, `age`, and the `base` count in the
    eight weeks before the trial.

    Returns:
        `PanelData`.

    >>> epilepsy()
    PanelData(subjects=59, visits=236, events=1948, columns=['treatment', 'base', 'age'])
    """
    return _named(
        read_panel(_frame("epilepsy")), "the epilepsy trial (Thall and Vail 1990)", "weeks"
    )


def infections() -> EventData:
    """Serious infections, in days, in a trial of interferon in chronic granulomatous disease.

    Fleming and Harrington (1991), from `cgd` in R's survival package. Covariates: `treatment`, with
    placebo first, `sex` and `age`.

    Returns:
        `EventData`.

    >>> infections().n_subjects
    128
    """
    frame = _frame("cgd").astype({"treatment": pd.CategoricalDtype(["placebo", "interferon"])})
    data = read_events(frame, time="stop", start="start")
    return _named(data, "the interferon trial (Fleming and Harrington 1991)", "days")


__dir__ = shown_names(__name__)
