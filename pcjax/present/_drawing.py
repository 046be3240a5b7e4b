"""What all plots share."""

import io
from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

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


def render(
    draw: Callable[[Axes], object], format: str, size: tuple[float, float] = (7, 4.4)
) -> bytes:
    figure, content = Figure(figsize=size, dpi=140, layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(content, format=format)
    return content.getvalue()
