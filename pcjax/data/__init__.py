"""The data types."""

import importlib
from typing import TYPE_CHECKING

from pcjax.data._columns import Changes, Column, Groups
from pcjax.data._events import EventData
from pcjax.data._gaps import GapData
from pcjax.data._likelihood_rows import EventIntervals
from pcjax.data._panel import PanelData
from pcjax.data._subjects import Subjects
from pcjax.data._visits import Visits

if TYPE_CHECKING:
    from pcjax.reading import read_gaps, read_panel

__all__ = [
    "Changes",
    "Column",
    "EventData",
    "EventIntervals",
    "GapData",
    "Groups",
    "PanelData",
    "Subjects",
    "Visits",
    "read_gaps",
    "read_panel",
]


def __getattr__(name: str) -> object:
    """The readers are a layer above, and are handed on from here too."""
    if name not in ("read_gaps", "read_panel"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("pcjax.reading"), name)
