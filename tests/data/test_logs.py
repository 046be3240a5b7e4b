"""The layouts of reliability logs, against totals that were counted by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from support import close

import pcjax
from pcjax import DataError, DataWarning, read_events, read_gaps, read_panel, read_totals

pytestmark = pytest.mark.filterwarnings("error::pcjax.DataWarning")


def table(text):
    return io.StringIO(text.replace(" / ", "\n"))


def spells(data):
    rows = data.rows
    return np.column_stack([rows.subject, rows.start, rows.time, rows.count]).tolist()


WINDOWS = "id,time,what / a,10,On / a,15,Fail / a,20,Off / a,50,On / a,60,Off / b,0,On / b,7,Off"
LOG = {"event": ("what", "Fail"), "opens": "On"}


def test_windows_in_any_order_of_rows():
    frame = pd.read_csv(table(WINDOWS))
    right = [[0, 10, 15, 1], [0, 15, 20, 0], [0, 50, 60, 0], [1, 0, 7, 0]]
    for seed in range(3):
        assert spells(read_events(frame.sample(frac=1, random_state=seed), **LOG)) == right
    with pytest.warns(DataWarning, match="give opens='On'"):
        read_events(frame, event=("what", "Fail"))


def test_rows_at_one_time_act_together():
    rows = "a,0,On / a,5,On / a,5,Off / a,5,Fail / a,9,Off / a,12,Off / a,12,On"
    assert spells(read_events(table(f"id,time,what / {rows}"), **LOG)) == [
        [0, 0, 5, 1],
        [0, 5, 9, 0],
    ]


@pytest.mark.parametrize(
    "rows, message",
    [
        ("a,1,On / a,2,Off / a,3,Fail", "line 4.*No window is open before"),
        ("a,1,On / a,1,Fail / a,3,Off", "line 3.*No window is open before"),
        ("a,1,On / a,2,Fail / a,3,On / a,4,Off", "line 4.*another is open"),
        ("a,1,On / a,2,Fail / a,3,Off / a,4,Off", "line 5.*for it to close"),
        ("a,1,On / a,2,Fail / a,3,Off / a,4,On", "line 5.*never closes"),
    ],
)
def test_faults_of_windows(rows, message):
    with pytest.raises(DataError, match=message):
        read_events(table(f"id,time,what / {rows}"), **LOG)


def test_windows_with_deaths_filters_episodes_and_an_end_of_follow_up():
    text = "id,time,what,grade / a,2,On, / a,4,Fail,1 / a,6,Fail,3 / a,9,Scrap, / b,1,On,"
    options = LOG | {"followup": 12, "died": ("what", "Scrap")}
    data = read_events(table(text), where="grade > 2", **options)
    assert spells(data) == [[0, 2, 4, 0], [0, 4, 6, 1], [0, 6, 9, 0], [1, 1, 12, 0]]
    assert data.died.tolist() == [1, 0]
    assert read_events(table(text), refractory=1, **options).rows.time_at_risk().tolist() == [5, 11]
    days = "id,time,what / a,2020-01-03,On / a,2020-01-03,Fail / a,2020-01-04,Off"
    data = read_events(table(days), baseline="2020-01-01", inclusive=True, **LOG)
    assert spells(data) == [[0, 2, 3, 1], [0, 3, 4, 0]]


def test_one_system_as_times_gaps_and_counts():
    right = [[0, 0, 4, 1], [0, 4, 5, 1], [0, 5, 12, 1]]
    times = read_events({"time": [12, 4, 5]}, one_system=True, event=None, followup="last")
    gaps = read_gaps({"gap": [4, 1, 7]}, one_system=True, event=None)
    assert spells(times) == spells(pcjax.EventData.of(gaps)) == right and times.columns == ()
    weeks = read_panel({"time": [1, 2], "count": [3, 0]}, one_system=True)
    assert spells(weeks) == [[0, 0, 1, 3], [0, 1, 2, 0]]
    with pytest.raises(DataError, match="one_system=True"):
        read_events({"time": [4, 5]}, event=None, followup=9)
    with pytest.raises(DataError, match="Leave out id="):
        read_panel({"unit": 1, "time": [1], "count": [3]}, id="unit", one_system=True)


def test_watching_that_ends_at_the_last_row():
    rows = {"id": [1, 1, 2], "time": [2, 5, 3], "event": 1}
    with pytest.warns(DataWarning, match="followup='last'"):
        read_events(rows)
    assert read_events(rows, followup="last").followup.tolist() == [5, 3]
    assert read_events(rows | {"last": 8}, followup="last").followup.tolist() == [8, 8]


def test_a_closing_row_stands_for_many_units():
    text = "id,time,event,n / a,20,1,$14.50 / a,60,0,0 / b,35,1,$3.00 / b,90,0, / c,60,0,400"
    data = read_events(table(text), stands_for="n", cost="n")
    assert data.weights.tolist() == [1, 1, 400] and data.cost.sum() == 17.5
    assert data.reading.totals == {"subjects": 402, "events": 2}
    close(pcjax.fit_mean(data)(40.0), 2 / 402)
    with pytest.raises(DataError, match="line 3.*events of its own"):
        read_events(table(text.replace("60,0,0", "60,0,9")), stands_for="n")
    with pytest.warns(DataWarning, match="taken as one unit"):
        read_events(table(text.replace("400", "0")), stands_for="n")


def test_a_running_failure_number():
    rows = {"id": list("aaaabb"), "time": [1, 4, 6, 9, 2, 3], "failure_count": [1, 2, 3, 3, 1, 2]}
    data = read_events(rows, count="failure_count", cumulative=True)
    assert data.events_by_subject().tolist() == [3, 2] and data.followup.tolist() == [9, 3]
    for role in ("event", "count"):
        with pytest.warns(DataWarning, match="only numbers them"):
            read_events(rows, followup="last", **{role: "failure_count"})
    with pytest.raises(DataError, match="row 2.*falls"):
        read_events(
            rows | {"failure_count": [1, 2, 1, 3, 1, 2]}, count="failure_count", cumulative=True
        )


def test_a_baseline_count_beside_wide_visits():
    rows = {"id": [1, 2], "y0": [12, 7], "y1": [3, 1], "y2": [4, 0]}
    with pytest.warns(DataWarning, match="baseline covariate"):
        data = read_panel(rows, wide="y")
    assert data.events_by_subject().tolist() == [7, 1] and data["y0"].tolist() == [12, 7]
    assert spells(read_panel(rows, wide="y", covariates="y0")) == spells(data)


def test_gaps_and_events_side_by_side_with_their_flags():
    text = "id,time1,failed1,time2,failed2 / a,5,1,9,0 / b,4,0,, / c,3,1,7,1"
    gaps = read_gaps(table(text), wide="time", event="failed")
    assert (gaps.gap.tolist(), gaps.event.tolist()) == ([5, 9, 4, 3, 7], [1, 0, 0, 1, 1])
    events = read_events(table(text), wide="time", event="failed")
    assert (events.followup.tolist(), events.events_by_subject().tolist()) == ([9, 4, 7], [1, 0, 2])
    with pytest.raises(DataError, match="yes may mean"):
        read_gaps(table(text.replace("failed", "cens")), wide="time", event="cens")


def test_a_log_exposure():
    rows = {"count": [1, 0], "log_years": np.log([0.5, 2])}
    data = read_totals(rows, log_exposure="log_years")
    close(data.followup, [0.5, 2])
    assert data.totals_only and data.columns == ()
    with pytest.warns(DataWarning, match="log_exposure='log_years'"):
        read_totals(rows | {"log_years": [1.0, 2.0]}, exposure="log_years")
    with pytest.raises(DataError, match="too large for a logarithm"):
        read_totals({"count": [1], "days": [365]}, log_exposure="days")


@pytest.mark.parametrize(
    "costs",
    [
        ["$1,200.50", "$3", " $-  "],
        ["1.200,50 \u20ac", "3,00 \u20ac", None],
        ["EUR 1200.5", "3", "EUR 0"],
    ],
)
def test_costs_with_one_currency(costs):
    rows = {"id": 1, "time": [1, 2, 3], "event": [1, 1, 0], "price": costs}
    assert read_events(rows, cost="price").cost.tolist() == [1200.5, 3, 0]
    with pytest.raises(DataError, match="mixes currencies"):
        read_events(rows | {"price": [costs[0], "\u00a33", None]}, cost="price")
