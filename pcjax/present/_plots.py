"""The plots behind each result's `plot` method."""

import io
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcjax._core.records import described
from pcjax._core.result import Results
from pcjax._core.storage import is_value
from pcjax._core.terminal import printable
from pcjax._core.types import Axes, PyTree
from pcjax.basis import Curve, LinearCurve, SmoothCurve, StepCurve
from pcjax.current_status import OnsetDistribution
from pcjax.data import EventData, PanelData
from pcjax.events import EventMean
from pcjax.gaps import GapFitTest, KoziolGreenFit, fit_gap_distribution
from pcjax.inference import Coefficients
from pcjax.mean import CurveFit
from pcjax.planning import SampleSize
from pcjax.regression import ResidualTest
from pcjax.reverse import ReverseMeanFit
from pcjax.studies import Study
from pcjax.survival import SurvivalCurve

_GREY = "0.55"
_SUBJECTS_SHOWN = 150


def literal(text: object) -> str:
    """A user's text, safe from being read as mathematics, and cut to fit."""
    text = printable(text)
    return (text if len(text) <= 60 else text[:57] + "...").replace("$", r"\$")


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _legend(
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


def _curve(
    fit: CurveFit | EventMean | SurvivalCurve, ax: Axes, band: bool | None, level: float
) -> Line2D:
    if isinstance(fit, SurvivalCurve):
        curve, end = cast(Curve, StepCurve(times=fit.times, values=fit.survival)), fit.times[-1]
    else:
        curve, end = fit.curve, fit.end
    smooth = isinstance(curve, SmoothCurve | LinearCurve)
    times = np.linspace(0, end, 400)
    if isinstance(curve, StepCurve) and not smooth:
        jumps = np.diff(curve.values, prepend=curve.values[0]) != 0
        times = np.union1d(times, curve.times[jumps][:: 1 + jumps.sum() // 2000])
    (line,) = ax.plot(times, fit(times), drawstyle="default" if smooth else "steps-post")
    if band or (
        band is None
        and (isinstance(fit, SurvivalCurve | EventMean) or isinstance(curve, SmoothCurve))
    ):
        ax.fill_between(
            times,
            *fit.band(times, level),
            step=None if smooth else "post",
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    return line


def curves(
    result: CurveFit | EventMean | SurvivalCurve | Results[PyTree],
    ax: Axes | None,
    band: bool | None = None,
    level: float = 0.95,
) -> Axes:
    fits = result if isinstance(result, Results) else {None: result}
    labels = {
        SurvivalCurve: ("Time", "Survival"),
        ReverseMeanFit: ("Time before death", "Mean number of events"),
        OnsetDistribution: ("Time", "Probability of onset"),
        CurveFit: ("Time", "Mean number of events"),
        EventMean: ("Time", "Mean number of events"),
    }
    first = next(iter(fits.values()))
    kind = next((kind for kind in labels if isinstance(first, kind)), None)
    if kind is None:
        raise ValueError("These results are not curves, so there is nothing to plot.")
    ax = _axes(ax, *labels[kind])
    entries = [(_curve(fit, ax, band, level), label) for label, fit in fits.items()]
    if isinstance(result, Results):
        _legend(ax, entries, result.name, ncols=1 + len(entries) // 12)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return ax


def coefficients(model: Coefficients, ax: Axes | None, level: float) -> Axes:
    ax = _axes(ax, f"Coefficient, with {level:.0%} interval", "")
    rows = np.arange(len(model.names))[::-1]
    ax.axvline(0, color=_GREY, linewidth=1)
    ax.hlines(rows, *model.interval(level))
    ax.plot(model.coef, rows, "o")
    ax.set_yticks(rows, map(literal, model.names))
    ax.set_ylim(-0.6, len(rows) - 0.4)
    return ax


def hazards(fit: KoziolGreenFit, ax: Axes | None) -> Axes:
    ax = _axes(ax, "Gap time", "Cumulative hazard")
    pair = {"Nelson-Aalen": fit.nelson_aalen, "Koziol-Green model": fit.cumulative_hazard}
    _legend(ax, [(ax.step(c.times, c.values, where="post")[0], name) for name, c in pair.items()])
    return ax


def overlay(test: GapFitTest, ax: Axes | None) -> Axes:
    ax = _axes(ax, "Gap time", "Survival")
    cuts = ax.plot(test.cuts, 1 - np.cumsum(test.observed)[:-1], "o", color="C0")[0]
    entries, end = [(cuts, "Observed at the cuts")], 1.5 * test.cuts[-1]
    if test.data is not None:
        observed = fit_gap_distribution(test.data)
        entries, end = (
            [*entries, (_curve(observed, ax, True, 0.95), "Product-limit")],
            observed.times[-1],
        )
    times = np.linspace(0, end, 400)
    _legend(
        ax,
        [*entries, (ax.plot(times, test.survival(times), color="C1")[0], f"Fitted {test.family}")],
    )
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return ax


def residual_process(test: ResidualTest, ax: Axes | None) -> Axes:
    ax = _axes(ax, "Time", "Cumulative residual")
    simulated = ax.step(
        test.times, test.simulated.T, where="post", color=_GREY, linewidth=0.6, alpha=0.7
    )
    observed = ax.step(test.times, test.observed, where="post", color="C3", linewidth=2)
    _legend(ax, [(observed[0], f"Observed (p = {test.pvalue:.3g})"), (simulated[0], "Simulated")])
    return ax


def _series(setting: dict, name: str, varying: list[str]) -> str:
    return ", ".join(
        filter(None, [name, *(f"{key} = {described(setting[key])}" for key in varying)])
    )


def _varying(study: Study) -> list[str]:
    settings = study.settings
    return [
        key
        for key in (settings[0] if settings else ())
        if not all(is_value(s[key], settings[0][key]) for s in settings)
    ]


def power(study: Study, ax: Axes | None, x: str | None, alpha: float) -> Axes:
    varying = _varying(study)
    x = x or (varying or list(study.settings[0]))[-1]
    if x not in study.settings[0]:
        raise ValueError(f"x must be one of the swept parameters, {list(study.settings[0])}.")
    ax = _axes(ax, literal(x), "Rejection rate")
    points: dict[str, list] = {}

    def place(setting: dict) -> float | str:
        value = setting[x]
        if isinstance(value, int | float | str):
            return literal(value) if isinstance(value, str) else value
        number = next(i for i, other in enumerate(study.settings) if is_value(other[x], value))
        return f"setting {number:0{len(str(len(study.settings)))}}"

    for setting, name, pvalues in study.tests():
        rate = np.mean(pvalues <= alpha)
        label = _series(setting, name, [key for key in varying if key != x])
        points.setdefault(label, []).append(
            (place(setting), rate, 1.96 * np.sqrt(rate * (1 - rate) / len(pvalues)))
        )
    entries = [
        (ax.errorbar(places, rates, errors, marker="o", markersize=4), label)
        for label, p in points.items()
        for places, rates, errors in [zip(*sorted(p))]
    ]
    ax.axhline(alpha, color=_GREY, linewidth=1, linestyle=":")
    ax.set_ylim(0, 1.02)
    if len(entries) > 1:
        _legend(ax, entries)
    return ax


def qq(study: Study, ax: Axes | None) -> Axes:
    ax = _axes(ax, "Expected -log10 p", "Observed -log10 p")
    entries = []
    for setting, name, pvalues in study.tests():
        ranks = np.unique(np.geomspace(1, pvalues.size, 500).astype(int))
        observed = -np.log10(np.maximum(np.sort(pvalues, axis=None)[ranks - 1], 1e-300))
        line = ax.plot(-np.log10((ranks - 0.5) / pvalues.size), observed, ".", markersize=4)[0]
        entries.append((line, _series(setting, name, _varying(study))))
    ax.axline((0, 0), slope=1, color=_GREY, linewidth=1)
    if len(entries) > 1:
        _legend(ax, entries)
    return ax


def sample_size(plan: SampleSize, ax: Axes | None) -> Axes:
    ax = _axes(ax, "Subjects per arm", "Power")
    ax.errorbar(
        plan.sizes,
        plan.powers,
        1.96 * np.sqrt(plan.powers * (1 - plan.powers) / plan.replicates),
        marker="o",
    )
    ax.axhline(plan.power, color=_GREY, linewidth=1, linestyle=":")
    ax.axvspan(plan.lower, plan.upper, color="C1", alpha=0.2, linewidth=0)
    ax.axvline(plan.per_group, color="C1")
    return ax


def subjects(data: PanelData | EventData, ax: Axes | None, by: str | None) -> Axes:
    """A line per subject, with a tick at each visit and a dot whose area is its count."""
    ax = _axes(ax, "Time", "Subjects, by length of follow-up")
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
        entries.append((ax.scatter([], [], 30, f"C{code}"), label))
    if isinstance(data, PanelData):
        quiet = time[count == 0], height[subject[count == 0]]
        ticks = ax.scatter(*quiet, 7, _GREY, marker="|", linewidths=0.7)
        entries.append((ticks, "visit, no events"))
    if data.died is not None and data.died.any():
        dead = shown[data.died[shown] > 0]
        marks = ax.scatter(data.followup[dead], height[dead], 12, "k", marker="x", linewidths=0.8)
        entries.append((marks, "death"))
    if len(shown) < len(order):
        ax.set_title(f"{len(shown)} of {len(order):,} subjects, evenly spaced", fontsize="medium")
    ax.set(yticks=[], xlim=(0, None))
    _legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
