import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, quiet

import pcjax
from pcjax import DataError, DataWarning, read_events, read_panel

pytestmark = pytest.mark.filterwarnings("error::pcjax.DataWarning")
# Subject a has events at 2, 2 and 5, and dies at 7. Subject b has none by 9.
ROWS = [["a", 0, 2, 2, 0], ["a", 2, 5, 1, 0], ["a", 5, 7, 0, 1], ["b", 0, 9, 0, 0]]
SUBJECTS = {"id": ["b", "a"], "end": [9, 7], "dead": [None, "Y"]}


@pytest.mark.parametrize(
    "table, options",
    [
        (
            {
                "id": [*"aaab"],
                "t0": [0, 2, 5, 0],
                "time": [2, 5, 7, 9],
                "count": [2, 1, 0, 0],
                "d": [0, 0, 1, 0],
            },
            {"start": "t0", "event": "count", "died": "d"},
        ),
        (
            {"id": [*"baaaa"], "time": [9, 7, 2, 5, 2], "status": [0, 3, 1, 1, 1]},
            {"event": ("status", 1), "died": ("status", [3])},
        ),
        (
            {
                "id": [*"aaab"],
                "time": [2, 2, 5, None],
                "end": [7, 7, 7, 9],
                "d": ["yes"] * 3 + ["no"],
            },
            {"followup": "end", "died": "d"},
        ),
        (
            SUBJECTS | {"e1": [None, 2], "e2": [None, 5], "e3": [None, 2]},
            {"wide": "e", "followup": "end", "died": ("dead", "Y")},
        ),
        (
            {"id": [*"aaa"], "time": [5, 2, 2]},
            {"subjects": SUBJECTS, "followup": "end", "died": ("dead", "Y")},
        ),
        (
            {"id": [*"aaa"], "time": ["2020-01-06", "2020-01-03", "2020-01-03"]},
            {
                "subjects": SUBJECTS | {"end": ["2020-01-10", "2020-01-08"]},
                "baseline": "2020-01-01",
                "followup": "end",
                "died": "dead",
            },
        ),
    ],
)
def test_every_layout_gives_the_same_rows(table, options):
    assert read_events(table, **options).to_frame().iloc[:, :5].values.tolist() == ROWS


def rows(**changes):
    return {"id": [*"aab"], "start": [0, 2, 0], "time": [2, 7, 9], "event": [1, 0, 0]} | changes


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"event": [1, 2, 0]}, {}, "'event'.*'2' in row 1.*Say which values"),
        ({"event": ["event", "death", "censored"]}, {}, "'death' in row 1"),
        ({"cnsr": [0, 1, 1]}, {"event": "cnsr"}, "yes may mean that nothing happened"),
        ({}, {"event": ("event", "yes")}, "never holds 'yes'"),
        ({"start": [0, 1, 0]}, {"start": "start"}, "'start'.*row 1.*overlap"),
        ({"time": [0, 7, 9], "start": [0, 0, 0]}, {}, "row 0.*not yet at risk"),
        ({"time": [None, 7, 9]}, {}, "row 0.*needs its time"),
        ({"died": [1, 0, 0]}, {"died": "died"}, "row 0.*later rows"),
        ({"end": [5, 5, 9]}, {"followup": "end"}, "row 1.*after the end"),
        ({}, {"event": None}, "followup="),
        ({}, {"subjects": {"id": ["a"]}}, "'b' in row 2.*no such id"),
        ({}, {"subjects": {"id": [*"aab"]}}, "that id twice"),
    ],
)
def test_bad_input_says_where(changes, options, message):
    with pytest.raises(DataError, match=message):
        read_events(rows(**changes), **options)


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"start": [0, 4, 3]}, {}, "give start='start'"),
        ({"event": [1, 1, 1]}, {}, "last row is an event"),
        ({"time": [-2, 7, 9], "start": 0}, {}, "before time 0.*row 0"),
        ({"time": [2, 7, 0]}, {}, "'b'.*never at risk"),
    ],
)
def test_doubtful_input_warns(changes, options, message):
    with pytest.warns(DataWarning, match=message):
        read_events(rows(**changes), **options)


@quiet
def test_late_entry_and_time_off_risk_leave_the_risk_set():
    table = rows(start=[0, 5, 3], event=[1, 1, 1], time=[2, 7, 4], end=[8, 8, 8])
    fit = pcjax.fit_mean(read_events(table, start="start", followup="end"))
    close(fit([2, 4, 7]), [1, 2, 2.5])


def test_read_panel_warns_about_event_times_and_about_nothing_else():
    events = pcjax.datasets.infections().to_frame()
    for options in ({"start": "start"}, {}):
        with pytest.warns(DataWarning, match="read_events"):
            read_panel(events, time="stop", count="event", **options)
    read_panel(bladder_frame())
    rng = np.random.default_rng(0)
    for rate in (0.05, 0.3, 1, 3):
        times = rng.uniform(0.5, 1.5, (30, 4)).cumsum(1).ravel()
        frame = pd.DataFrame({"id": np.arange(30).repeat(4), "time": times})
        read_panel(frame.assign(count=rng.poisson(rate, 120)))
        read_panel(frame.assign(count=rng.poisson(rate, 120).clip(0, 1)))
