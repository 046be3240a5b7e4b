"""The methods in words, for a paragraph with their sources and for the tables' footnotes."""

import importlib
import re
from importlib import resources

from pcjax._core.names import in_a_list
from pcjax.present._blocks import Block, Paragraph, items
from pcjax.present._report.analysis import arms, regression_kind
from pcjax.present._report.primary import PRIMARIES
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count
from pcjax.results.hypothesis import HypothesisTest

_REGRESSIONS = {
    "means": "a proportional means model with a step baseline (Wellner and Zhang 2007)",
    "rates": "a proportional rates model with a step baseline, by the Poisson likelihood",
    "event_rates": "a proportional rates model (Lin, Wei, Yang and Ying 2000)",
    "ghosh_lin": "a proportional means model that allows for deaths (Ghosh and Lin 2002)",
}
_TESTS = {
    "unequal_visits": "test of the areas under the curves",
    "robust": "robust test of the curves",
    "gaps": "log-rank test of the gaps",
    "symmetric": "Behrens-Fisher test",
}
POWER_LAW = (
    "The model is a power law (Crow 1974), in which several subjects have a gamma frailty "
    "(Lawless 1987)."
)
FORECAST = "The forecast's interval draws the model's parameters from their normal law."
IMPUTATION = (
    "Events after withdrawal were imputed 1,000 times from the rate table's model (Keene, Roger, "
    "Hartley and Kenward 2014) and the fits combined (Rubin 1987), which is conservative where the "
    "reference group's rate is used."
)
SURVIVAL = "Survival is the product-limit estimate (Kaplan and Meier 1958)."
GAPS = (
    "The gaps' distribution is their pooled product-limit estimate (Peña, Strawderman and "
    "Hollander 2001)."
)
_TEST_SOURCES = {
    "unequal_visits": " (Zhao and Sun 2011, with a repaired variance)",
    "robust": " (Lawless and Nadeau 1995)",
}


def _ran(script: Script, name: str) -> bool:
    return name in script and not script[name].reason


def name_of_test(test: HypothesisTest) -> str:
    name = _TESTS.get(test.method, f"{test.method.replace('_', ' ')} test")
    weight = getattr(test, "weight", "constant")
    return name if weight == "constant" else f"{name}, with the {weight} weight"


def _model(asked: Request, name: str) -> str:
    strata = in_a_list(list(map(asked.label, asked.strata_columns)))
    design = f", adjusted for {asked.in_words(asked.adjust)}" * bool(asked.adjust)
    if strata and name in ("mean_ratio", "proportional_rates"):
        design += f", within strata of {strata}"
    elif strata:
        design += f", with a term for each stratum of {strata}"
    return PRIMARIES[name].model + design


def main_model(asked: Request) -> str:
    return f"The {asked.main.ratio} was estimated in {_model(asked, asked.primary)}."


def rate_model(asked: Request) -> str:
    return f"The rate table is from {_model(asked, 'event_rates')}."


def subgroups_model(asked: Request) -> str:
    own = PRIMARIES["event_rates"] if asked.primary == "mean_ratio" else asked.main
    return (
        f"For each factor of the subgroups, the {own.title} was refitted with that factor and its "
        "interaction with the groups."
    )


def regression_model(asked: Request) -> str:
    return (
        f"The adjusted ratios are from {_REGRESSIONS[regression_kind(asked)]} in "
        f"{asked.in_words(asked.formula)}, with sandwich errors."
    )


def _effect(asked: Request, script: Script) -> list[str]:
    sentences = [main_model(asked)]
    if asked.primary == "mean_ratio":
        law = "a normal law corrected for skewness (Hall 1992)"
        if shuffles := script["effect"].value.permutations:
            law = f"{count(shuffles)} shuffles of the groups"
        sentences.append(
            f"Its score test has a robust variance and was referred to {law}; the interval holds "
            "the ratios that this test accepts. That combination is pcjax's own, and rests on "
            "simulation."
        )
    else:
        sentences.append("Its tests and intervals are Wald's.")
    if len(arms(script)) > 2:
        sentences.append(
            "The p-values of single groups are corrected for their number (Holm 1979)."
        )
    if asked.picks_test:
        sentences.append(f"The main p-value is from the {_test(script, 'test')}.")
    return sentences


def _test(script: Script, step: str) -> str:
    test = script[step].value
    return name_of_test(test) + _TEST_SOURCES.get(test.method, "")


def curves_model(asked: Request) -> str:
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
        trend = (
            "The test for trend compares each subject with itself (Lawless and Nadeau 1995), by "
            "way of its gaps if there are few subjects with exact times (Lewis and Robinson 1974)."
        )
        sentences += map(asked.worded, (POWER_LAW, FORECAST, trend))
    if _ran(script, "rates") and asked.primary != "event_rates":
        sentences.append(rate_model(asked))
    if asked.subgroups:
        sentences.append(subgroups_model(asked))
    if asked.planned is not None:
        sentences.append(IMPUTATION)
    if _ran(script, "curves"):
        sentences.append(curves_model(asked))
        if asked.by:
            sentences.append(
                "Intervals for their differences combine the groups' own, taken as independent "
                "(Zou and Donner 2008)."
            )
    if _ran(script, "survival"):
        sentences.append(SURVIVAL)
    if _ran(script, "gap_curves"):
        sentences.append(GAPS)
    if asked.formula is not None:
        sentences.append(regression_model(asked))
    others = {
        "mean_ratio_test": "pcjax's own mean ratio",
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
        sentences.append(f"The sensitivity analyses include {in_a_list(used)}.")
    if asked.cluster:
        sentences.append(f"Variances allow for the clusters of {asked.label(asked.cluster)}.")
    version = importlib.import_module("pcjax").__version__
    return [*sentences, f"Tests are two-sided unless stated. The analysis used pcjax {version}."]


def methods_section(asked: Request, script: Script) -> list[Block]:
    text = " ".join(_sentences(asked, script))
    bibliography = resources.files("pcjax").joinpath("references.md").read_text("utf-8")
    entries = re.finditer(r"- ((.*?) \((\d{4}\w?)\).*)", bibliography)
    cited = (
        entry[1] for entry in entries if re.search(rf"\({re.escape(entry[2])} {entry[3]}\b", text)
    )
    return [Paragraph(text), *items(cited, "references")]
