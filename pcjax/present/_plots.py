"""The plots behind each result's `plot` method."""

from typing import cast

import numpy as np
from matplotlib.lines import Line2D

from pcjax._core.types import Axes, PyTree
from pcjax.basis import Curve, LinearCurve, SmoothCurve, StepCurve
from pcjax.current_status import OnsetDistribution
from pcjax.events import CostMean, EventMean
from pcjax.gaps import GapFitTest, KoziolGreenFit, fit_gap_distribution
from pcjax.inference import Profile
from pcjax.mean import CurveFit
from pcjax.planning import SampleSize
from pcjax.present._drawing import GREY, labelled_axes, legend, literal
from pcjax.regression import ResidualTest
from pcjax.results.by_label import Results
from pcjax.results.estimates import Estimates
from pcjax.reverse import ReverseMeanFit
from pcjax.survival import SurvivalCurve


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
        CostMean: ("Time", "Mean cumulative cost"),
        EventMean: ("Time", "Mean number of events"),
    }
    first = next(iter(fits.values()))
    kind = next((kind for kind in labels if isinstance(first, kind)), None)
    if kind is None:
        raise ValueError("These results are not curves, so there is nothing to plot.")
    ax = labelled_axes(ax, *labels[kind])
    entries = [(_curve(fit, ax, band, level), label) for label, fit in fits.items()]
    if isinstance(result, Results):
        legend(ax, entries, result.name, ncols=1 + len(entries) // 12)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return ax


def coefficients(model: Estimates, ax: Axes | None, level: float) -> Axes:
    ax = labelled_axes(ax, f"Estimate, with {level:.0%} interval", "")
    rows = np.arange(len(model.names))[::-1]
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, *model.interval(level))
    ax.plot(model.value, rows, "o")
    ax.set_yticks(rows, map(literal, model.names))
    ax.set_ylim(-0.6, len(rows) - 0.4)
    return ax


def profile(found: Profile, ax: Axes | None, level: float, cut: float) -> Axes:
    ax, points = labelled_axes(ax, literal(found.name), "Deviance"), found.points()
    ax.plot(points.value, points.deviance, marker="o", markersize=3)
    ax.axhline(cut, color=GREY, linewidth=1, linestyle=":")
    limits = np.clip(found.interval(level), points.value.min(), points.value.max())
    legend(
        ax,
        [(ax.axvspan(*limits, color="C1", alpha=0.2, linewidth=0), f"{100 * level:g}% interval")],
    )
    return ax


def hazards(fit: KoziolGreenFit, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Gap time", "Cumulative hazard")
    pair = {"Nelson-Aalen": fit.nelson_aalen, "Koziol-Green model": fit.cumulative_hazard}
    legend(ax, [(ax.step(c.times, c.values, where="post")[0], name) for name, c in pair.items()])
    return ax


def overlay(test: GapFitTest, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Gap time", "Survival")
    cuts = ax.plot(test.cuts, 1 - np.cumsum(test.observed)[:-1], "o", color="C0")[0]
    entries, end = [(cuts, "Observed at the cuts")], 1.5 * test.cuts[-1]
    if test.data is not None:
        observed = fit_gap_distribution(test.data)
        entries, end = (
            [*entries, (_curve(observed, ax, True, 0.95), "Product-limit")],
            observed.times[-1],
        )
    times = np.linspace(0, end, 400)
    legend(
        ax,
        [*entries, (ax.plot(times, test.survival(times), color="C1")[0], f"Fitted {test.family}")],
    )
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return ax


def residual_process(test: ResidualTest, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Time", "Cumulative residual")
    simulated = ax.step(
        test.times, test.simulated.T, where="post", color=GREY, linewidth=0.6, alpha=0.7
    )
    observed = ax.step(test.times, test.observed, where="post", color="C3", linewidth=2)
    legend(ax, [(observed[0], f"Observed (p = {test.pvalue:.3g})"), (simulated[0], "Simulated")])
    return ax


def sample_size(plan: SampleSize, ax: Axes | None) -> Axes:
    ax = labelled_axes(ax, "Subjects per arm", "Power")
    ax.errorbar(
        plan.sizes,
        plan.powers,
        1.96 * np.sqrt(plan.powers * (1 - plan.powers) / plan.replicates),
        marker="o",
    )
    ax.axhline(plan.power, color=GREY, linewidth=1, linestyle=":")
    ax.axvspan(plan.lower, plan.upper, color="C1", alpha=0.2, linewidth=0)
    ax.axvline(plan.per_group, color="C1")
    return ax
