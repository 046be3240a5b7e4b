"""Pieces of a page, with users' text escaped."""

import base64
from collections.abc import Callable
from html import escape

import numpy as np
import pandas as pd

from pcjax._core.errors import DataError
from pcjax.present._export import flat


def _number(value: object) -> str:
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return "" if value is None else str(value)


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def html_table(table: pd.DataFrame) -> str:
    table = flat(table).rename(columns={"pvalue": "p-value", "adjusted_pvalue": "Holm p-value"})
    head = "".join(f"<th>{escape(str(name).replace('_', ' '))}</th>" for name in table.columns)
    rows = (
        "".join(f"<td>{escape(_number(cell))}</td>" for cell in row)
        for row in table.itertuples(index=False)
    )
    return (
        f'<div class="table"><table><tr>{head}</tr><tr>{"</tr><tr>".join(rows)}</tr></table></div>'
    )


def figure(draw: Callable, description: str, height: float = 4.4) -> str:
    from pcjax.present._plots import render

    image = base64.b64encode(render(draw, "png", (8.5, height))).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{image}">'


def optional(section: Callable[[], str]) -> str:
    try:
        return section()
    except DataError as error:
        return paragraph(f"Not available. {error}", "warning")
