"""The sections that show curves over time."""

import math

from pcjax._core.names import in_a_list
from pcjax.present._blocks import (
    Block,
    Figure,
    Paragraph,
    Table,
)
from pcjax.present._report import figures
from pcjax.present._report.analysis import MEASURES, arms, sound
from pcjax.present._report.methods import GAPS, SURVIVAL, curves_model
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, p_value, ratio, time_label, time_unit, with_interval

_MOST_DRAWN, _MOST_TICKS = 8, 7
_MEASURES = {
    "area": "Area under the mean curve",
    "time_alive": "Mean time alive",
    "while_alive": "Events per unit of time alive",
}


def _lines(asked: Request, script: Script, name: str, shape: str) -> figures.Lines:
    prefix = "gap_" * name.startswith("gap_")
    at_risk, times = script[f"{prefix}at_risk"].value, script[f"{prefix}times"].value
    ticks = [times[0]]
    for time in times[1:]:  # visits that are close together would print over each other
        ticks += [time] * (time - ticks[-1] >= times[-1] / (_MOST_TICKS + 2))
    xlabel = time_label(
        asked.data, asked.unit, asked.worded("Time since the last event") if prefix else "Time"
    )
    names = [asked.named(label) for label in at_risk]
    return figures.Lines(script[name].value, at_risk, ticks, names, xlabel, shape)


def _cells(lines: figures.Lines, index: int, time: float, prefix: str = "") -> str:
    rows = lines.part(index)
    columns = (
        [prefix, f"{prefix}_lower", f"{prefix}_upper"] if prefix else ["estimate", "lower", "upper"]
    )
    missing = time not in rows.index or math.isnan(rows.loc[time, columns[0]])
    return "not observed" if missing else with_interval(rows.loc[time, columns])


def _in_words(lines: figures.Lines, what: str, prefix: str = "") -> str:
    time = lines.ticks[-1]
    each = [
        f"{_cells(lines, index, time, prefix)} with {name}"
        if lines.names[1:]
        else _cells(lines, 0, time)
        for index, name in enumerate(lines.names)
        if index or not prefix
    ]
    return f"{what}. At time {count(time)}: {in_a_list(each)}."


def _shown(lines: figures.Lines, what: str, counted: str, caption: str, model: str) -> list[Block]:
    picture: Block = Paragraph(f"{caption} So many groups are tabled and not drawn.")
    if len(lines.names) <= _MOST_DRAWN:
        picture = Figure(figures.curves(lines, what, counted), _in_words(lines, what), caption)
    rows = [
        [name, count(time), count(lines.at_risk.iloc[:, i].loc[time]), _cells(lines, i, time)]
        for i, name in enumerate(lines.names)
        for time in lines.ticks[1:]
    ]
    if lines.names[1:] and len(lines.names) <= 3:
        rows = [
            [count(time), *(_cells(lines, i, time) for i in range(len(lines.names)))]
            for time in lines.ticks[1:]
        ]
        return [picture, Table(f"{what} (95% interval)", [lines.xlabel, *lines.names], rows, model)]
    head = ["Group", lines.xlabel, counted, f"{what} (95% interval)"]
    if not lines.names[1:]:
        head, rows = head[1:], [row[1:] for row in rows]
    return [picture, Table(what, head, rows, model)]


def _missing(script: Script, name: str) -> list[Block]:
    return [Paragraph(f"Not available. {script[name].reason}", "warning")]


def mean_section(asked: Request, script: Script) -> list[Block]:
    if script["curves"].reason:
        return _missing(script, "curves")
    if not script["fits"].value.converged:
        return [Paragraph("The curves did not converge, so they are not shown.", "warning")]
    shape = "points" if asked.schedule else "smooth" if asked.kind == "panel" else "steps"
    lines = _lines(asked, script, "curves", shape)
    what, counted = "Mean number of events", "Under observation" if asked.at_visits else "At risk"
    caption = "Events per subject so far, with pointwise 95% intervals."
    if asked.kind == "status":
        what, counted = "Share with an onset", "Examined then or later"
        caption = "The share whose onset has come, with pointwise 95% intervals."
    elif asked.has_deaths:
        caption += (
            " Death is treated as any other end of follow-up."
            if asked.at_visits
            else " No events follow death, so a group that dies sooner has fewer."
        )
    body = _shown(lines, asked.worded(what), counted, asked.worded(caption), curves_model(asked))
    if 1 < len(lines.names) <= _MOST_DRAWN:
        caption = (
            f"The difference from {lines.names[0]}, with pointwise 95% intervals. Each holds for "
            "one time chosen beforehand, so a band that leaves 0 somewhere is not a test."
        )
        words = _in_words(lines, f"Difference from {lines.names[0]}", "difference")
        body.append(Figure(figures.differences(lines, "Difference"), words, caption))
    return body


def _survival(asked: Request, script: Script) -> list[Block]:
    if "survival" not in script:
        return [Paragraph("Survival is not estimated, as observation starts late or has holes.")]
    if script["survival"].reason:
        return _missing(script, "survival")
    caption = (
        "Kaplan-Meier estimates, with pointwise 95% intervals that treat subjects as independent."
    )
    counted = "Still to be seen at a visit" if asked.at_visits else "At risk"
    return _shown(
        _lines(asked, script, "survival", "steps"), "Share alive", counted, caption, SURVIVAL
    )


def _death_ratios(asked: Request, script: Script) -> list[Block]:
    if "death_ratios" not in script or not sound(script, "effect"):
        return []
    reference, *others = map(asked.named, arms(script))
    rows = [
        [name, with_interval((row.ratio, row.lower, row.upper), ratio), p_value(row.pvalue)]
        for name, row in zip(others, script["death_ratios"].value.itertuples())
    ]
    head = ["Group", "Hazard ratio (95% interval)", "p-value"]
    footnote = "These are from the main analysis's model, between subjects of equal frailty."
    return [Table(f"Death, against {reference}", head, rows, footnote)]


def deaths_section(asked: Request, script: Script) -> list[Block]:
    body = _survival(asked, script) + _death_ratios(asked, script)
    if "measures" not in script:
        return body
    if script["measures"].reason:
        return body + _missing(script, "measures")
    table = script["measures"].value[["estimate", "lower", "upper"]]
    labels = script["groups"].value.index
    rows = [
        [asked.named(label), *(with_interval(table.loc[label].loc[name]) for name in MEASURES)]
        for label in labels
    ]
    caption = (
        f"Up to time {count(script['horizon'].value)} ({time_unit(asked.data, asked.unit)}), with "
        "95% intervals. This horizon was chosen from the follow-up; a trial should fix its own."
    )
    head = ["Group", *map(_MEASURES.__getitem__, MEASURES)]
    return [*body, Table(caption, head, rows, curves_model(asked))]


def gaps_section(asked: Request, script: Script) -> list[Block]:
    if script["gap_curves"].reason:
        return _missing(script, "gap_curves")
    caption = (
        "All gaps pooled, with pointwise 95% intervals. They assume that gaps are independent; see "
        "the checks."
    )
    lines = _lines(asked, script, "gap_curves", "steps")
    return _shown(lines, "Share of gaps that last longer", "Gaps at risk", caption, GAPS)
