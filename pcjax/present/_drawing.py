"""What all plots share."""

import io
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from pcjax._core.terminal import printable
from pcjax._core.types import Axes, PyTree

GREY = "0.55"


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics, and cut to fit."""
    text = printable(text)
    return (text if len(text) <= 60 else text[:57] + "...").replace("$", r"\$")


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, entries: Sequence[tuple[object, object]], title: str | None = None, **options: PyTree
) -> None:
    # Given outright, as matplotlib would hide a label that starts with an underscore.
    handles, labels = zip(*entries)
    ax.legend(
        handles, map(literal, labels), title=title and literal(title), frameon=False, **options
    )


def ratio_axis(ax: Axes, values: np.ndarray) -> tuple[float, float]:
    """Make the x axis a logarithmic one that holds 1 and these ratios, and return its ends."""
    finite = np.append(values[np.isfinite(values) & (values > 0)], [0.9, 1.1]).clip(1e-3, 1e3)
    margin = (finite.max() / finite.min()) ** 0.06
    low, high = finite.min() / margin, finite.max() * margin
    ax.spines[["left", "top", "right"]].set_visible(False)
    ax.set(xscale="log", xlim=(low, high), yticks=[])
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    crowding = np.log10(high / low) / inches  # decades to an inch
    steps = (
        (1, 1.25, 1.5, 2, 3, 4, 5, 6, 8)
        if crowding < 0.2
        else (1, 2, 5)
        if crowding < 0.9
        else (1,)
    )
    ax.xaxis.set(major_locator=LogLocator(subs=steps), minor_locator=NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    return low, high


def draw_ratio(
    ax: Axes, y: float, figures: Sequence[float], limits: tuple[float, float], marker: str = "s"
) -> None:
    """An estimate with its interval. An end that is open, or far off, is an arrow."""
    (value, lower, upper), (low, high) = figures, limits
    ax.hlines(y, *np.clip([lower, upper], low, high), color="C0", linewidth=1.8)
    for shown, x, symbol in (
        (low <= value <= high, value, marker),
        (lower < low, low, "<"),
        (upper > high, high, ">"),
    ):
        if shown:
            ax.plot(x, y, symbol, color="C0", markersize=6, clip_on=False)


def render(
    draw: Callable[[Axes], object], format: str, size: tuple[float, float] = (7, 4.4)
) -> bytes:
    figure, content = Figure(figsize=size, dpi=140, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(content, format=format)
    return content.getvalue()
