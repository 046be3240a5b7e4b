"""The sections that show curves over time."""

import math

from pcjax.present._report import figures, html
from pcjax.present._report.analysis import MEASURES
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, listed, time_label, time_unit, with_interval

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
    xlabel = time_label(asked.data, asked.unit, "Time since the last event" if prefix else "Time")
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
    return f"{what}. At time {count(time)}: {listed(each)}."


def _shown(lines: figures.Lines, what: str, counted: str, caption: str) -> str:
    picture = ""
    if len(lines.names) <= _MOST_DRAWN:
        picture = html.figure(figures.curves(lines, what, counted), _in_words(lines, what), caption)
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
        return picture + html.table(f"{what} (95% interval)", [lines.xlabel, *lines.names], rows)
    head = ["Group", lines.xlabel, counted, f"{what} (95% interval)"]
    if not lines.names[1:]:
        head, rows = head[1:], [row[1:] for row in rows]
    return picture + html.table(what if picture else caption, head, rows)


def _missing(script: Script, name: str) -> str:
    return html.paragraph(f"Not available. {script[name].reason}", "warning")


def mean_section(asked: Request, script: Script) -> str:
    if script["curves"].reason:
        return _missing(script, "curves")
    if not script["fits"].value.converged:
        return html.paragraph("The curves did not converge, so they are not shown.", "warning")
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
    body = _shown(lines, what, counted, caption)
    if 1 < len(lines.names) <= _MOST_DRAWN:
        caption = (
            f"The difference from {lines.names[0]}, with pointwise 95% intervals. Each holds for "
            "one time chosen beforehand, so a band that leaves 0 somewhere is not a test."
        )
        words = _in_words(lines, f"Difference from {lines.names[0]}", "difference")
        body += html.figure(figures.differences(lines, "Difference"), words, caption)
    return body


def deaths_section(asked: Request, script: Script) -> str:
    if "survival" not in script:
        return html.paragraph("Survival is not estimated, as observation starts late or has holes.")
    if script["survival"].reason:
        return _missing(script, "survival")
    caption = (
        "Kaplan-Meier estimates, with pointwise 95% intervals that treat subjects as independent."
    )
    counted = "Still to be seen at a visit" if asked.at_visits else "At risk"
    body = _shown(_lines(asked, script, "survival", "steps"), "Share alive", counted, caption)
    if "measures" not in script or script["measures"].reason:
        return body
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
    return body + html.table(caption, ["Group", *map(_MEASURES.__getitem__, MEASURES)], rows)


def gaps_section(asked: Request, script: Script) -> str:
    if script["gap_curves"].reason:
        return _missing(script, "gap_curves")
    caption = (
        "All gaps pooled, with pointwise 95% intervals. They assume that gaps are independent; see "
        "the checks."
    )
    lines = _lines(asked, script, "gap_curves", "steps")
    return _shown(lines, "Share of gaps that last longer", "Gaps at risk", caption)
