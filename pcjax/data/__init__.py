"""The data types, and the only code that parses or checks a user's table."""

from pcjax.data._gaps import GapData
from pcjax.data._panel import PanelData
from pcjax.data._read_gaps import read_gaps
from pcjax.data._read_panel import read_panel
from pcjax.data._visits import Visits

__all__ = ["GapData", "PanelData", "Visits", "read_gaps", "read_panel"]
