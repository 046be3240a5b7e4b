"""The sentence that a report opens with, and the table behind it."""

import math

from pcjax.present._report import html
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, listed, number, p_value, ratio, time_unit, with_interval

_MOST_SPELLED = 3
_TESTS = {
    "unequal_visits": "test of the areas under the curves",
    "robust": "robust test of the curves",
    "gaps": "log-rank test of the gaps",
    "symmetric": "Behrens-Fisher test",
}


def name_of_test(method: str, weight: str = "constant") -> str:
    name = _TESTS.get(method, f"{method.replace('_', ' ')} test")
    return name if weight == "constant" else f"{name}, with the {weight} weight"


def outcome(asked: Request) -> str:
    if asked.kind == "status":
        return "share with an onset"
    return "rate of events among the living" if asked.has_deaths else "mean number of events"


def _direction(value: float) -> str:
    if value in (0, math.inf):
        return "lower" if value == 0 else "higher"
    if value >= 2:
        return f"{number(value, 2)} times as high"
    change = round(100 * abs(value - 1))
    size = "over 99%" if change == 100 and value < 1 else f"{change}%"
    return f"{size} {'lower' if value < 1 else 'higher'}" if change else "about the same"


def _figures(value: float, lower: float, upper: float) -> str:
    return f"mean ratio {ratio(value)}, 95% interval {ratio(lower)} to {ratio(upper)}"


def _effect(asked: Request, script: Script) -> str:
    effect, ratios = script["effect"].value, script["ratios"].value
    test = script["test"].value if "test" in script else effect
    rows = list(zip(ratios.index, ratios.ratio, ratios.lower, ratios.upper))
    if not (effect.converged and test.converged) or ratios.isna().any(axis=None):
        return "The analysis did not converge, so this page gives no main result."
    p = p_value(test.pvalue)
    chosen = ""
    if test is not effect:
        chosen = f" by the {name_of_test(test.method, getattr(test, 'weight', 'constant'))}"
    adjusted = f", and adjusted for {asked.adjusted}" * bool(asked.adjust)
    start = f"Compared with {asked.named(effect.groups[0])}{adjusted}, the {outcome(asked)} was"
    if len(rows) == 1:
        label, *figures = rows[0]
        doubt = ", which could be chance" * (figures[1] <= 1 <= figures[2])
        return (
            f"{start} {_direction(figures[0])} with {asked.named(label)} "
            f"({_figures(*figures)}; {p}{chosen}){doubt}."
        )
    overall = f"{p}{chosen} for no difference among the {len(rows) + 1} groups"
    if len(rows) > _MOST_SPELLED:
        by_size = sorted(rows, key=lambda row: row[1])
        rows, start = [by_size[0], by_size[-1]], f"{start}, at the two extremes,"
    each = [f"{_direction(r[1])} with {asked.named(r[0])} ({_figures(*r[1:])})" for r in rows]
    return f"{start} {listed(each)}; {overall}."


def _deaths(asked: Request, script: Script) -> str:
    groups = script["groups"].value
    each = [
        f"{count(deaths)} of {count(subjects)} with {asked.named(label)}"
        for label, deaths, subjects in zip(groups.index, groups.deaths, groups.subjects)
    ]
    return f"Deaths: {listed(each)}."


def finding(asked: Request, script: Script) -> list[str]:
    """The sentence, and with deaths one to stand beside it."""
    if asked.by is None:
        row = script["everyone"].value.iloc[0]
        what = f"had {count(row.events)} events"
        if asked.kind == "status":
            what = f"were examined once, and {count(row.events)} had had the onset"
        return [f"{count(row.subjects)} subject{'s' * int(row.subjects != 1)} {what}."]
    return [_effect(asked, script)] + ([_deaths(asked, script)] if asked.has_deaths else [])


def groups_table(asked: Request, script: Script) -> str:
    groups = script["groups"].value
    names = {"median_followup": "median follow-up"}
    if asked.kind == "status":
        groups = groups.drop(columns=["visits", "events"])
        names = {"subjects_with_events": "with an onset", "median_followup": "median time"}
    head = [names.get(name, name.replace("_", " ")).capitalize() for name in groups]
    rows = [
        [asked.named(label), *(number(x) if x % 1 else count(x) for x in row)]
        for label, row in zip(groups.index, groups.to_numpy(float))
    ]
    return html.table(
        f"The subjects, with times in {time_unit(asked.data, asked.unit)}", ["Group", *head], rows
    )


def ratios_table(asked: Request, script: Script) -> str:
    """For three groups or more, where the sentence has only the overall p-value."""
    effect, ratios = script["effect"].value, script["ratios"].value
    if len(ratios) < 2 or not effect.converged:
        return ""
    rows = [
        [
            asked.named(label),
            with_interval((row.ratio, row.lower, row.upper), ratio),
            p_value(row.adjusted_pvalue),
        ]
        for label, row in ratios.iterrows()
    ]
    head = ["Group", "Mean ratio (95% interval)", "With Holm's correction"]
    caption = f"Against {asked.named(effect.groups[0])}. Each interval holds on its own."
    return html.table(caption, head, rows)
