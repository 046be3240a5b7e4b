"""A trial's forest plot of subgroups, and its tipping-point grid."""

import numpy as np
from matplotlib.colors import ListedColormap

from pcjax._core.types import Axes, PyTree
from pcjax.present._drawing import GREY, draw_ratio, labelled_axes, literal, ratio_axis
from pcjax.present._words import count, p_value, ratio, with_interval
from pcjax.trials import Subgroups, TippingPoint

# Across the whole plot, from 0 to 1: where the columns of text stand, and the intervals between.
_LABEL, _OWN, _REFERENCE, _INTERVALS, _FIGURES = 0.0, 0.3, 0.43, (0.52, 0.76), 1.0
_ROW_INCHES, _WIDTH_INCHES = 0.26, 8.5


def subgroups(found: Subgroups, ax: Axes | None, level: float) -> Axes:
    table, several = found.summary(level), len(found.groups) > 2
    lines = len(table) + (len(found.levels) + several) * (len(found.groups) - 1) + 2
    ax = labelled_axes(ax, "", "")
    if len(ax.figure.axes) == 1:
        ax.figure.set_size_inches(_WIDTH_INCHES, 0.9 + _ROW_INCHES * lines)  # type: ignore[union-attr]
    ax.set(xlim=(0, 1), ylim=(lines + 1.6, -0.6))
    ax.set_axis_off()
    inner = ax.inset_axes(
        (_INTERVALS[0], 1.4, _INTERVALS[1] - _INTERVALS[0], lines - 1.9), transform=ax.transData
    )
    limits = ratio_axis(inner, table[["ratio", "lower", "upper"]].to_numpy(float))
    inner.set(
        ylim=(lines - 0.5, 1.4),
        xlabel="Mean ratio" if found.method == "mean_ratio" else "Rate ratio",
    )
    inner.axvline(1, color=GREY, linewidth=1, zorder=0)

    def write(x: float, y: float, text: str, **style: PyTree) -> None:
        align = {_LABEL: "left", _FIGURES: "right"}.get(x, "center")
        ax.text(x, y, text, ha=align, va="center", fontsize=9, **style)

    write(_OWN, 0, literal("Group" if several else found.groups[1]), weight="bold")
    write(_REFERENCE, 0, literal(found.groups[0]), weight="bold")
    write((_OWN + _REFERENCE) / 2, 0.8, "events / subjects")
    write(_FIGURES, 0, f"Ratio ({level:.0%} interval)", weight="bold")
    y = 1
    for group in found.groups[1:]:
        own = table.xs(group, level=2)
        heading = own.index[0][0]
        if several:
            y += 1
            write(
                _LABEL, y, literal(f"{group} against {found.groups[0]}"), weight="bold", color="C0"
            )
        for (factor, label), row in own.iterrows():
            if factor != heading:
                y, heading = y + 1, factor
                write(_LABEL, y, literal(factor), weight="bold")
                if test := p_value(row.interaction_pvalue):
                    write(_FIGURES, y, f"interaction {test}", style="italic")
            y += 1
            write(_LABEL, y, literal(f"   {label}" if label != "" else factor))
            write(_OWN, y, f"{count(row.events)} / {count(row.subjects)}")
            write(_REFERENCE, y, f"{count(row.reference_events)} / {count(row.reference_subjects)}")
            figures = row.ratio, row.lower, row.upper
            write(_FIGURES, y, with_interval(figures, ratio) if row.upper >= 0 else row.note)
            if row.upper >= 0:
                draw_ratio(inner, y, figures, limits, "D" if label == "" else "s")
    return ax


def tipping_point(found: TippingPoint, ax: Axes | None, level: float) -> Axes:
    reference, group = (f"Rate after leaving in {literal(label)}, times" for label in found.groups)
    ax = labelled_axes(ax, group, reference)
    alpha = (1 - level) / (1 if found.alternative == "two-sided" else 2)
    ax.imshow(
        found.pvalues < alpha,
        cmap=ListedColormap(["white", "#bcdcf0"]),
        vmin=0,
        vmax=1,
        aspect="auto",
    )
    ratios = np.exp(found.ratios.value).reshape(found.pvalues.shape)
    for (row, column), pvalue in np.ndenumerate(found.pvalues):
        text = f"{ratio(float(ratios[row, column]))}\n{p_value(float(pvalue))}"
        ax.text(column, row, text, ha="center", va="center", fontsize=8)
    ax.set_xticks(range(len(found.factors)), map(count, found.factors))
    ax.set_yticks(range(len(found.reference_factors)), map(count, found.reference_factors))
    ax.set_title(f"Rate ratio, shaded where p < {alpha:.3g}", fontsize=10)
    return ax
