"""The report's pictures, drawn from its tables. They are narrow, so that a phone can show them."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pcjax._core.types import Axes, PyTree
from pcjax.present import _blocks as blocks
from pcjax.present._blocks import Picture
from pcjax.present._drawing import GREY, draw_ratio, labelled_axes, legend, literal, ratio_axis
from pcjax.present._subject_plot import subjects
from pcjax.present._words import count, ratio, shortened, with_interval

_WIDTH, _DPI = 5.4, 200
_NO_STAMPS = {"svg": {"Date": None, "Creator": None}, "png": {"Software": None}}
_MOST_ROWS = 16  # which fill a printed page
# Okabe and Ito's colours, with dashes so that the groups differ on paper too.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_STYLE: PyTree = {
    "svg.fonttype": "none",  # the browser then sets the text, in any script
    "svg.hashsalt": "pcjax",
    "font.size": 10.5,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=_COLOURS),
}


def _picture(height: float, draw: Callable[[Figure], object]) -> Picture:
    def rendered(format: str) -> bytes:
        content = io.BytesIO()
        with matplotlib.rc_context(), warnings.catch_warnings():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(_STYLE)
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure(figsize=(_WIDTH, height), layout="constrained")
            draw(figure)
            figure.savefig(content, format=format, dpi=_DPI, metadata=_NO_STAMPS[format])
        return content.getvalue()

    return rendered


class Lines(NamedTuple):
    """A `curve_table`, with the numbers at risk on its grid and the groups' `names`."""

    table: pd.DataFrame
    at_risk: pd.DataFrame
    ticks: Sequence[float]
    names: Sequence[str]
    xlabel: str
    shape: str  # "steps", "smooth" or "points"

    @property
    def brief_names(self) -> list[str]:
        return list(map(shortened, self.names))

    def part(self, index: int) -> pd.DataFrame:
        """A group's rows, as far as any of it was still observed."""
        observed = self.at_risk.iloc[:, index]
        rows = self.table.loc[observed.name]
        return rows[rows.index <= observed.index[observed > 0].max()]


def _line(ax: Axes, lines: Lines, index: int, columns: Sequence[str]) -> object:
    rows, steps = lines.part(index), lines.shape == "steps"
    middle, lower, upper = (rows[name] for name in columns)
    (line,) = ax.plot(
        rows.index,
        middle,
        color=f"C{index}",
        linestyle=_DASHES[index % len(_DASHES)],
        drawstyle="steps-post" if steps else "default",
        marker="o" if lines.shape == "points" else None,
        markersize=4,
    )
    shade: PyTree = {"color": f"C{index}", "alpha": 0.14, "linewidth": 0}
    ax.fill_between(rows.index, lower, upper, step="post" if steps else None, **shade)
    return line


def _frame(ax: Axes, lines: Lines, entries: list) -> None:
    end = lines.at_risk.index[-1]
    ax.set_xticks(lines.ticks, [count(time) for time in lines.ticks])
    ax.set_xlim(-0.04 * end, 1.03 * end)
    if len(lines.names) > 1:
        legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2)


def curves(lines: Lines, ylabel: str, counted: str) -> Picture:
    size = len(lines.names)
    below, above = 0.25 + (0.4 if size > 1 else 0.22) * size, 0.22 * size * (size > 1)

    def draw(figure: Figure) -> None:
        ax, numbers = figure.subplots(2, height_ratios=[2.7, below])
        labelled_axes(ax, literal(lines.xlabel), ylabel)
        drawn = [_line(ax, lines, i, ("estimate", "lower", "upper")) for i in range(size)]
        _frame(ax, lines, list(zip(drawn, lines.brief_names)))
        ax.set_ylim(bottom=0)
        left, step = ax.get_xlim()[0], 2 if size > 1 else 1
        numbers.set(xlim=ax.get_xlim(), ylim=(step * size + 0.6, -0.6))
        numbers.set_axis_off()
        words: PyTree = {"va": "center", "fontsize": 10, "in_layout": False}
        numbers.text(left, 0, counted, weight="bold", **words)
        for index, name in enumerate(lines.brief_names):
            row = step * (index + 1)
            if size > 1:
                numbers.text(left, row - 1, literal(name), color=f"C{index}", **words)
            for time in lines.ticks:
                shown = count(lines.at_risk.iloc[:, index].loc[time])
                numbers.text(time, row, shown, ha="center", **words)

    return _picture(3.3 + below + above, draw)


def differences(lines: Lines, ylabel: str) -> Picture:
    def draw(figure: Figure) -> None:
        ax = labelled_axes(figure.subplots(), literal(lines.xlabel), ylabel)
        ax.axhline(0, color=GREY, linewidth=1)
        columns, others = (
            ("difference", "difference_lower", "difference_upper"),
            lines.brief_names[1:],
        )
        drawn = [_line(ax, lines, index + 1, columns) for index in range(len(others))]
        _frame(ax, lines, list(zip(drawn, others)))

    return _picture(2.7 + 0.22 * len(lines.names), draw)


def forest(rows: Sequence[tuple[str, float, float, float]], xlabel: str) -> Picture:
    """Each label stands above its interval."""
    values = np.array([row[1:] for row in rows], float)
    labels = [textwrap.wrap(row[0], 40, max_lines=3, placeholder="...") or [""] for row in rows]
    places = np.cumsum([1.3 + len(lines) for lines in labels])

    def draw(figure: Figure) -> None:
        ax = labelled_axes(figure.subplots(), xlabel, "")
        limits = ratio_axis(ax, values)
        ax.set_ylim(places[-1] + 0.8, 0.2)
        # In pieces, so that it passes through no text.
        ax.vlines(
            np.ones(len(places)), places - 0.35, places + 0.35, color=GREY, linewidth=1, zorder=0
        )
        words: PyTree = {"transform": ax.get_yaxis_transform(), "va": "bottom", "fontsize": 10}
        words |= {"in_layout": False}
        for lines, place, (value, lower, upper) in zip(labels, places, values):
            ax.text(0, place - 0.45, "\n".join(map(literal, lines)), **words)
            ax.text(
                1, place - 0.45, with_interval((value, lower, upper), ratio), ha="right", **words
            )
            draw_ratio(ax, place, (value, lower, upper), limits)

    return _picture(0.7 + 0.19 * places[-1], draw)


def records(data: PyTree, by: str | None, xlabel: str, worded: Callable[[str], str]) -> Picture:
    def draw(figure: Figure) -> None:
        ax: PyTree = subjects(data, figure.subplots(), by)
        ax.set(xlabel=literal(xlabel), ylabel=worded(ax.get_ylabel()))
        for entry in ax.get_legend().get_texts() if by is None else ():
            entry.set_text(worded(entry.get_text()))

    return _picture(4.6 + 0.2 * (1 if by is None else data.groups(by).size), draw)


def of_result(plot: Callable[[Axes], object], height: float = 3.6) -> Picture:
    """What a result's own `plot` draws."""
    return _picture(height, lambda figure: plot(figure.subplots()))


def forest_figure(
    rows: list[tuple[str, float, float, float]], what: str, caption: str
) -> list[blocks.Block]:
    """A long one goes on in further pictures."""
    pictures: list[blocks.Block] = []
    for first in range(0, len(rows), _MOST_ROWS):
        part = rows[first : first + _MOST_ROWS]
        words = "; ".join(f"{label}: {with_interval(figures, ratio)}" for label, *figures in part)
        pictures.append(blocks.Figure(forest(part, what), f"{what}. {words}.", caption))
    return pictures
