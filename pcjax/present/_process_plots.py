"""A fitted process over the nonparametric mean, the Duane plot, and a forecast's law."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from pcjax._core.errors import held_warnings
from pcjax._core.types import Axes, PyTree
from pcjax.data import EventData, PanelData
from pcjax.mean import fit_mean
from pcjax.present._drawing import GREY, labelled_axes
from pcjax.present._words import count, time_label
from pcjax.processes import Forecast, ProcessFit

_POINTS, _MOST_BARS = 400, 40
_FEWEST_FOR_BAND = 10


def _round_ticks(axis: Axis) -> None:
    """Within a decade or so, matplotlib labels every tick as 3 x 10^2, and they overlap."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    axis.set_major_locator(MaxNLocator(4) if decades < 0.8 else steps)
    axis.set_major_formatter(FuncFormatter(lambda x, _: count(x)))
    axis.set_minor_formatter(NullFormatter())


def fit(
    model: ProcessFit,
    ax: Axes | None,
    data: PanelData | EventData,
    oldest: float,
    level: float,
    duane: bool,
) -> Axes:
    with held_warnings():  # they are of its errors, and the model's mean is of the rate at risk too
        free: PyTree = fit_mean(data, clock="at_risk")  # type: ignore[arg-type]
    rows = data.rows
    seen = np.unique(rows.time[rows.count * data.weights[rows.subject] > 0])
    seen = seen[:: 1 + len(seen) // _POINTS]
    what = "Cumulative time between failures" if duane else "Mean number of events"
    ax = labelled_axes(ax, time_label(data, None, "Age"), what)
    if duane:
        ages = np.geomspace(seen[0], oldest, _POINTS)
        ax.loglog(seen, seen / free(seen), "o", color=GREY, markersize=3, label="Observed")
        ax.loglog(ages, ages / model(ages), label=f"Fitted, {model.shape}")
        for axis in (ax.xaxis, ax.yaxis):
            _round_ticks(axis)
    else:
        ages = np.union1d(np.linspace(0, oldest, _POINTS), seen)
        ax.step(ages, free(ages), where="post", color=GREY, label="Observed")
        if isinstance(data, EventData) and data.frequencies.sum() >= _FEWEST_FOR_BAND:
            lower, upper = free.band(ages, level)
            ax.fill_between(ages, lower, upper, step="post", color=GREY, alpha=0.2, linewidth=0)
        ax.plot(ages, model(ages), label=f"Fitted, {model.shape}")
    ax.legend(frameon=False)
    return ax


def forecast(found: Forecast, ax: Axes | None, level: float) -> Axes:
    (lower, upper), (first, last) = np.array([found.interval(level), found.interval(0.998)])
    width = np.ceil((last - first + 1) / _MOST_BARS)
    edges = np.arange(first, last + width + 1, width) - 0.5
    # The ends of nested intervals are the law's quantiles.
    totals = np.ravel([found.interval(share) for share in np.arange(0.001, 1, 0.002)])
    chances, middles = np.histogram(totals, edges)[0] / len(totals), edges[:-1] + width / 2
    ax = labelled_axes(ax, "Events", "Chance")
    inside = (middles >= lower) & (middles <= upper)
    label = f"{level:.0%} between {count(float(lower))} and {count(float(upper))}"
    ax.bar(middles[inside], chances[inside], 0.9 * width, label=label)
    ax.bar(middles[~inside], chances[~inside], 0.9 * width, color=GREY)
    if hasattr(found, "observed"):
        ax.axvline(found.observed, color="black", label="Observed")
    ax.legend(frameon=False)
    return ax
