"""The sections that set ratios side by side: the regression, and the other analyses."""

from pcjax._core.types import PyTree
from pcjax.data import EventData
from pcjax.present._report import figures, html
from pcjax.present._report.analysis import codes_as_trial, regression_kind
from pcjax.present._report.finding import name_of_test
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import count, p_value, ratio, term_labels, with_interval

_RATIOS = {
    "means": "Ratio of mean numbers of events",
    "rates": "Ratio of rates",
    "event_rates": "Ratio of rates",
    "ghosh_lin": "Ratio of mean numbers of events, allowing for deaths",
}
# By step: its title, and how it differs from the main analysis.
_OTHERS = {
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


def regression_section(asked: Request, script: Script) -> str:
    if not script["model"].value.converged:
        return html.paragraph("The regression did not converge, so it is not shown.", "warning")
    table, what = script["adjusted"].value, _RATIOS[regression_kind(asked)]
    data: PyTree = script["trial"].value if codes_as_trial(asked) else asked.data
    labels = term_labels(EventData.of(data) if asked.kind == "gaps" else data, asked.formula or ())
    rows = [(labels[name], r.rate_ratio, r.lower, r.upper) for name, r in table.iterrows()]
    caption = "Each ratio holds the other terms fixed. Below 1 means fewer events."
    if any(" × " in row[0] for row in rows):
        caption += (
            " An interaction is a ratio of ratios, and its parts alone hold where the other part "
            "is 0 or at its reference."
        )
    cells = [
        [row[0], with_interval(row[1:], ratio), p_value(p)] for row, p in zip(rows, table.pvalue)
    ]
    head = ["Term", "Ratio (95% interval)", "p-value"]
    return figures.forest_figure(rows, what, caption) + html.table(what, head, cells)


def _remarks(script: Script, name: str) -> list[str]:
    steps = [step for step in (name, f"{name}_ratios", f"{name}_test") if step in script]
    remarks = [message for step in steps for message, _ in script[step].warnings]
    if name == "curves":
        remarks = [message for message, _ in script["curves_test"].warnings]
        remarks += [script["shared"].value.reason] if "shared" in script else []
    return list(dict.fromkeys(filter(None, remarks)))


def sensitivity_section(asked: Request, script: Script) -> str:
    effect = script["effect"].value
    analyses = [("Main analysis", script["ratios"].value, effect, "The mean ratio.")]
    if "test" in script:
        test = script["test"].value
        title = name_of_test(test.method, getattr(test, "weight", "constant"))
        note = script["shared"].value.reason if "shared" in script else ""
        analyses.append((f"The {title}", None, test, f"As asked for. {note}"))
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
        analyses.append((title, table, test, " ".join([purpose, *_remarks(script, name)])))

    rows, cells, several = [], [], len(effect.groups) > 2
    by_group: list[list] = [[] for _ in effect.groups[1:]]
    for title, table, test, words in analyses:
        estimates = []
        if table is not None and len(table) == len(by_group) and test.converged:
            for own, label, row in zip(by_group, effect.groups[1:], table.to_numpy()[:, :3]):
                own.append((f"{label}: {title}" if several else title, *row))
                estimates.append(f"{label}: " * several + with_interval(row, ratio))
        p = p_value(test.pvalue) if test.converged else ""
        cells.append([title, "; ".join(estimates), p, words])
    rows = [row for own in by_group for row in own]
    caption = (
        f"Each against {asked.named(effect.groups[0])}. They rest on different assumptions, and "
        "the data cannot say which is right. Choosing among them afterwards voids the p-value."
    )
    if asked.adjust or asked.strata:
        caption += (
            " Only the main analysis, with or without one subject, is adjusted or stratified."
        )
    head = [
        "Analysis",
        "Ratio (95% interval)",
        "All groups alike" if several else "p-value",
        "What it changes",
    ]
    picture = (
        figures.forest_figure(rows, "Ratio, with 95% interval", caption)
        if len(rows) > len(by_group)
        else html.paragraph(caption)
    )
    return picture + html.table("The same question, asked in other ways", head, cells + skipped)
