"""From a file or a data frame to checked data."""

from pcjax.reading._files import Source
from pcjax.reading._read_events import read_events
from pcjax.reading._read_gaps import read_gaps
from pcjax.reading._read_panel import read_panel
from pcjax.reading._roles import Role

__all__ = ["Role", "Source", "read_events", "read_gaps", "read_panel"]
