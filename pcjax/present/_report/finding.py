"""The sentences that a report opens with, and the tables behind them."""

import math

import numpy as np

from pcjax._core.names import in_a_list
from pcjax.present._blocks import Block, Paragraph, Table
from pcjax.present._report.analysis import arms, regresses_on_groups
from pcjax.present._report.methods import main_model, name_of_test
from pcjax.present._report.primary import PRIMARIES
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import amount, count, number, p_value, ratio, time_unit, with_interval

_MOST_SPELLED = 3
_SAME = "about the same"


def _outcome(asked: Request) -> str:
    if asked.kind == "status":
        return "share with an onset"
    if asked.has_deaths and asked.primary != "joint":
        return "rate of events among the living"
    return asked.main.outcome


def _direction(value: float) -> str:
    if value in (0, math.inf):
        return "lower" if value == 0 else "higher"
    if value >= 2:
        return f"{number(value, 2)} times as high"
    change = round(100 * abs(value - 1))
    size = "over 99%" if change == 100 and value < 1 else f"{change}%"
    return f"{size} {'lower' if value < 1 else 'higher'}" if change else _SAME


def main_pvalue(script: Script) -> float:
    """NaN where a group has no events, and so no Wald test."""
    test = script["test" if "test" in script else "effect"].value
    return math.nan if test is None else float(test.pvalue)


def has_result(script: Script) -> bool:
    fits = (script[step].value for step in ("effect", "test") if step in script)
    known = script["ratios"].value[["lower", "upper"]].notna().all(axis=None)
    return bool(known and all(fit.converged for fit in fits if fit is not None))


def _effect(asked: Request, script: Script) -> str:
    if not has_result(script):
        return "The analysis gave no estimate with an interval, so there is no main result."
    (reference, *others), ratios = arms(script), script["ratios"].value
    rows = list(zip(others, ratios.ratio, ratios.lower, ratios.upper))

    def figures(value: float, lower: float, upper: float) -> str:
        return f"{asked.main.ratio} {ratio(value)}, 95% interval {ratio(lower)} to {ratio(upper)}"

    p = p_value(main_pvalue(script)) or "a group with no events leaves no p-value"
    if asked.picks_test:
        p += f" by the {name_of_test(script['test'].value)}"
    adjusted = f", and adjusted for {asked.in_words(asked.adjust)}" * bool(asked.adjust)
    start = f"Compared with {asked.named(reference)}{adjusted}, the {_outcome(asked)} was"
    if len(rows) == 1:
        label, value, lower, upper = rows[0]
        doubt = ", which could be chance" * (lower <= 1 <= upper and _direction(value) != _SAME)
        return (
            f"{start} {_direction(value)} with {asked.named(label)} "
            f"({figures(value, lower, upper)}; {p}){doubt}."
        )
    overall = f"{p} for no difference among the {len(rows) + 1} groups"
    if len(rows) > _MOST_SPELLED:
        by_size = sorted(rows, key=lambda row: row[1])
        rows, start = [by_size[0], by_size[-1]], f"{start}, at the two extremes,"
    each = [f"{_direction(r[1])} with {asked.named(r[0])} ({figures(*r[1:])})" for r in rows]
    return f"{start} {in_a_list(each)}; {overall}."


def _deaths(asked: Request, script: Script) -> str:
    groups = script["groups"].value
    each = [
        f"{count(deaths)} of {count(subjects)} with {asked.named(label)}"
        for label, deaths, subjects in zip(groups.index, groups.deaths, groups.subjects)
    ]
    return f"Deaths: {in_a_list(each)}."


def _margin(asked: Request, script: Script) -> str:
    side = {"less": "below", "greater": "above"}.get(asked.alternative, "other than")
    alpha, sides = (0.05, "two") if asked.alternative == "two-sided" else (0.025, "one")
    each = [
        f"{'' if p < alpha else 'not '}shown to be {side} {asked.margin:g} with "
        f"{asked.named(label)} ({sides}-sided {p_value(p)})"
        if p >= 0
        else f"not tested against {asked.margin:g} with {asked.named(label)}, for want of an error"
        for label, p in zip(arms(script)[1:], np.ravel(script["margin_pvalues"].value))
    ]
    return f"At the {alpha:.1%} level, the {asked.main.ratio} was {in_a_list(each)}."


def finding(asked: Request, script: Script) -> list[str]:
    """The main sentence, and those on any deaths and margin."""
    if asked.by is None:
        row = script["everyone"].value.iloc[0]
        what = f"had {count(row.events)} events"
        if "total_cost" in script:
            what += f", which cost {amount(script['total_cost'].value)} in all"
        if asked.kind == "status":
            what = f"were examined once, and {count(row.events)} had had the onset"
        return [
            asked.worded(f"{count(row.subjects)} subject{'s' * int(row.subjects != 1)} {what}.")
        ]
    sentences = [_effect(asked, script)]
    sentences += [_deaths(asked, script)] if asked.has_deaths else []
    return sentences + ([] if asked.margin is None else [_margin(asked, script)])


def groups_table(asked: Request, script: Script) -> Table:
    groups = script["groups"].value
    names = {"median_followup": "median follow-up"}
    if asked.kind == "status":
        groups = groups.drop(columns=["visits", "events"])
        names = {"subjects_with_events": "with an onset", "median_followup": "median time"}
    head = [asked.worded(names.get(name, name.replace("_", " "))).capitalize() for name in groups]
    rows = [
        [asked.named(label), *(number(x) if x % 1 else count(x) for x in row)]
        for label, row in zip(groups.index, groups.to_numpy(float))
    ]
    caption = asked.worded("The subjects, with times in ") + time_unit(asked.data, asked.unit)
    return Table(caption, ["Group", *head], rows)


def _why_pvalues_differ(asked: Request, script: Script) -> str:
    """One sentence, which quotes the other p-values where each is a single number."""

    def quoted(step: str) -> str:
        found = script[step].value
        shown = p_value(found.pvalue) if found is not None and len(arms(script)) == 2 else ""
        return f" ({shown})" * bool(shown)

    others = []
    if asked.primary != "event_rates" and "rates" in script:
        others.append(f"the rate table {PRIMARIES['event_rates'].assumes}{quoted('rates')}")
    if asked.primary != "mean_ratio":
        others.append(
            f"the mean ratio {PRIMARIES['mean_ratio'].assumes}{quoted('mean_ratio_test')}"
        )
    if regresses_on_groups(asked):
        others.append("the regression has covariates of its own")
    if asked.planned is not None:
        others.append("the analysis of dropout fills in unseen events")
    others.append("each sensitivity analysis changes an assumption")
    main = name_of_test(script["test"].value) if asked.picks_test else asked.main.title
    return (
        f"The main p-value is from the {main}, and the others for the groups differ from it "
        f"because their models do: {'; '.join(others)}."
    )


def main_result(asked: Request, script: Script) -> list[Block]:
    if asked.by is None or not has_result(script):
        return []
    (reference, *others), ratios = arms(script), script["ratios"].value
    pvalues = ratios.adjusted_pvalue if others[1:] else [main_pvalue(script)]
    rows = [
        [asked.named(label), with_interval((row.ratio, row.lower, row.upper), ratio), p_value(p)]
        for label, row, p in zip(others, ratios.itertuples(), pvalues)
    ]
    head = ["Group", f"{asked.main.ratio.capitalize()} (95% interval)", "p-value"]
    footnote = main_model(asked)
    if others[1:]:
        footnote += " The p-values have Holm's correction, and each interval holds on its own."
    caption = f"The main result, against {asked.named(reference)}"
    return [Table(caption, head, rows, footnote), Paragraph(_why_pvalues_differ(asked, script))]
