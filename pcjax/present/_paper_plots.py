"""The plots that the source papers' scenarios draw."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pcjax._core.types import Array, Axes
from pcjax.present._drawing import GREY, labelled_axes, legend


def quantiles(series: Mapping[str, tuple[Array, Array]], ax: Axes, law: str) -> Axes:
    labelled_axes(ax, f"Quantiles of the {law}", "Quantiles of the statistic")
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    legend(ax, [(ax.plot(*xy, ".", markersize=3)[0], label) for label, xy in series.items()])
    return ax


def intervals(table: pd.DataFrame, ax: Axes, terms: Sequence[str]) -> Axes:
    """The table has, for each model, the lower limits of these terms and then the upper ones."""
    labelled_axes(ax, "95% interval, in half-widths of the printed one", "")
    limits = {
        source: np.concatenate(table[source].to_numpy().reshape(-1, 2, len(terms)), axis=1)
        for source in ("printed", "ours")
    }
    half_width = np.diff(limits["printed"], axis=0) / 2  # the terms' own units differ too much
    places = np.arange(half_width.size)
    entries = [
        (ax.hlines(places + shift, *limits[source] / half_width, color=colour, linewidth=2), label)
        for source, shift, colour, label in (
            ("printed", -0.14, GREY, "Printed"),
            ("ours", 0.14, "C0", "pcjax"),
        )
    ]
    ax.axvline(0, color=GREY, linewidth=1, linestyle=":")
    ax.set_yticks(places, [f"{model}: {t}" for model in table.setting.unique() for t in terms])
    ax.invert_yaxis()
    legend(ax, entries, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
