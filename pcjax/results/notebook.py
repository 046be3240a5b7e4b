"""Tables as a notebook shows them, with users' text kept as text."""

from collections.abc import Mapping
from html import escape

import pandas as pd

from pcjax._core.terminal import printable

_MOST_ROWS = 60


def html_tables(tables: Mapping[str, pd.DataFrame]) -> str:
    """Each table under its heading. The classes stop a dollar sign from starting a formula."""
    parts = []
    for heading, table in tables.items():
        cells = table.to_html(
            float_format="{:.4g}".format, na_rep="", border=0, max_rows=_MOST_ROWS
        )
        parts.append(f"<p><strong>{escape(heading)}</strong></p>{'' if table.empty else cells}")
    return printable(f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>')
