"""Files as they come: what `check` offers for each, and that the readers' remedies work."""

import io
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import close

import pcjax
from pcjax import DataError, DataWarning, check
from pcjax._core.names import amended, reader_for
from pcjax._core.terminal import arguments_in
from pcjax.cli import main


def text_of(rows):
    return rows.replace(" / ", "\n") + "\n"


def table(rows):
    return pd.read_csv(io.StringIO(text_of(rows)))


def answered(source, **options):
    while (found := check(source, **options)).questions:
        options = amended(options, found.questions[0].answers[0].options)
    return found


LOG = (
    "WorkDate,Truck,Price / 2022-03-01,K,120.5 / 2022-03-01,L,80 / 2022-05-10,K,-40 / "
    "2022-09-03,L,310 / 2022-10-01,K,75 / 2022-11-11,K,20"
)
# The rows, any options that are given, and what the first answers come to.
KINDS = {
    "a calendar year": (
        "id,year,spell,event / 1,2001,1.5,1 / 1,2004,3,1 / 1,2005,1,0 / 2,1995,2,1 / 2,1996,1,0",
        {},
        "2 subjects, 3 events, 8.5 units of time at risk",
    ),
    "a flag that closes the rows": (
        "id,start,stop,hypo,recovered / 1,0,4,1,0 / 1,4,9,0,1 / 2,0,7,0,1 / 3,0,2,1,0 / "
        "3,2,5,1,0 / 3,5,8,0,1",
        {},
        "3 subjects, 3 events, 24 units of time at risk",
    ),
    "numbered start and stop beside their difference": (
        "id,time1,time2,event,time / 1,0,9,1,9 / 1,9,12,1,3 / 1,12,20,0,8 / "
        "2,0,15,1,15 / 2,15,20,0,5",
        {},
        "2 subjects, 3 events, 40 units of time at risk",
    ),
    "one machine": (
        "Day,Note,Parts cost / 2020-02-01,belt,30 / 2020-03-05,oil,0 / 2020-06-01,seal,75 / "
        "2020-07-09,oil,0 / 2020-08-01,fan,20 / 2020-11-30,oil,0",
        {"baseline": "2020-01-01", "followup": "2021-01-01"},
        "1 subject, 6 events, 366 days at risk",
    ),
    "a credit": (
        LOG,
        {"baseline": "2022-01-01", "followup": "2023-01-01"},
        "2 subjects, 6 events, 730 days at risk",
    ),
    "a row's number, and a repeated date": (
        "FID,burst,pipe_id / 1,2021-05-01,7 / 2,2021-02-01,8 / 3,2021-08-01,7 / 4,2021-05-01,7",
        {"id": "pipe_id", "baseline": "2021-01-01", "followup": "2022-01-01"},
        "2 subjects, 4 events, 730 days at risk",
    ),
    "ids that start again, and an empty time": (
        "diet,rat,onset / a,1,3 / a,1,8 / a,2, / a,3,5 / b,1, / b,2,2 / b,2,9 / b,3,",
        {"followup": 10},
        "6 subjects, 5 events, 60 units of time at risk",
    ),
    "two families of dates": (
        "id,entered,left,fit_date1,fit_date2,aura_date1,aura_date2 / "
        "1,2020-01-01,2020-12-31,2020-02-01,2020-03-01,2020-05-01, / 2,2020-01-01,2020-07-01,,,, / "
        "3,2020-02-01,2020-03-01,2020-02-11,,2020-02-05,2020-02-20",
        {},
        "3 subjects, 3 events, 576 days at risk",
    ),
    "the lengths of periods": (
        "id,falls,days / 1,2,30 / 1,0,28 / 1,1,31 / 2,4,29 / 2,1,33 / 2,0,14",
        {},
        "2 subjects, 8 events, 165 days at risk",
    ),
    "periods of one length": (
        "id,duration,count / 1,2,3 / 1,2,0 / 1,2,1 / 2,2,5 / 2,2,2",
        {},
        "2 subjects, 11 events, 10 units of time at risk",
    ),
    "rows that are points": (
        "id,start,stop,event / a,3,3,1 / a,8,8,1 / a,10,10,0 / b,10,10,0",
        {},
        "2 subjects, 2 events, 20 units of time at risk",
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_asks_and_the_first_answers_are_right(kind):
    rows, options, totals = KINDS[kind]
    assert not check(table(rows), **options).certain
    found = answered(table(rows), **options)
    assert found.certain and found.totals == totals, found


def test_yes_or_no_at_shared_times_is_visits_first():
    frame = pd.DataFrame({"id": np.repeat(range(6), 4), "time": [3, 6, 9, 12] * 6})
    frame["relapse"] = np.random.default_rng(1).integers(0, 2, 24)
    offered = [answer.options for answer in check(frame).questions[0].answers]
    assert offered[0] == {"count": "relapse"} and {"event": "relapse"} in offered


def test_every_column_that_could_count_is_offered():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(6), 4), "time": [3, 6, 9, 12] * 6})
    names = [*"abcdefgh", "covid"]
    frame[names] = rng.poisson(2, (24, len(names)))
    frame.loc[3, "h"] = -1
    answers = check(frame).questions[0].answers
    assert {answer.options.get("count") for answer in answers} >= set(names)


@pytest.mark.parametrize("name", ["sampling_weight", "wt", "IPW", "weights", "svy.wgt", "weight"])
def test_a_weight_is_always_asked_about(name):
    frame = table("id,time,count / a,1,2 / a,2,0 / b,1,1 / b,2,4").assign(
        **{name: [1.5, 1.5, 4, 4]}
    )
    first, *others = (answer.options for answer in check(frame).questions[0].answers)
    assert (
        first == {"weights": name, "weight_kind": "sampling"} and {"covariates": [name]} in others
    )
    assert list(answered(frame).read().weights) == [1.5, 4]
    kilos = check(frame.drop(columns=name).assign(weight=[71.5, 71.5, 64, 64]))
    assert kilos.questions[0].answers[0].options == {"covariates": ["weight"]}


def test_with_much_open_it_shows_layouts_whose_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(text_of(LOG))
    found = check("log.csv")
    assert 0 < len(found.layouts) <= 4 and "If each first answer" not in repr(found)
    assert "2022-05-10  K      -40" in repr(found) and "2022-09-03" not in repr(found)
    for layout in found.layouts:
        again = CliRunner().invoke(main, ["check", *shlex.split(layout.command)[2:]])
        assert (
            again.exit_code == 0 and layout.totals in again.stdout and layout.command in repr(found)
        )
    assert not check("log.csv", time="WorkDate").layouts


def test_costs_are_net_of_credits():
    options = {"id": "Truck", "time": "WorkDate", "event": None, "cost": "Price"}
    data = pcjax.read_events(table(LOG), baseline="2022-01-01", followup="2023-01-01", **options)
    assert "1 credit." in repr(data.reading)
    with warnings.catch_warnings(action="ignore"):
        close(pcjax.fit_mean(data, cost=True)([60.0, 130, 365]), [100.25, 80.25, 282.75])
        refunded = pcjax.EventData.from_arrays([[1.0], [2.0]], 3.0, cost=[[-9], [1]])
        lower, upper = pcjax.fit_mean(refunded, cost=True).band(3.0)
    close([lower, upper], -4 + np.array([-1, 1]) * 1.959964 * 5 / 2**0.5)


def test_a_watch_from_each_first_record():
    options = {"id": "Truck", "time": "WorkDate", "event": None, "followup": "2022-12-01"}
    frame = table(LOG).drop(index=1)
    data = pcjax.read_events(frame, baseline="first", **options)
    assert list(data.followup) == [275, 89] and list(data.events_by_subject()) == [3, 0]
    readings = table("id,time,count / a,500,7 / a,520,9 / a,560,12 / b,40,1 / b,90,1")
    data = pcjax.read_panel(readings, baseline="first", cumulative=True)
    assert list(data.visits.time) == [20, 60, 50] and list(data.visits.count) == [2, 3, 0]


def test_periods_follow_one_another_within_each_subject():
    data = pcjax.read_panel(table("id,count,n / a,1,4 / b,0,2 / a,3,1 / b,2,2"), length="n")
    assert list(data.visits.time) == [4, 5, 2, 4] and not data.columns
    with pytest.raises(DataError, match="line 3.*length above 0"):
        pcjax.read_panel(io.StringIO(text_of("id,count,n / a,1,4 / a,0, / a,3,1")), length="n")
    blank = pcjax.check(table("id,count,n / a,1,4 / a,0, / a,3,1"), length="n", count="count")
    assert len(blank.problems) == 1


def test_spaces_in_a_header_of_tabs():
    rows = "id\ttime  count\tstudy arm / 1\t2\t3\tx / 1\t4\t0\tx / 2\t3\t1\ty"
    assert pcjax.read_panel(io.StringIO(text_of(rows))).columns == ("study arm",)


DATED = "id,time,count / a,2020-01-05,0 / a,2020-02-01,2 / b,2020-01-09,0 / b,2020-03-01,1"
# The rows, and the options under which they are refused or doubted.
REFUSED = {
    "repeated visits": ("id,time,count / a,2,1 / a,2,0 / a,3,4 / b,2,2", {}),
    "totals twice": ("id,exposure,count / a,2,1 / a,2,0 / b,2,2", {"exposure": "exposure"}),
    "ids by site": ("site,id,time,count / n,1,2,2 / n,1,6,0 / s,1,2,1 / s,1,5,2", {}),
    "an empty count": ("id,time,count / a,1,2 / a,2, / a,3,0 / b,1,1", {}),
    "a count at time 0": ("id,time,count / a,0,2 / a,2,1 / b,0,0 / b,1,1", {}),
    "an event at time 0": ("id,time,event / a,0,1 / a,2,0 / b,3,0", {"event": "event"}),
    "no end": ("id,time / a,1 / a,2 / b,3", {"event": None}),
    "dates": (DATED, {}),
    "years": ("id,time,event / a,1991,1 / a,1999,0 / b,1994,0", {"event": "event"}),
    "day or month": ("id,time,count / a,02/03/2020,1 / b,04/05/2020,0", {"baseline": "2020-01-01"}),
    "letter case": ("id,time,count / a,1,2 / A,2,0 / b,1,1", {}),
    "fractions": ("id,time,count,k / a,1,2,0.5 / b,1,1,2", {"weights": "k"}),
    "a logarithm": ("count,logtime / 2,0.5 / 0,1.5", {"exposure": "logtime"}),
    "a short line": ("id,time,count,x / a,1,2 / b,1,1,3", {}),
}


def read(rows, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        warnings.filterwarnings("ignore", ".*with a missing count")  # which a rule always reports
        return getattr(pcjax, f"read_{reader_for(options)}")(io.StringIO(text_of(rows)), **options)


@pytest.mark.parametrize("case", REFUSED)
def test_each_remedy_works(case):
    rows, options = REFUSED[case]
    with pytest.raises((DataError, DataWarning)) as refusal:
        read(rows, options)
    remedies = list(arguments_in(str(refusal.value)))
    assert remedies, refusal.value
    for name, value in remedies:
        assert read(rows, amended(options, {name: value})).n_subjects


def test_rows_of_no_length_are_told_to_drop_their_start():
    rows = KINDS["rows that are points"][0]
    with pytest.raises(DataError, match="no length.*leave out start="):
        read(rows, {"event": "event", "time": "stop", "start": "start"})
    assert read(rows, {"event": "event", "time": "stop"}).followup.sum() == 20
    late = table("id,start,time,event / a,4,4,1 / a,4,9,0 / b,0,5,0")
    (problem,) = check(late, start="start", event="event").problems
    assert "earlier start" in problem and "at_zero" not in problem
