"""The sections that set ratios side by side: the regression, and the other analyses."""

from pcjax._core.types import PyTree
from pcjax.data import EventData
from pcjax.present._blocks import Block, Paragraph, Table
from pcjax.present._labels import term_labels
from pcjax.present._report import figures
from pcjax.present._report.analysis import arms, codes_as_trial, regression_kind
from pcjax.present._report.finding import has_result, main_pvalue
from pcjax.present._report.methods import name_of_test, regression_model
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, p_value, ratio, with_interval

_RATIOS = {
    "means": "Ratio of mean numbers of events",
    "rates": "Ratio of rates",
    "event_rates": "Ratio of rates",
    "ghosh_lin": "Ratio of mean numbers of events, allowing for deaths",
}
# By step: its title, and how it differs from the main analysis.
_OTHERS = {
    "mean_ratio": ("Mean ratio", "Lets rates change with time, and needs no law for the counts."),
    "poisson": ("Poisson model, robust errors", "Subjects with many events count for more."),
    "informative": (
        "Visits may depend on events",
        "Lets how often and how long a subject is seen depend on its own proneness to events.",
    ),
    "mean": ("Mean number by time {}", "Counts no events after death, so early death lowers it."),
    "while_alive": ("Events per time alive, to time {}", "Sets events against the time lived."),
    "without": ("Without the subject with most events", "Shows what one subject carries."),
    "curves": ("Test of the whole curves", "Needs no steady ratio, and gives no estimate."),
    "gaps": ("Log-rank test of the gaps", "Restarts the clock at each event."),
    "onsets": (
        "Behrens-Fisher test",
        "Asks whether one group's onsets tend to come later, whatever the curves' shapes.",
    ),
}


def regression_section(asked: Request, script: Script) -> list[Block]:
    if not script["model"].value.converged:
        return [Paragraph("The regression did not converge, so it is not shown.", "warning")]
    table, what = script["adjusted"].value, asked.worded(_RATIOS[regression_kind(asked)])
    data: PyTree = script["trial"].value if codes_as_trial(asked) else asked.data
    labels = term_labels(EventData.of(data) if asked.kind == "gaps" else data, asked.formula or ())
    table = table.loc[list(labels)]
    rows = [(labels[name], r.rate_ratio, r.lower, r.upper) for name, r in table.iterrows()]
    caption = asked.worded("Each ratio holds the other terms fixed. Below 1 means fewer events.")
    if any(" × " in row[0] for row in rows):
        caption += (
            " An interaction is a ratio of ratios, and its parts alone hold where the other part "
            "is 0 or at its reference."
        )
    cells = [
        [row[0], with_interval(row[1:], ratio), p_value(p)] for row, p in zip(rows, table.pvalue)
    ]
    head = ["Term", "Ratio (95% interval)", "p-value"]
    return [
        *figures.forest_figure(rows, what, caption),
        Table(what, head, cells, regression_model(asked)),
    ]


def _remarks(script: Script, name: str) -> list[str]:
    steps = [step for step in (name, f"{name}_ratios", f"{name}_test") if step in script]
    remarks = [remark for step in steps for remark in script[step].remarks]
    if name == "curves":
        remarks = script["curves_test"].remarks
        remarks += [script["shared"].value.reason] if "shared" in script else []
    return list(dict.fromkeys(filter(None, remarks)))


def sensitivity_section(asked: Request, script: Script) -> list[Block]:
    groups, ratios = arms(script), script["ratios"].value if has_result(script) else None
    pvalue = script["effect"].value.pvalue if asked.picks_test else main_pvalue(script)
    analyses = [("Main analysis", ratios, pvalue, f"The {asked.main.title}.")]
    if asked.picks_test:
        note = script["shared"].value.reason if "shared" in script else ""
        title = f"The {name_of_test(script['test'].value)}"
        analyses.append((title, None, main_pvalue(script), f"As asked for. {note}"))
    skipped = []
    for name, (title, purpose) in _OTHERS.items():
        if f"{name}_test" not in script:
            continue
        title = title.format(count(script["horizon"].value)) if "{}" in title else title
        test, reason, _ = script[f"{name}_test"]
        table = script[f"{name}_ratios"].value if f"{name}_ratios" in script else None
        if reason or not test.converged:
            skipped.append([title, "", "", f"Not available. {reason or 'It did not converge.'}"])
            continue
        if name == "onsets":
            purpose += (
                f" The chance that an onset with {asked.named(test.groups[0])} is the later, with "
                f"ties halved, is {with_interval((test.effect, *test.interval()))}."
            )
        analyses.append((title, table, test.pvalue, " ".join([purpose, *_remarks(script, name)])))

    cells, several = [], len(groups) > 2
    by_group: dict[str, list] = {asked.named(label): [] for label in groups[1:]}
    for title, table, pvalue, words in analyses:
        estimates = []
        if table is not None and len(table) == len(by_group):
            for (name, own), row in zip(by_group.items(), table.to_numpy()[:, :3]):
                own.append((title, *row))
                estimates.append(f"{name}: " * several + with_interval(row, ratio))
        cells.append([title, "; ".join(estimates), p_value(pvalue), words])
    section: list[Block] = [
        Paragraph(
            "These analyses rest on different assumptions, and the data cannot say which is right. "
            "Choosing among them afterwards voids the p-value."
        )
    ]
    for name, rows in by_group.items():
        caption = f"By analysis, {name} against {asked.named(groups[0])}."
        section += figures.forest_figure(rows, "Ratio, with 95% interval", caption) * (
            len(rows) > 1
        )
    footnote = "Each row has its own model; the methods give their sources."
    if asked.adjust or asked.strata:
        footnote += (
            " Only the main analysis, with or without one subject, and the mean ratio are adjusted "
            "or stratified."
        )
    test_head = "All groups alike" if several else "p-value"
    head = ["Analysis", "Ratio (95% interval)", test_head, "What it changes"]
    return [
        *section,
        Table("The same question, asked in other ways", head, cells + skipped, footnote),
    ]
