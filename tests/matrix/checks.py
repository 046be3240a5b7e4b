"""Every declaration against every feature, and against degenerate data.

A feature is given to a method in two forms that must have the same answer, such as a weight of 2
and a duplicate. A cell that "ignores" must also show its words, and one that "refuses" its remedy.
"""

import inspect
from functools import partial

import numpy as np
import pytest
from matrix import forms as feature_forms
from matrix.cases import (
    CASES,
    FRAMES,
    TIMES,
    family_of,
    own_tuning,
    point,
    read,
    run,
    spread,
    totals,
)
from matrix.known_answers import KNOWN_ANSWERS
from support import close

import pcjax
from pcjax import DataError
from pcjax._core.declarations import DECLARED, FEATURES


def check_refusal(case, feature, forms, words):
    if feature == "clusters":
        assert "cluster" not in inspect.signature(case.call).parameters
    elif feature == "changing_covariates" and case.column is None:
        if "by" in inspect.signature(case.call).parameters and case.frame != "status":
            with pytest.raises(DataError, match="use fit_proportional_rates"):
                case.call(forms.given, by="arm")
    else:
        with pytest.raises(DataError) as refusal:
            run(case, forms.given)
        # Data of another kind, and a column that changes, are refused in words of their own.
        own_words = (
            "at_visits",
            "read_events",
            "Read them with",
            "one visit per subject",
            "use fit_proportional_rates",
        )
        assert any(remedy in str(refusal.value) for remedy in (words, *own_words))


def check_cell(name, feature):
    pcjax.supported()
    case, (verdict, words) = CASES[name], getattr(DECLARED[name], feature)
    if known_answer := KNOWN_ANSWERS.get((name, feature)):
        assert verdict == "uses"
        return known_answer(case)
    own = "estimate", "contrast_test", "cross_validate"
    if name in own and feature not in (*list(FEATURES)[:2], "clusters"):
        return check_handed_on(name, feature)
    if verdict == "uses" and feature in ("time_off_risk", "costs") and case.frame == "visits":
        case = case._replace(frame="times", watched=True)  # only exact times have these
    forms = getattr(feature_forms, feature)(case, verdict)
    if verdict == "refuses":
        return check_refusal(case, feature, forms, words)
    found = run(case, forms.given, **forms.options)
    assert forms.options.get("cost") or words in repr(found)
    assert words or verdict == "uses"
    given = forms.read_off(found) if forms.read_off else point(found, forms.times)
    if forms.answer is not None:
        return close(given, forms.answer, 1e-4)
    expected = run(case, forms.same, **forms.other_options)
    if feature == "sampling_weights" and not hasattr(found, "estimates") and not callable(found):
        return close(given, point(expected), 0.025)  # a statistic, which has the variance in it
    close(given, forms.factor * (forms.read_off or point)(expected), 1e-4, 1e-7)
    if forms.of_spread:  # true clusters have a factor of G / (G - 1), and Student's t
        close(spread(found), spread(expected), 0.025 if feature == "sampling_weights" else 1e-4)


def check_handed_on(name, feature):
    """A user's function decides for itself, so it must get the feature."""
    forms, seen = getattr(feature_forms, feature)(CASES["fit_proportional_rates"], "refuses"), []

    def loss(mean, data):
        seen.append(data)
        return (totals(data) - mean) ** 2

    if name == "estimate":
        found = pcjax.estimate(forms.given, 0.0, loss=loss)
        close(found.params, forms.given.events_by_subject().mean())
    elif name == "cross_validate":
        close(own_tuning(forms.given, loss).scores, np.mean((totals(forms.given) - 1) ** 2))
    else:
        pcjax.contrast_test(forms.given, "site", lambda d, groups: d.weights @ loss(groups, d))
    assert seen[0].changing_columns == forms.given.changing_columns
    assert seen[0].rows.whole == forms.given.rows.whole
    assert type(seen[0]) is type(forms.given) and seen[0].event_types == forms.given.event_types
    for part in ("died", "cost", "_watch", "_life"):
        assert (getattr(seen[0], part, None) is None) == (getattr(forms.given, part, None) is None)


def _empty_group(frame):
    return frame.assign(w=1 * (frame["id"] > 3), arm=frame.arm.mask(frame["id"] <= 3, "c"))


DEGENERATE = {
    "a group with no weight": (_empty_group, {"weights": "w"}, lambda f: f[f["id"] > 3]),
    "a calendar year": (lambda f: f.assign(x=2020 + f.x), {}, lambda f: f),
}


def check_degenerate_data(name, kind):
    case, (change, options, plain) = CASES[name], DEGENERATE[kind]
    frame = FRAMES[case.frame]
    found, expected = (
        point(run(case, data), TIMES)
        for data in (read(case, change(frame), **options), read(case, plain(frame)))
    )
    # Only the scale of a process, which is at x = 0, moves with the origin of x.
    close(*(x[1:] if name == "fit_process" else x for x in (found, expected)), 1e-5, 1e-8)


def check_groups_of_one_subject_or_no_events(name):
    """One subject is refused. No events is a refusal or a result, and never another error."""
    case, frame = CASES[name], FRAMES[CASES[name].frame]
    if name not in ("dropout_test", "visit_test"):  # which compare no groups
        with pytest.raises(DataError, match="one subject"):
            run(case, read(case, frame.assign(arm=frame.arm.mask(frame["id"] == 0, "c"))))
    eventless = read(case, frame.assign(count=frame["count"] * (frame.arm == "a")))
    try:
        assert not np.isnan(point(run(case, eventless))).all()
    except DataError as refusal:
        assert str(refusal).count(".") >= 2  # the fault, and then the remedy


def _checks_of(case):
    for feature in FEATURES:
        yield feature, partial(check_cell, case.name, feature)
    for kind in DEGENERATE if case.column else ():
        yield kind, partial(check_degenerate_data, case.name, kind)
    if case.column == "arm":
        yield "small groups", partial(check_groups_of_one_subject_or_no_events, case.name)


def every_check_of(family):
    """A mark that gives a test each check of these methods in turn, as `check`."""
    cases = [case for case in CASES.values() if family_of(case.name) == family]
    checks = {f"{case.name}-{label}": check for case in cases for label, check in _checks_of(case)}
    assert checks
    return pytest.mark.parametrize("check", checks.values(), ids=checks)
