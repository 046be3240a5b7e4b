"""The example data."""

from importlib import resources

import pandas as pd

from pcjax.data import PanelData, read_panel

__all__ = ["bladder"]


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
    return data._replace(_columns={n: data._columns[n] for n in ("treatment", "number", "size")})
