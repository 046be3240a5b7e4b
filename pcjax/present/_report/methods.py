"""The methods in a paragraph, with their sources."""

import importlib
import re
from importlib import resources

from pcjax.present._report import html
from pcjax.present._report.analysis import regression_kind
from pcjax.present._report.finding import name_of_test
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, listed

_REGRESSIONS = {
    "means": "a proportional means model with a step baseline (Wellner and Zhang 2007)",
    "rates": "a proportional rates model with a step baseline, by the Poisson likelihood",
    "event_rates": "a proportional rates model (Lin, Wei, Yang and Ying 2000)",
    "ghosh_lin": "a proportional means model that allows for deaths (Ghosh and Lin 2002)",
}
_TEST_SOURCES = {
    "unequal_visits": " (Zhao and Sun 2011, with a repaired variance)",
    "robust": " (Lawless and Nadeau 1995)",
}


def _ran(script: Script, name: str) -> bool:
    return name in script and not script[name].reason


def _effect(asked: Request, script: Script) -> list[str]:
    effect = script["effect"].value
    strata = [asked.strata] if isinstance(asked.strata, str) else list(asked.strata or ())
    design = f", adjusted for {asked.adjusted}" * bool(asked.adjust)
    design += f", within strata of {listed(strata)}" * bool(strata)
    law = "a normal law corrected for skewness (Hall 1992)"
    if effect.permutations:
        law = f"{count(effect.permutations)} shuffles of the groups"
    sentences = [
        "The mean ratio was estimated in a negative binomial working model with piecewise constant "
        f"rates (Lawless 1987){design}. Its "
        "score "
        f"test has a robust variance and was referred to {law}; the interval holds the ratios that "
        "this test accepts. That combination is pcjax's own, and rests on simulation."
    ]
    if len(effect.groups) > 2:
        sentences.append(
            "The p-values of single groups are corrected for their number (Holm 1979)."
        )
    if "test" in script:
        sentences.append(f"The main p-value is from the {_test(script, 'test')}.")
    return sentences


def _test(script: Script, step: str) -> str:
    test = script[step].value
    name = name_of_test(test.method, getattr(test, "weight", "constant"))
    return name + _TEST_SOURCES.get(test.method, "")


def _curves(asked: Request) -> str:
    subsampled = "with intervals by subsampling (Politis and Romano 1994)."
    if asked.kind == "status":
        return f"The share with an onset is an isotonic regression (Ayer et al. 1955), {subsampled}"
    if not asked.at_visits:
        source = "Ghosh and Lin 2000" if asked.has_deaths else "Lawless and Nadeau 1995"
        return f"The mean curves are nonparametric, with robust intervals ({source})."
    if asked.schedule:
        return (
            "The means at the visits maximise the Poisson likelihood (Wellner and Zhang 2000), "
            f"{subsampled}"
        )
    return (
        "The mean curves are monotone cubic splines that maximise the Poisson likelihood (Lu, "
        "Zhang and Huang 2007), with sandwich intervals."
    )


def _sentences(asked: Request, script: Script) -> list[str]:
    sentences = _effect(asked, script) if asked.by else []
    if _ran(script, "process"):
        sentences.append(
            "The forecast is from a power law (Crow 1974), in which several units have a gamma "
            "frailty (Lawless 1987). Its interval draws the parameters from their normal law. The "
            "test for trend compares each unit with itself (Lawless and Nadeau 1995), by way of "
            "its gaps if there are few units with exact times (Lewis and Robinson 1974)."
        )
    if _ran(script, "rates"):
        sentences.append(
            "The rate table is a negative binomial regression of the totals (Lawless 1987)."
        )
    if asked.subgroups:
        sentences.append(
            "For each subgroup it was refitted with the factor and its interaction with the groups."
        )
    if asked.planned is not None:
        sentences.append(
            "Events after withdrawal were imputed 1,000 times (Keene, Roger, Hartley and Kenward "
            "2014) and the fits combined (Rubin 1987), which is conservative where the reference "
            "group's rate is used."
        )
    if _ran(script, "curves"):
        sentences.append(_curves(asked))
        if asked.by:
            sentences.append(
                "Intervals for their differences combine the groups' own, taken as independent "
                "(Zou and Donner 2008)."
            )
    if _ran(script, "survival"):
        sentences.append("Survival is the product-limit estimate (Kaplan and Meier 1958).")
    if _ran(script, "gap_curves"):
        sentences.append(
            "The gaps' distribution is their pooled product-limit estimate (Peña, Strawderman "
            "and Hollander 2001)."
        )
    if asked.formula is not None:
        terms = asked.formula if isinstance(asked.formula, str) else " + ".join(asked.formula)
        sentences.append(
            f"The adjusted ratios are from {_REGRESSIONS[regression_kind(asked)]} in {terms}, "
            "with sandwich errors."
        )
    others = {
        "poisson": _REGRESSIONS["means" if asked.at_visits else "event_rates"],
        "informative": "a model with informative visits (Huang, Wang and Zhang 2006)",
        "while_alive": "ratios at a horizon that allow for deaths (Ghosh and Lin 2000)",
    }
    used = [words for step, words in others.items() if _ran(script, step)]
    used += [
        f"the {_test(script, s)}"
        for s in ("curves_test", "gaps_test", "onsets_test")
        if _ran(script, s)
    ]
    if used:
        sentences.append(f"The sensitivity analyses include {listed(used)}.")
    if asked.cluster:
        sentences.append(f"Variances allow for the clusters of {asked.cluster}.")
    version = importlib.import_module("pcjax").__version__
    return [*sentences, f"Tests are two-sided unless stated. The analysis used pcjax {version}."]


def methods_section(asked: Request, script: Script) -> str:
    text = " ".join(_sentences(asked, script))
    bibliography = resources.files("pcjax").joinpath("references.md").read_text("utf-8")
    entries = re.finditer(r"- ((.*?) \((\d{4})\).*)", bibliography)
    cited = (entry[1] for entry in entries if f"({entry[2]} {entry[3]}" in text)
    return html.paragraph(text) + html.items(cited, "references")
