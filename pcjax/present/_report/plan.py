"""The sections that an analysis plan asks for: rates, a margin, subgroups and dropout."""

import numpy as np

from pcjax.present._report import figures, html
from pcjax.present._report.analysis import ASSUMPTIONS
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, listed, number, p_value, ratio, with_interval


def _warnings(script: Script, step: str) -> str:
    return html.items(dict.fromkeys(message for message, _ in script[step].warnings))


def _p(value: float) -> str:
    return p_value(value) if value >= 0 else ""


def margin_sentence(asked: Request, script: Script) -> list[str]:
    if asked.margin is None or not (test := script["margin"].value).converged:
        return []
    side = {"less": "below", "greater": "above"}.get(asked.alternative, "other than")
    alpha, sides = (0.05, "two") if asked.alternative == "two-sided" else (0.025, "one")
    each = [
        f"{'' if p < alpha else 'not '}shown to be {side} {asked.margin:g} with "
        f"{asked.named(label)} ({sides}-sided {p_value(p)})"
        for label, p in zip(test.groups[1:], np.ravel(test.adjusted_pvalues))
    ]
    return [f"At the {alpha:.1%} level, the mean ratio was {listed(each)}."]


def rates_section(asked: Request, script: Script) -> str:
    rates, reason, _ = script["rates"]
    if reason or not rates.converged:
        return html.paragraph(f"Not available. {reason or 'The model did not converge.'}")
    table, period = script["rate_table"].value, asked.period[1]
    own = [
        [
            asked.named(label),
            count(row.events),
            number(row.time_at_risk, 4),
            number(row.crude_rate),
            with_interval((row.rate, row.rate_lower, row.rate_upper)),
        ]
        for label, row in table.iterrows()
    ]
    against = [
        [
            asked.named(label),
            with_interval((row.ratio, row.ratio_lower, row.ratio_upper), ratio),
            with_interval((row.difference, row.difference_lower, row.difference_upper)),
            _p(row.pvalue),
        ]
        for label, row in table.iloc[1:].iterrows()
    ]
    model = (
        f"a negative binomial model, with a dispersion of {number(rates.dispersion)}"
        if rates.dispersion
        else "a Poisson model, as the counts vary no more than that allows"
    )
    adjusted = f", and are averaged over all subjects' {asked.covariates}" * bool(asked.covariates)
    return (
        html.paragraph(
            f"The modelled rates are from {model}{adjusted}. Unlike the main result, they assume "
            "that rates do not change with time."
        )
        + html.table(
            f"Events per {period}",
            ["Group", "Events", "Time at risk", "Crude rate", "Modelled rate (95% interval)"],
            own,
        )
        + html.table(
            f"Rates against {asked.named(rates.groups[0])}",
            ["Group", "Rate ratio (95% interval)", "Rate difference (95% interval)", "p-value"],
            against,
        )
        + _warnings(script, "rates")
    )


def subgroups_section(asked: Request, script: Script) -> str:
    found, table = script["subgroups"].value, script["subgroup_table"].value
    if not found.converged:
        return html.paragraph("A subgroup's model did not converge, so none is shown.", "warning")
    rows, cells = [], []
    for (factor, level, group), row in table.iterrows():
        name = (factor if level == "" else f"{factor} = {level}") + f": {group}" * (
            len(found.groups) > 2
        )
        estimate = row.ratio, row.lower, row.upper
        rows += [] if row.note else [(name, *estimate)]
        events = f"{count(row.events)} against {count(row.reference_events)}"
        subjects = f"{count(row.subjects)} against {count(row.reference_subjects)}"
        shown = row.note.capitalize() or with_interval(estimate, ratio)
        cells.append([name, subjects, events, shown, _p(row.interaction_pvalue)])
    caption = (
        "Ratios differ between subgroups by chance. Only a small p-value for the interaction says "
        "that the effect does, and among many factors one may be small by chance too."
    )
    head = ["Subgroup", "Subjects", "Events", "Rate ratio (95% interval)", "Interaction"]
    return (
        figures.forest_figure(rows, "Rate ratio, with 95% interval", caption)
        + html.table(f"Subgroups, against {asked.named(found.groups[0])}", head, cells)
        + _warnings(script, "subgroups")
    )


def dropout_section(asked: Request, script: Script) -> str:
    first = script["missing_at_random"].value
    left = [
        f"{count(n)} with {asked.named(label)}" for label, n in zip(first.groups, first.dropouts)
    ]
    cells = [
        [
            words,
            asked.named(label),
            with_interval((row.ratio, row.lower, row.upper), ratio),
            _p(row.pvalue),
        ]
        for name, words in ASSUMPTIONS.items()
        if script[name].value.converged
        for label, row in script[name].value.summary().iterrows()
    ]
    test = "p-value" if asked.margin is None else f"Against a ratio of {asked.margin:g}"
    section = html.paragraph(
        f"Subjects who left alive before the planned end: {listed(left)}. Their later events are "
        "unknown, so they were simulated under each of these assumptions."
    ) + html.table(
        "If those who left had stayed",
        ["Assumption", "Group", "Rate ratio (95% interval)", test],
        cells,
    )
    if "tipping_point" in script and (grid := script["tipping_point"].value).converged:
        points = "; ".join(
            f"{b:g} and {a:g}: {_p(p)}" for (a, b), p in grid.summary().pvalue.items()
        )
        section += html.figure(
            figures.of_result(grid.plot),
            f"The p-value for each pair of multipliers. {points}.",
            "The same with the rates after leaving multiplied. The result tips where the shading "
            "ends; judge whether such rates are plausible.",
        )
    return section + _warnings(script, "missing_at_random")
