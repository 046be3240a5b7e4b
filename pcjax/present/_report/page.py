"""Running a report's analysis, and putting its sections in order."""

import importlib
from collections.abc import Mapping, Sequence

from pcjax._core.errors import AssumptionWarning, warn
from pcjax._core.terminal import printable
from pcjax.present._blocks import Block, Heading, Lead, Listing, Paragraph, Table, items
from pcjax.present._report.analysis import analyse
from pcjax.present._report.checks import all_checks, checks_section
from pcjax.present._report.finding import finding, groups_table, main_result
from pcjax.present._report.methods import methods_section
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script

# Their warnings bear on the main results. Those of other steps stand beside their own numbers.
_MAIN = ("effect", "ratios", "test", "model", "fits", "curves", "survival")


def _sections(asked: Request, script: Script) -> dict[str, list[Block]]:
    from pcjax.present._report import account, costs, curves, fleet, models, plan

    first = "Onsets over time" if asked.kind == "status" else "Events over time"
    sections = {first: curves.mean_section(asked, script)}
    if "total_cost" in script:
        sections["What have they cost?"] = costs.costs_section(asked, script)
    if "forecast" in script:
        sections["Are events speeding up?"] = fleet.trend_section(asked, script)
        sections["How many will come?"] = fleet.forecast_section(asked, script)
    if "rates" in script:
        sections["Rates of events"] = plan.rates_section(asked, script)
    if asked.subgroups:
        sections["Subgroups"] = plan.subgroups_section(asked, script)
    if asked.planned is not None:
        sections["Those who left early"] = plan.dropout_section(asked, script)
    if asked.has_deaths:
        sections["Deaths"] = curves.deaths_section(asked, script)
    if asked.kind == "gaps":
        sections["Times between events"] = curves.gaps_section(asked, script)
    if asked.formula is not None:
        sections["Adjusted ratios"] = models.regression_section(asked, script)
    sections["Checks of the assumptions"] = checks_section(all_checks(asked, script))
    if asked.by is not None:
        sections["Sensitivity"] = models.sensitivity_section(asked, script)
    sections["What was read"] = account.account_section(asked, script)
    return sections | {"Methods": methods_section(asked, script)}


def _repeating(
    asked: Request, script: Script, source: str | None, options: Mapping[str, object]
) -> list[Block]:
    opening = f"data = {source}" if source else "# Let data be what was given to pcjax.report."
    if "weight=weight" in script.text(""):
        opening += "\n# Let weight be the weight that was given to it."
    settings = {
        name: getattr(asked, name)
        for name in (
            "by",
            "reference",
            "adjust",
            "strata",
            "cluster",
            "formula",
            "method",
            "weight",
            "seed",
            "margin",
            "planned",
        )
    }
    settings["primary"] = asked.primary if asked.by else None
    rows = [
        (name, getattr(value, "__name__", str(value)))
        for name, value in (settings | dict(options)).items()
        if value is not None
    ]
    return [
        Paragraph("These calls give every number on this page. Print a name to see its table."),
        Listing(script.text(opening)),
        Table("Settings", ["Setting", "Value"], rows),
    ]


def _without_effect(asked: Request) -> list[str]:
    """What was asked for, and has no place in a report of these data."""
    no_groups, onsets = "there are no groups to compare", "each subject was examined only once"
    cases = (
        ("method= and weight=", asked.picks_test and asked.by is None, no_groups),
        ("per=", asked.per is not None and asked.kind == "status", onsets),
        ("horizon=", asked.horizon is not None and asked.kind == "status", onsets),
        ("in_service=", asked.in_service is not None and asked.kind == "status", onsets),
        (
            "alternative=",
            asked.alternative != "less" and asked.margin is None,
            "no margin= was given",
        ),
    )
    return [f"{option} had no effect, as {reason}." for option, idle, reason in cases if idle]


def contents(
    asked: Request, source: str | None, options: Mapping[str, object], notes: Sequence[str]
) -> tuple[list[Block], str]:
    """The report from first to last, and its opening."""
    script = analyse(asked, lambda: importlib.import_module("pcjax.present._report.figures"))
    from pcjax.present._report.fleet import answers

    sections = _sections(asked, script)
    sections["To repeat this analysis"] = _repeating(asked, script, source, options)
    raised = dict(pair for name in _MAIN if name in script for pair in script[name].warnings)
    raised |= dict.fromkeys(_without_effect(asked), AssumptionWarning)
    for message, category in raised.items():
        warn(message, category)
    doubts = [
        f"{check.question} It seems so; see the checks."
        for check in all_checks(asked, script)
        if check.state == "doubt"
    ]
    opening = finding(asked, script) + answers(asked, script)
    content = [
        Lead(opening),
        *items([*notes, *raised, *doubts], "warning"),
        *main_result(asked, script),
        groups_table(asked, script),
    ]
    for name, section in sections.items():
        content += [Heading(asked.worded(name)), *section]
    return content, printable(" ".join(opening))
