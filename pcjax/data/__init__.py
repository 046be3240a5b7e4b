"""The data types."""

from typing import TYPE_CHECKING

from pcjax._core.released import moved_names, shown_names
from pcjax.data._arrays import changing_column as changing_column
from pcjax.data._arrays import flat_by_type as flat_by_type
from pcjax.data._choosing import by_id as by_id
from pcjax.data._choosing import chosen as chosen
from pcjax.data._choosing import times_by_subject as times_by_subject
from pcjax.data._columns import Changes, Column, Groups
from pcjax.data._doubling import doubled as doubled
from pcjax.data._events import EventData, FirstEvents
from pcjax.data._events import last_known as last_known
from pcjax.data._events import time_off_risk_per_event as time_off_risk_per_event
from pcjax.data._events import watched_rows_at_risk as watched_rows_at_risk
from pcjax.data._events import with_details as with_details
from pcjax.data._features import boolean_columns as boolean_columns
from pcjax.data._features import feature_of as feature_of
from pcjax.data._gaps import GapData
from pcjax.data._grouping import clusters_of as clusters_of
from pcjax.data._panel import PanelData
from pcjax.data._panel import padded_panel as padded_panel
from pcjax.data._subjects import Subjects
from pcjax.data._subjects import entry_of as entry_of
from pcjax.data._subjects import life_of as life_of
from pcjax.data._visits import EventIntervals, Visits
from pcjax.data._visits import moved_visits as moved_visits
from pcjax.data._watch import Spells as Spells

if TYPE_CHECKING:
    from pcjax.reading import read_gaps, read_panel

__all__ = [
    "Changes",
    "Column",
    "EventData",
    "EventIntervals",
    "FirstEvents",
    "GapData",
    "Groups",
    "PanelData",
    "Subjects",
    "Visits",
    "read_gaps",
    "read_panel",
]
__getattr__ = moved_names(__name__)

__dir__ = shown_names(__name__)
