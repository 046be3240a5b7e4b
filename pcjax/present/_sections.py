"""The sections of the report."""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from pcjax._core.arrays import weighted_quantile
from pcjax._core.types import PyTree
from pcjax.comparison import Weight, advise, compare, compare_pairs
from pcjax.data import EventData, PanelData
from pcjax.formula import uses_changing
from pcjax.mean import fit_mean
from pcjax.present._html import figure, html_table, optional, paragraph
from pcjax.regression import ProportionalMeans, fit_proportional_means, fit_proportional_rates
from pcjax.survival import SurvivalCurve

_FEW_TIMES = 12
_MOST_PAIRED_GROUPS = 6


def data_section(data: PanelData | EventData, by: str | None) -> str:
    from pcjax.present._plots import subjects

    groups = None if by is None else data.groups(by)
    parts = {"all": data} if groups is None else dict(zip(groups.labels, data.split(groups)))
    rows, order = [], np.argsort(data.followup)
    for label, part in parts.items():
        weights, events = part.weights, data.events_by_subject()
        rows.append({
            "group": str(label),
            "subjects": weights.sum(),
            "visits": weights[data.rows.subject] @ data.rows.mask,
            "events": weights @ events,
            "subjects with events": weights @ (events > 0),
            "median follow-up": float(weighted_quantile(data.followup[order], weights[order], 0.5)),
        } | ({} if data.died is None else {"deaths": weights @ data.died}))  # fmt: skip
    table = pd.DataFrame(rows).drop(columns=["visits"] * isinstance(data, EventData))
    picture = figure(functools.partial(subjects, data, by=by), "Events per subject", 6)
    caption = "Each line is a subject. Larger dots are larger counts."
    return html_table(table) + picture + paragraph(caption)


def curves_section(data: PanelData | EventData, by: str | None) -> str:
    if isinstance(data, EventData):
        return _event_curves(data, by)
    few = len(data.visits.distinct_times) <= _FEW_TIMES + 1
    fit = fit_mean(data, basis="step" if few else "spline", by=by)
    kind = "step functions" if few else "monotone cubic splines"
    caption = (
        f"Mean events so far, by maximum likelihood over {kind}, with pointwise 95% intervals."
    )
    return figure(functools.partial(fit.plot, band=True), "Mean curves") + paragraph(caption)


def _shared_end(data: EventData, by: str | None) -> float:
    """The last time at which every group still has a tenth of its subjects, if all began at 0."""
    order = np.argsort(data.followup)
    parts = [data] if by is None else data.split(data.groups(by))
    ends = (
        weighted_quantile(data.followup[order], (p.weights * p.observed)[order], 0.9) for p in parts
    )
    return float(min(map(float, ends)))


def _round_times(end: float) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, end))
    return ticks[(ticks > 0) & (ticks <= end)]


def _event_curves(data: EventData, by: str | None) -> str:
    fits = fit_mean(data, by=by)
    source = "Lawless and Nadeau 1995"
    if data.died is not None:
        source = "Ghosh and Lin 2000; no events follow death"
    body = figure(fits.plot, "Mean curves")
    body += paragraph(f"Mean events so far ({source}), with pointwise robust 95% intervals.")
    body += html_table(fits.summary(_round_times(_shared_end(data, by))))
    if data.died is None:
        return body

    def survival(part: EventData) -> SurvivalCurve:
        return cast(SurvivalCurve, fit_mean(part).survival)

    alive = data.by_group(by, survival)
    caption = "Survival (Kaplan-Meier). A group that dies sooner has less time for events."
    return body + figure(alive.plot, "Survival curves") + paragraph(caption)


def deaths_section(data: EventData, by: str) -> str:
    fits, horizon = fit_mean(data, by=by), _round_times(_shared_end(data, by))[-1]
    names = ("mean", "area", "while_alive", "time_alive")
    contrasts = pd.concat([fits.difference(horizon, name).summary() for name in names])
    return (
        paragraph(
            f"Up to time {horizon:g}: the mean number of events, the area under it, the mean time "
            "alive, and the events per unit of that time. This horizon was chosen from the "
            "follow-up; a trial should fix its own beforehand."
        )
        + html_table(fits.measures(horizon, names).summary())
        + paragraph(f"Differences from {fits.labels[0]}:")
        + html_table(contrasts.rename(columns={"coef": "difference"}))
    )


def ratios_section(data: PanelData | EventData, formula: str | Sequence[str], caption: str) -> str:
    model: ProportionalMeans
    if isinstance(data, EventData):
        by_means = data.died is not None and data.rows.whole
        model = fit_proportional_rates(data, formula, estimator="ghosh_lin" if by_means else None)
        kind = "Proportional rates" if data.died is None else "Proportional rates among survivors"
        kind = "Proportional means, allowing for deaths" if by_means else kind
    elif uses_changing(data, formula):
        model, kind = fit_proportional_rates(data, formula), "Proportional rates"
    else:
        model, kind = fit_proportional_means(data, formula), "Proportional means"
    table = model.rate_ratios().rename(columns={"lower": "95% from", "upper": "to"})
    return html_table(table) + paragraph(f"{kind}, with sandwich intervals. {caption}")


def effect_section(data: PanelData | EventData, by: str) -> str:
    groups = data.groups(by)
    caption = (
        f"Each group is relative to {groups.labels[0]}. "
        "A single ratio assumes that the curves are proportional; if they cross, read the curves."
    )
    return ratios_section(data.with_groups(groups), [by], caption)


def comparison_sections(
    data: PanelData | EventData, by: str, method: str | None, weight: Weight, seed: int
) -> tuple[str, str, dict[str, str]]:
    """The finding in a sentence, the test's name, and the sections behind it."""
    data.require_events()
    advice = advise(data, by, seed)
    options: dict[str, PyTree] = {"method": method or advice.method, "weight": weight}
    if not method:
        data, options["basis"] = advice.data, advice.basis
    test = compare(data, by, **options)
    body = paragraph("This method was chosen by the caller." if method else advice.reason)
    body += html_table(test.summary())
    labels = ", ".join(map(str, test.groups))
    what = "gaps between events" if test.method == "gaps" else "mean numbers of events"
    finding = f"Test of equal {what} across {by} ({labels}): p = {test.pvalue:.4g}."
    if advice.permute:
        exact = compare(data, by, permutations=1999, seed=seed, **options).pvalue
        finding += f" By permutation, p = {exact:.3g}."
        body += paragraph(
            f"A group has few subjects with events, so the permutation p-value, {exact:.3g} from "
            "1999 permutations, is the safer one. It assumes that the groups are alike in every "
            "way under the null, as in a randomised trial that follows them alike."
        )
    if 2 < len(test.groups) <= _MOST_PAIRED_GROUPS:
        body += optional(lambda: html_table(compare_pairs(data, by, **options).summary()))
    return finding, test.method, {"Checks": html_table(pd.DataFrame(advice.checks)), "Test": body}
