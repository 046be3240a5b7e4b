"""The sections that an analysis plan asks for: rates, subgroups and dropout."""

import itertools

import pandas as pd

from pcjax._core.names import Label, in_a_list
from pcjax.present._blocks import Block, Figure, Paragraph, Table, items
from pcjax.present._labels import factor_in_words, in_order
from pcjax.present._report import figures
from pcjax.present._report.analysis import ASSUMPTIONS, arms, tipping_step
from pcjax.present._report.methods import IMPUTATION, rate_model, subgroups_model
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, number, p_value, ratio, with_interval


def _warnings(script: Script, step: str) -> list[Block]:
    return items(script[step].remarks)


def rates_section(asked: Request, script: Script) -> list[Block]:
    rates, reason, _ = script["rates"]
    if reason or not rates.converged:
        return [Paragraph(f"Not available. {reason or 'The model did not converge.'}")]
    table, period = script["rate_table"].value, asked.period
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
            p_value(row.pvalue),
        ]
        for label, row in table.iloc[1:].iterrows()
    ]
    dispersion = (
        f"The dispersion is {number(rates.dispersion)}."
        if rates.dispersion
        else "The counts vary no more than Poisson counts do, so the dispersion is 0."
    )
    averaged = " They are averaged over all subjects' covariates." * bool(asked.covariates)
    model = rate_model(asked)
    if not table.events.all():
        model += " A group with no events has exact Poisson limits, which adjust for nothing."
    at_risk = f"Time at risk ({period.plural})"
    return [
        Paragraph(f"The modelled rates assume that rates do not change with time.{averaged}"),
        Table(
            f"Events per {period.name}",
            ["Group", "Events", at_risk, "Crude rate", "Modelled rate (95% interval)"],
            own,
            f"{model} {dispersion}",
        ),
        Table(
            f"Rates against {asked.named(rates.groups[0])}",
            ["Group", "Rate ratio (95% interval)", "Rate difference (95% interval)", "p-value"],
            against,
            model + " The p-values are not corrected for their number." * (len(against) > 1),
        ),
        *_warnings(script, "rates"),
    ]


def _subgroups_of(asked: Request, script: Script, group: Label, table: pd.DataFrame) -> list[Block]:
    """One group against the reference, from its rows by factor and level."""
    found, rows, cells = script["subgroups"].value, [], []
    everyone = table.index[0]
    levels = (
        (factor, level)
        for factor, own in zip(found.effects, found.levels)
        for level in in_order(own)
    )
    for factor, level in (everyone, *levels):
        row = table.loc[factor, level]
        name = (
            factor
            if (factor, level) == everyone
            else f"{factor_in_words(asked.data, factor)}: {level}"
        )
        estimate = row.ratio, row.lower, row.upper
        rows += [] if row.note else [(name, *estimate)]
        events = f"{count(row.events)} against {count(row.reference_events)}"
        subjects = f"{count(row.subjects)} against {count(row.reference_subjects)}"
        shown = row.note.capitalize() or with_interval(estimate, ratio)
        cells.append([name, subjects, events, shown, p_value(row.interaction_pvalue)])
    pair = f"{asked.named(group)} against {asked.named(found.groups[0])}"
    head = ["Subgroup", "Subjects", "Events", "Rate ratio (95% interval)", "Interaction"]
    footnote = subgroups_model(asked)
    footnote += " Each test of interaction covers all the groups." * (len(found.groups) > 2)
    return [
        *figures.forest_figure(rows, "Rate ratio, with 95% interval", f"By subgroup, {pair}."),
        Table(f"Subgroups, {pair}", head, cells, footnote),
    ]


def subgroups_section(asked: Request, script: Script) -> list[Block]:
    if not script["subgroups"].value.converged:
        return [Paragraph("A subgroup's model did not converge, so none is shown.", "warning")]
    section: list[Block] = [
        Paragraph(
            "Ratios differ between subgroups by chance. Only a small p-value for the interaction "
            "says that the effect does, and among many factors one may be small by chance too."
        )
    ]
    for group in arms(script)[1:]:
        own = script["subgroup_table"].value.xs(group, level=2)
        section += _subgroups_of(asked, script, group, own)
    return section + _warnings(script, "subgroups")


def _tipping_point(asked: Request, script: Script, index: int) -> Block:
    reference, group = (asked.named(arms(script)[each]) for each in (0, index))
    grid = script[tipping_step(index)].value
    if not grid.converged:
        return Paragraph(f"The tipping point for {group} did not converge.", "warning")
    points = "; ".join(
        f"{b:g} and {a:g}: {p_value(p)}" for (a, b), p in grid.summary().pvalue.items()
    )
    return Figure(
        figures.of_result(grid._replace(groups=(reference, group)).plot),
        f"The p-value for each pair of multipliers. {points}.",
        f"The tipping point for {group}: the same with the rates after leaving multiplied. The "
        "result tips where the shading ends; judge whether such rates are plausible.",
    )


def dropout_section(asked: Request, script: Script) -> list[Block]:
    first = script["missing_at_random"].value
    left = [
        f"{count(n)} with {asked.named(label)}" for label, n in zip(first.groups, first.dropouts)
    ]
    cells = []
    for label, (name, words) in itertools.product(first.groups[1:], ASSUMPTIONS.items()):
        row = script[name].value.summary().loc[label]
        found = with_interval((row.ratio, row.lower, row.upper), ratio), p_value(row.pvalue)
        shown = found if script[name].value.converged else ("It did not converge.", "")
        cells.append([words, asked.named(label), *shown])
    test = "p-value" if asked.margin is None else f"Against a ratio of {asked.margin:g}"
    return [
        Paragraph(
            f"Subjects who left alive before the planned end: {in_a_list(left)}. Their later "
            "events are unknown, so they were simulated under each of these assumptions."
        ),
        Table(
            "If those who left had stayed",
            ["Assumption", "Group", "Rate ratio (95% interval)", test],
            cells,
            IMPUTATION,
        ),
        *(_tipping_point(asked, script, index) for index in range(1, len(first.groups))),
        *_warnings(script, "missing_at_random"),
    ]
