"""Running a report's analysis, and putting its sections in order."""

import importlib
import string
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

from pcjax._compiling.kernels import collector_paused
from pcjax._core.errors import warn
from pcjax._core.progress import working
from pcjax._core.terminal import printable
from pcjax.present._report import html
from pcjax.present._report.analysis import analyse
from pcjax.present._report.checks import all_checks, checks_section
from pcjax.present._report.finding import finding, groups_table, ratios_table
from pcjax.present._report.methods import methods_section
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script

# Their warnings bear on the main results. Those of other steps stand beside their own numbers.
_MAIN = ("effect", "ratios", "test", "model", "fits", "curves", "survival")


def _sections(asked: Request, script: Script) -> dict[str, str]:
    from pcjax.present._report import account, curves, fleet, models, plan

    sections = {
        "Onsets over time" if asked.kind == "status" else "Events over time": curves.mean_section(
            asked, script
        )
    }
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
) -> str:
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
    rows = [
        (name, getattr(value, "__name__", str(value)))
        for name, value in (settings | dict(options)).items()
        if value is not None
    ]
    return (
        html.paragraph("These calls give every number on this page. Print a name to see its table.")
        + html.code(script.text(opening))
        + html.table("Settings", ["Setting", "Value"], rows)
    )


def write_page(
    asked: Request,
    title: str,
    source: str | None,
    options: Mapping[str, object],
    notes: Sequence[str],
) -> tuple[str, str]:
    """The page, and its opening."""
    with working("Analysing"), collector_paused():
        script = analyse(asked)
        script.run(lambda: importlib.import_module("pcjax.present._report.figures"))
        sections = _sections(asked, script)
    sections["To repeat this analysis"] = _repeating(asked, script, source, options)
    raised = dict(pair for name in _MAIN if name in script for pair in script[name].warnings)
    for message, category in raised.items():
        warn(message, category)
    doubts = [
        f"{c.question} It seems so; see the checks."
        for c in all_checks(asked, script)
        if c.state == "doubt"
    ]
    from pcjax.present._report.fleet import answers
    from pcjax.present._report.plan import margin_sentence

    opening = finding(asked, script) + margin_sentence(asked, script) + answers(asked, script)
    body = [
        f'<div class="lead">{"".join(map(html.paragraph, opening))}</div>',
        html.items(dict.fromkeys([*notes, *raised, *doubts]), "warning"),
        groups_table(asked, script),
        ratios_table(asked, script) if asked.by else "",
        *(f"<section><h2>{name}</h2>\n{content}</section>" for name, content in sections.items()),
    ]
    page = string.Template(
        resources.files("pcjax.present").joinpath("report.html").read_text("utf-8")
    )
    text = page.substitute(title=printable(escape(title)), body=printable("\n".join(body)))
    return text, printable(" ".join(opening))
