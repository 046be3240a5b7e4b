"""A joint model's mean number of events, beside its survival."""

import numpy as np

from pcjax._core.errors import held_warnings
from pcjax._core.types import Axes, PyTree
from pcjax.data import EventData, PanelData
from pcjax.joint import JointFit
from pcjax.mean import fit_mean
from pcjax.present._drawing import labelled_axes, legend
from pcjax.present._words import time_label
from pcjax.survival import kaplan_meier

_POINTS = 101
_WIDTH = 0.43  # of each panel, as a share of the axes


def _without_a_model(data: PanelData | EventData) -> tuple[PyTree, PyTree]:
    """The mean and survival, or None where these data have no such estimate."""
    with held_warnings():  # they are of errors, which are not drawn
        if isinstance(data, EventData):
            fit = fit_mean(data)
            return fit.curve, fit.survival
        whole = data.visits.whole and data.died is not None
        return None, kaplan_meier(data.followup, data.died, data.weights) if whole else None  # type: ignore[arg-type]


def joint(
    fit: JointFit,
    ax: Axes | None,
    data: PanelData | EventData,
    end: float,
    by: str | None,
    level: float,
) -> Axes:
    ax, clock = labelled_axes(ax, "", ""), time_label(data, None, "Time")
    ax.set_axis_off()
    left = labelled_axes(ax.inset_axes((0, 0, _WIDTH, 1)), clock, "Mean number of events")
    right = labelled_axes(ax.inset_axes((1 - _WIDTH, 0, _WIDTH, 1)), clock, "Share alive")
    times, entries = np.linspace(0, end, _POINTS), []
    tables = fit.by_group(by, times, level).groupby(level=0, sort=False)
    parts = [data] if by is None else data.split(data.groups(by))
    for index, ((label, table), part) in enumerate(zip(tables, parts)):
        colour = f"C{index}"
        entries.append((*left.plot(times, table["mean"], color=colour), label))
        left.fill_between(times, table.lower, table.upper, color=colour, alpha=0.2, linewidth=0)
        right.plot(times, table.survival, color=colour)
        seen = times[times <= part.followup[part.weights > 0].max()]
        for panel, curve in zip((left, right), _without_a_model(part)):
            if curve is not None:
                panel.plot(seen, curve(seen), ":", color=colour)
    entries.append((*left.plot([], [], ":", color="black"), "Without the model"))
    legend(left, entries, by, loc="upper left")  # type: ignore[arg-type]
    left.set(xlim=(0, end), ylim=(0, None))
    right.set(xlim=(0, end), ylim=(0, 1.02))
    return ax
