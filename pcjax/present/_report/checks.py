"""The assumptions, whether each was checked, and what that means for the result."""

from pcjax._core.names import in_a_list
from pcjax.data import PanelData
from pcjax.present._blocks import Block, Check, Paragraph
from pcjax.present._report.analysis import arms, sound
from pcjax.present._report.request import Request
from pcjax.present._report.script import Script
from pcjax.present._words import number, p_value

_SLIGHT = 0.02  # a share of follow-up. A test can find far less, where all leave at about one time.
# By step: the question, what a small p-value means, and what is at stake otherwise.
_TESTED = {
    "steady": (
        "Does the ratio change over time?",
        "The main ratio is then an average over follow-up. Read the curves for when the groups "
        "differ. Leaving after events can look the same.",
        "One ratio sums up the curves only if it is steady.",
    ),
    "dropout": (
        "Do subjects leave, or die, after events?",
        "Those who stay are then not typical, so the later part of each curve is biased. A ratio "
        "is biased too if the groups differ in this.",
        "The estimates assume that leaving is unrelated to events. Events that nobody recorded "
        "before a subject left cannot be checked.",
    ),
    "visits": (
        "Does the next visit depend on the events so far?",
        "The curves and ratios may then be biased. Any analysis below that lets visits depend on "
        "events shows by how much.",
        "The estimates assume that visit times are unrelated to events.",
    ),
    "schedules": (
        "Are the groups seen on different schedules?",
        "The main analysis allows for that, but tests that assume one schedule do not. If visits "
        "make events more likely to be found, the group seen more will seem worse.",
        "The main analysis does not need one schedule.",
    ),
    "followup": (
        "Are the groups followed for different lengths of time?",
        "{main.unequal_follow_up} Ask why they differ.",
        "Unequal follow-up would make the reasons for leaving matter more.",
    ),
    "deaths": (
        "Do the groups differ in survival?",
        "The living are then not alike in the groups. {main.unequal_deaths}",
        "A difference would make the rates among the living harder to compare.",
    ),
}


def _tested(asked: Request, script: Script, name: str) -> Check:
    question, doubt, stake = (asked.worded(text.format(main=asked.main)) for text in _TESTED[name])
    test, reason, _ = script[name]
    if reason or not test.converged:
        return Check(
            question, "Not checked.", f"{reason or 'It did not converge.'} {stake}", "unchecked"
        )
    if test.pvalue < 0.05 and name == "followup":
        means = script["mean_followup"].value
        each = in_a_list(
            f"{number(x, 4)} with {asked.named(a)}" for a, x in zip(arms(script), means)
        )
        if max(means) <= (1 + _SLIGHT) * min(means):
            return Check(question, f"Hardly, on average. The means are {each}.", stake, "quiet")
        verdict = f"The data suggest so ({p_value(test.pvalue)}). The means are {each}."
        return Check(question, verdict, doubt, "doubt")
    if test.pvalue < 0.05:
        return Check(question, f"The data suggest so ({p_value(test.pvalue)}).", doubt, "doubt")
    return Check(question, f"No sign of it ({p_value(test.pvalue)}).", stake, "quiet")


def _unchecked(question: str, meaning: str) -> Check:
    return Check(question, "Not checked.", meaning, "unchecked")


def _independence(asked: Request, script: Script) -> Check:
    alike = "batches" if asked.is_fleet else "families"
    question = asked.worded(f"Do subjects come in clusters, such as sites or {alike}?")
    if asked.cluster:
        meaning = (
            f"The ratios and mean curves allow for the clusters of {asked.label(asked.cluster)}, "
            "and assume that those are independent. The checks of leaving, visits "
            "and survival ignore them."
        )
        return Check(question, "Yes, as given.", meaning, "quiet")
    if "nested" in script and (column := script["nested"].value):
        meaning = (
            f"Each value of column {column} lies in one group. If those were assigned whole, the "
            f"intervals are too narrow and the p-values too small; rerun with cluster={column!r}."
        )
        return Check(question, "They may.", meaning, "doubt")
    return _unchecked(question, "Every interval and p-value assumes that they are independent.")


def _from_the_design(asked: Request, script: Script) -> list[Check]:
    checks, data = [], asked.timed
    if asked.kind == "status":
        meaning = "One examination each cannot show it. The estimates assume that it did not."
        checks.append(_unchecked("Did the onset affect when a subject was examined?", meaning))
    if isinstance(data, PanelData) and data.visits.end_at_events():
        meaning = "These methods are then wrong for them. Read the file as event times."
        checks.append(
            Check("Are the rows events and not visits?", "They look so.", meaning, "doubt")
        )
    if asked.kind == "gaps":
        question, found = "Do a subject's gaps resemble each other?", script["gap_fits"]
        stake = (
            "The pooled gap curves assume that they do not. The main analysis and mean curves "
            "allow for it."
        )
        if found.reason:
            checks.append(_unchecked(question, stake))
        elif found.warnings:
            meaning = f"Short gaps are then over-represented, and the intervals too narrow. {stake}"
            checks.append(Check(question, "The data suggest so.", meaning, "doubt"))
        else:
            checks.append(Check(question, "No sign of it.", stake, "quiet"))
    if asked.by and asked.at_visits and "schedules" not in script:
        checks.append(_unchecked(_TESTED["schedules"][0], "The subjects have weights."))
    if asked.by and asked.kind != "status" and asked.followed_alike:
        meaning = "All who stayed alive were followed for the same time."
        checks.append(Check(_TESTED["followup"][0], "No.", meaning, "quiet"))
    if asked.by and asked.has_deaths and "deaths" not in script:
        checks.append(_unchecked(_TESTED["deaths"][0], "Observation starts late or has holes."))
    if data.died is None and asked.kind != "status":
        meaning = "No deaths were given, so all follow-up is taken to end for other reasons."
        checks.append(_unchecked("Did death, or the like, end any follow-up?", meaning))
    pooled = "effect" if asked.primary == "mean_ratio" else "mean_ratio_test"
    if asked.by and asked.kind != "status" and sound(script, pooled):
        verdict = (
            "With the groups pooled, their relative rates have variance "
            f"{number(script[pooled].value.dispersion, 2)}."
        )
        meaning = "It is 0 for Poisson counts. The intervals and p-values allow for any value."
        checks.append(Check("How much do subjects differ?", verdict, meaning, "quiet"))
    if asked.by:
        meaning = "The data cannot show it. If not, a difference may have other causes."
        checks.append(_unchecked("Were the groups assigned at random?", meaning))
    if asked.formula is not None:
        meaning = "The adjusted ratios assume that each term multiplies the events, steadily."
        checks.append(_unchecked("Does the regression have the right form?", meaning))
    return checks


def all_checks(asked: Request, script: Script) -> list[Check]:
    """Those that raise a doubt come first."""
    checks = [_tested(asked, script, name) for name in _TESTED if name in script]
    for check in _from_the_design(asked, script):
        question, meaning = map(asked.worded, (check.question, check.meaning))
        checks.append(Check(question, check.verdict, meaning, check.state))
    order = ("doubt", "quiet", "unchecked")
    return sorted([*checks, _independence(asked, script)], key=lambda c: order.index(c.state))


def checks_section(checks: list[Check]) -> list[Block]:
    opening = (
        "A check that finds nothing does not prove an assumption, least of all in a small study."
    )
    return [Paragraph(opening), *checks]
