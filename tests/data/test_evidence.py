"""`check` is certain only with nothing left to guess, and otherwise asks."""

import collections
import io
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from generated_files import NOT_PLAIN, SHAPES, distracted, generated, renamed

import pcjax
from pcjax import DataError, DataWarning, check
from pcjax._core.names import amended
from pcjax.cli import main


def totals_of(data):
    if isinstance(data, pcjax.GapData):
        return data.n_subjects, data.event.sum(), data.gap.sum(), 0
    rows = data.rows
    deaths = 0 if getattr(data, "died", None) is None else data.died.sum()
    return data.n_subjects, rows.count.sum(), (rows.time - rows.start).sum(), deaths


def is_right(found, shape, right):
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a certain reading draws no doubt
        data = found.read()
    at_visits = any(word in shape for word in ("visits", "totals", "exposure"))
    return np.allclose(totals_of(data), right) and isinstance(data, pcjax.PanelData) == at_visits


def answered(frame, **options):
    """The check after the first answer to each question."""
    while (found := check(frame, **options)).questions and found.questions[0].answers[0].options:
        options = amended(options, found.questions[0].answers[0].options)
    return found


def verdicts(names, repeats, distract=False, seed=0):
    """How often it is certain and right, certain and wrong, or asks; in all and by shape."""
    rng, found = np.random.default_rng(seed), collections.Counter()
    for shape in SHAPES * repeats:
        frame, right = generated(rng, shape)
        seen = check(renamed(rng, distracted(rng, frame) if distract else frame, names))
        verdict = (
            "asks" if not seen.certain else "right" if is_right(seen, shape, right) else "wrong"
        )
        found.update([verdict, (verdict, shape)])
    return found


@pytest.mark.parametrize("shape", SHAPES)
def test_ordinary_names_need_no_question_or_the_first_answers(shape):
    rng = np.random.default_rng(0)
    frame, right = generated(rng, shape)
    frame = renamed(rng, frame, "ordinary")
    assert check(frame).certain == (shape not in NOT_PLAIN)
    assert is_right(answered(frame), shape, right)


@pytest.mark.thorough
@pytest.mark.parametrize("names", ["ordinary", "misleading", "foreign", "meaningless"])
def test_never_certain_and_wrong_among_distracting_columns(names):
    found = verdicts(names, 3 if names == "ordinary" else 1, distract=True)
    assert not found["wrong"] and (names != "meaningless" or not found["right"]), found


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")))


ASKED = {
    "a death among the codes": (
        "id,time,status / a,3,2 / a,5,2 / a,9,1 / b,4,2 / b,8,0 / c,2,1",
        "'status' holds 0, 1 and 2. 1 is only ever on a subject's last row. Which are events",
        "3 subjects, 3 events, 19 units of time at risk, 2 deaths",
    ),
    "a flag that may be a death": (
        "id,time,event,x / a,3,1,0 / a,5,1,0 / a,9,0,1 / b,4,1,0 / b,8,0,0 / c,2,0,1",
        "Does a column say who died?",
        "3 subjects, 3 events, 19 units of time at risk, 2 deaths",
    ),
    "a flag for the last visit": (
        "id,time,k,v4 / a,1,3,0 / a,2,0,0 / a,3,2,1 / b,1,0,0 / b,2,1,0 / b,3,1,1",
        "Which column gives the events?",
        "2 subjects, 7 events, 6 units of time at risk",
    ),
    "censoring": (
        "id,gap,censored / 1,5,no / 2,8,yes",
        "Which column gives the events?",
        "2 subjects, 1 event, 13 units of time at risk",
    ),
    "windows": (
        "id,t,event / a,2,Start / a,3,Fail / a,5,End / a,8,Start / a,9,End / b,0,Start / b,4,End",
        "Start comes before a subject's other rows",
        "2 subjects, 1 event, 8 units of time at risk",
    ),
    "ids that start again": (
        "site,id,time,count / n,1,2,2 / n,1,6,0 / s,1,3,1 / s,1,5,2",
        "If the ids start again",
        "2 subjects, 5 events, 11 units of time at risk",
    ),
    "one system": (
        "n,gap,elapsed / 1,4,4 / 2,7,11 / 3,9,20 / 4,2,22",
        "Which column tells the subjects",
        "1 subject, 4 events, 22 units of time at risk",
    ),
    "a running number": (
        "rig,hours,failures / A,6,1 / A,19,2 / A,44,3 / B,15,1 / B,70,2",
        "Which column gives the events?",
        "2 subjects, 5 events, 114 hours at risk",
    ),
    "many units": (
        "id,time,event,qty / a,2,1, / a,6,0, / b,5,0,40",
        "Is a subject one of several?|'qty' changes",
        "41 subjects, 1 event, 206 units of time at risk",
    ),
    "a baseline count": (
        "id,y0,y1,y2 / 1,12,3,4 / 2,7,1,0",
        "numbered columns",
        "2 subjects, 8 events, 4 units of time at risk",
    ),
    "gaps side by side": (
        "id,time1,failed1,time2,failed2 / 1,9,1,2,1 / 2,4,1,5,0",
        "numbered columns",
        "2 subjects, 3 events, 20 units of time at risk",
    ),
    "a dated log": (
        "date,pressID / 2023-01-04,1 / 2023-01-07,1 / 2023-01-09,1 / 2023-01-05,2 / 2023-01-06,2",
        "Which column tells the subjects",
        "2 subjects, 5 events, 7 days at risk",
    ),
    "a fault with remedies": (
        "id,time,count / a,1,2 / a,2, / a,3,0 / b,1,1",
        "has a missing value",
        "2 subjects, 3 events, 4 units of time at risk",
    ),
}


@pytest.mark.parametrize("case", ASKED)
def test_it_asks_and_each_answer_has_been_run(case):
    text, question, totals = ASKED[case]
    frame = table(text)
    found = check(frame)
    with pytest.raises(DataError, match=question):
        found.read()
    assert "Problems: none" not in repr(found) and bool(found.command) == (not found.alternatives)
    for answer in found.questions[0].answers:
        again = check(frame, **answer.options)
        assert again.certain == answer.outcome.startswith("That settles it")
        assert not again.certain or again.totals in answer.outcome
    final = answered(frame)
    assert final.certain and final.totals == totals


def test_an_answer_that_is_refused_comes_later():
    found = check(table("id,v,w,count / a,1,3,0 / a,2,3,2 / a,3,4,1 / b,1,1,0 / b,2,2,1"))
    first, *_, last = found.questions[0].answers
    assert first.options == {"time": "v"} and last.options == {"time": "w"}
    assert "not enough" in last.outcome


def test_a_changing_column_needs_a_role_unless_it_is_plainly_a_measurement():
    frame = generated(np.random.default_rng(0), "visits")[0]
    rng, size = np.random.default_rng(1), len(frame)
    plain = {"bmi": rng.normal(27, 4, size), "sbp": rng.integers(100, 180, size)}
    assert check(frame.assign(**plain, visit=frame.groupby("id").cumcount() + 1)).certain
    for other in (rng.poisson(1, size), frame.time / 7 + 0.1, rng.choice(["a", "b"], size)):
        assert "'z' changes within subjects" in check(frame.assign(z=other)).problems[0]
        assert check(frame.assign(z=other), covariates="z").certain


def test_the_same_count_for_everyone_is_never_certain():
    frame = table("id,time,count / a,1,2 / a,2,0 / b,1,1 / b,2,1")
    for options in ({}, {"id": "id", "time": "time", "count": "count"}):
        assert "same number of events, 2" in check(frame, **options).problems[0]
    assert check(frame[frame["id"] == "a"]).certain


def test_a_given_code_leaves_the_others_to_be_asked_about():
    frame = table(ASKED["a death among the codes"][0])
    assert not check(frame, event=("status", 2)).certain
    assert check(frame, event=("status", 2), died=None).totals.endswith("at risk")
    assert "is not for" in check(frame, event=("status", 2), died=None, diary=1).problems[0]


def events(seed=0):
    return generated(np.random.default_rng(seed), "events")[0][["id", "time", "event"]]


def test_two_readings_are_both_shown_and_neither_is_read():
    frame = events()
    found = check(frame.assign(qty=frame.event * (1 + frame.time % 3)))
    assert not found.certain and not found.command and "Problems: none" not in repr(found)
    totals = {other.reading.totals["events"] for other in found.alternatives}
    assert {frame.event.sum(), (frame.event * (1 + frame.time % 3)).sum()} <= totals
    with pytest.raises(DataError, match="count='qty'"):
        found.read()


def test_a_row_for_each_possible_event_and_row_names():
    frame = events().groupby("id").head(3)
    last = frame.groupby("id").tail(1)
    padded = (
        pd.concat([frame, *[last[last.event == 0]] * 2])
        .sort_values(["id", "time"])
        .groupby("id")
        .head(3)
    )
    padded = padded.assign(
        order=padded.groupby("id").cumcount() + 1, row=np.arange(len(padded)) + 1
    )
    found = check(padded)
    assert found.options == {"event": "event"} and f"{frame.event.sum()} events" in found.totals


@pytest.mark.parametrize("shape, time, message", [
    ("start and stop", "time", "give start='start'"),
    ("events and deaths", "time", "give died='died'"),
    ("gaps", "time", "use read_gaps"),
])  # fmt: skip
def test_the_readers_doubt_a_covariate_that_has_a_role(shape, time, message):
    with pytest.warns(DataWarning, match=message):
        pcjax.read_events(generated(np.random.default_rng(1), shape)[0], time=time)


def test_the_readers_doubt_a_multiplicity_and_an_end_of_follow_up():
    frame = events()
    with pytest.warns(DataWarning, match="give count='k'"):
        pcjax.read_events(frame.assign(k=frame.event * (1 + frame.time % 2)))
    with pytest.warns(DataWarning, match="give followup='z'"):
        pcjax.read_events(frame.assign(z=frame.groupby("id").time.transform("max") + 9))


@pytest.mark.parametrize(
    "name", ["a=b", "it's $(x)", "-e", "none", "a,b", "x (1=yes)", "a\x1bb", "tab\there"]
)
def test_the_command_runs_whatever_the_headers_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = generated(np.random.default_rng(2), "status")[0]
    for flags in (frame.event, frame.event % 2):
        frame.assign(event=flags).rename(columns={"event": name}).to_csv("-a b.csv", index=False)
        printed = CliRunner().invoke(main, ["check", "--", "-a b.csv"]).stdout
        arguments = shlex.split(printed.rpartition("pcjax fit ")[2].splitlines()[0])
        again = CliRunner().invoke(main, ["check", *arguments])
        assert again.exit_code == 0 and f"{(frame.event == 1).sum()} events" in again.stdout
