"""The data themselves."""

import numpy as np

from pcjax._core.types import Axes, PyTree
from pcjax.data import EventData, GapData, PanelData
from pcjax.present._drawing import GREY, labelled_axes, legend
from pcjax.present._labels import group_name
from pcjax.present._words import shortened, time_label

_SUBJECTS_SHOWN = 150


def subjects(data: PanelData | EventData | GapData, ax: Axes | None, by: str | None) -> Axes:
    """A line per subject, with a tick at each visit and a dot whose area is its count."""
    data = EventData.of(data) if isinstance(data, GapData) else data
    ax = labelled_axes(ax, time_label(data), "Subjects, by length of follow-up")
    visits, groups = data.rows, None if by is None else data.groups(by)
    codes = np.zeros(data.n_subjects, int) if groups is None else groups.codes
    order = np.lexsort((data.followup, codes))
    order = order[data.weights[order] > 0]
    shown = order[np.unique(np.linspace(0, len(order) - 1, _SUBJECTS_SHOWN).round().astype(int))]
    height = np.full(data.n_subjects, np.nan)
    height[shown] = -np.arange(len(shown)) - 3 * codes[shown]
    rows = visits.mask & np.isfinite(height[visits.subject])
    time, count, subject = visits.time[rows], visits.count[rows], visits.subject[rows]
    line: dict[str, PyTree] = {"color": "0.85", "linewidth": 0.7, "zorder": 0}
    ax.hlines(height[subject], visits.start[rows], time, **line)
    ax.hlines(height[shown], visits.last[shown], data.followup[shown], **line)
    entries = []
    for code, label in enumerate(["events"] if groups is None else groups.labels):
        own = (codes[subject] == code) & (count > 0)
        ax.scatter(
            time[own],
            height[subject[own]],
            6 + 54 * count[own] / max(count.max(), 8),
            f"C{code}",
            alpha=0.65,
            linewidths=0,
        )
        name = label if by is None else shortened(group_name(data, by, label))
        entries.append((ax.scatter([], [], 30, f"C{code}"), name))
    if isinstance(data, PanelData) and (count == 0).any():
        quiet = time[count == 0], height[subject[count == 0]]
        ticks = ax.scatter(*quiet, 7, GREY, marker="|", linewidths=0.7)
        entries.append((ticks, "visit, no events"))
    if data.died is not None and data.died.any():
        dead = shown[data.died[shown] > 0]
        marks = ax.scatter(data.followup[dead], height[dead], 12, "k", marker="x", linewidths=0.8)
        entries.append((marks, "death"))
    if len(shown) < len(order):
        ax.set_ylabel(f"{len(shown)} of {len(order):,} subjects, by length of follow-up")
    ax.set(yticks=[], xlim=(0, None))
    columns = 1 if max(len(str(name)) for _, name in entries) > 24 else 2
    legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize="small")
    return ax
