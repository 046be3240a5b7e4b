"""The readers' options, in one place so that the parts of a reader can share them."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import IO, TypeAlias

import pandas as pd

from pcjax._core.files import FilePath
from pcjax._core.names import Label

Source: TypeAlias = FilePath | pd.DataFrame | dict[str, object] | IO[str] | IO[bytes]
Role: TypeAlias = str | tuple[str, Label | Sequence[Label]]
Wide: TypeAlias = str | Sequence[str] | Mapping[str, float]
Where: TypeAlias = str | Mapping[str, Label | Sequence[Label] | None]


@dataclasses.dataclass(frozen=True)
class Options:
    """The readers' docstrings say what each means."""

    source: Source
    id: str | Sequence[str] | None = "id"
    time: str | None = None
    start: str | None = None
    followup: str | float | None = None
    count: Role | Sequence[str] = "count"
    cumulative: bool = False
    missing: str = "error"
    event_type: str | None = None
    left: str | None = None
    right: str | None = None
    tested: str | None = None
    event: Role | None = "event"
    gap: str = "gap"
    died: Role | None = None
    wide: Wide | None = None
    subjects: Source | None = None
    where: Where | None = None
    weights: str | None = None
    weight_kind: str | None = None
    drop_missing: str | Sequence[str] = ()
    baseline: str | datetime.date | None = None
    time_unit: str = "days"
    dayfirst: bool | None = None
    dates: str | None = None
    labels: str = "check"
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    subject_sheet: str | None = None
    header: int | None = None
    ragged: bool = False
    subject_id: str | Sequence[str] | None = None
    death_time: str | None = None
    inclusive: bool = False
    diary: float = 0
    exposure: str | None = None
    end: str | None = None
    refractory: float = 0
    at_zero: str = "error"
    cost: str | None = None
    one_system: bool = False
    opens: Label | Sequence[Label] | None = None
    stands_for: str | None = None
    log_exposure: str | None = None
    covariates: str | Sequence[str] = ()
    length: str | None = None
    ends_at_last_row: bool = False  # what followup="last" becomes, once the table is open
    starts_at_first_row: bool = False  # and baseline="first"

    @property
    def followup_column(self) -> str | None:
        """Once the table is open, where one end for all has become a column."""
        return None if self.followup is None else str(self.followup)
