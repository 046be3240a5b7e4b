"""From a file or a data frame to checked data."""

from pcjax.reading._read_gaps import read_gaps
from pcjax.reading._read_panel import read_panel

__all__ = ["read_gaps", "read_panel"]
