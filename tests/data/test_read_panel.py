import numpy as np
import pandas as pd
import pytest
from support import bladder_frame, close, real

import pcjax
from pcjax import DataError, read_panel


def rows(**changes):
    columns = {"id": ["a", "a", "b", "b"], "time": [1, 3, 2, 5], "count": [2, 1, 0, 4]}
    return pd.DataFrame(columns | {"arm": list("xxyy")} | changes)


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"count": [2, -1, 0, 4]}, {}, "'count' has '-1' in row 1 .subject 'a'.*negative"),
        ({"count": [2, 1, 0.5, 4]}, {}, "'count'.*row 2 .subject 'b'.*whole"),
        ({"count": [2, 1, np.inf, 4]}, {}, "'count'.*row 2.*whole"),
        ({"count": [2, None, 0, 4]}, {}, "'count' has a missing value in row 1.*missing='skip'"),
        ({"count": [2, "few", 0, 4]}, {}, "'few' in row 1.*not a number"),
        ({}, {"cumulative": True}, "'count'.*row 1 .subject 'a'.*falls"),
        ({"time": [1, 3, -2, 5]}, {}, "'time'.*row 2.*negative"),
        ({"time": [1, np.inf, 2, 5]}, {}, "'time'.*row 1.*finite"),
        ({"time": [1, None, 2, 5]}, {}, "'time'.*row 1.*finite"),
        ({"time": [1, 1, 2, 5]}, {}, "'time'.*row 1.*repeats the visit in row 0"),
        ({"time": [0, 1, 2, 5]}, {}, "row 0.*time 0 must be 0"),
        ({"id": ["a", None, "b", "b"]}, {}, "'id'.*row 1"),
        ({}, {"time": "tiem"}, "Did you mean 'time'"),
        ({}, {"time": "count"}, "different columns"),
        ({"end": [3, 3, 4, 4]}, {"followup": "end"}, "'end'.*row 3.*after the end"),
        ({"end": [3, 4, 5, 5]}, {"followup": "end"}, "'end'.*row 1.*must not change"),
        ({"dead": ["no", "no", "maybe", "yes"]}, {"died": "dead"}, "'maybe' in row 2"),
        ({"from": [0, 0.5, 0, 2]}, {"start": "from"}, "'from'.*row 1.*previous one stopped"),
    ],
)
def test_bad_input_says_where(changes, options, message):
    with pytest.raises(DataError, match=message):
        read_panel(rows(**changes), **options)


@pytest.mark.parametrize(
    "arm, message",
    [
        (list("xyyy"), "'arm'.*row 1 .subject 'a'.*must not change"),
        (["x", "x", None, None], "'arm' has a missing value in row 2"),
        (["Placebo", "Placebo", "placebo ", "placebo "], "labels='merge'"),
    ],
)
def test_a_faulty_column_matters_only_when_used(arm, message):
    data = read_panel(rows(arm=arm))
    with pytest.raises(DataError, match=message):
        pcjax.compare(data, by="arm")


def test_labels_can_be_merged_or_kept():
    frame = rows(arm=["Placebo", "Placebo", "placebo ", "placebo "])
    assert list(read_panel(frame, labels="merge")["arm"]) == ["Placebo", "Placebo"]
    assert list(read_panel(frame, labels="exact")["arm"]) == ["Placebo", "placebo"]


def test_cumulative_counts_and_baseline_rows():
    frame = rows(count=[2, 3, 0, 4])
    frame = pd.concat([frame, frame.iloc[[0]].assign(time=0, count=0)])
    visits = read_panel(frame, cumulative=True).visits
    assert visits.count.tolist() == [2, 1, 0, 4]
    assert visits.start.tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    "rule, times, counts",
    [
        ("skip", [3, 2, 5], [1, 0, 4]),
        ("truncate", [2, 5], [0, 4]),
        ("zero", [1, 3, 2, 5], [0, 1, 0, 4]),
    ],
)
def test_rules_for_missing_counts(rule, times, counts):
    with pytest.warns(pcjax.DataWarning, match="1 rows with a missing count"):
        data = read_panel(rows(count=[None, 1, 0, 4]), missing=rule)
    assert (data.visits.time.tolist(), data.visits.count.tolist(), data.n_subjects) == (
        times,
        counts,
        2,
    )


def test_counts_that_look_cumulative_warn():
    frame = bladder_frame()
    with pytest.warns(pcjax.DataWarning, match="cumulative=True"):
        read_panel(frame.assign(count=frame.groupby("id")["count"].cumsum()))


def test_subject_with_follow_up_but_no_visit():
    frame = rows(id=list("aabc"), time=[1, 3, 2, None], count=[2, 1, 0, None], end=[3, 3, 4, 9])
    data = read_panel(frame, followup="end")
    assert data.followup.tolist() == [3, 4, 9]
    assert data.visits.last.tolist() == [3, 2, 0]


def test_event_types_at_shared_and_at_own_visits():
    shared = read_panel(rows(other=[1, 0, 1, 0]), count=["count", "other"])
    assert shared.visits.count.tolist() == [3, 1, 1, 4]
    assert shared.select_type("other").visits.total.tolist() == [1, 1, 1, 1]
    own = read_panel(rows(time=[1, 1, 2, 5], kind=list("pqpp")), event_type="kind")
    assert own.select_type("p").visits.time.tolist() == [1, 2, 5]
    with pytest.raises(DataError, match="select_type"):
        pcjax.fit_mean(own)


def test_wide_layout():
    wide = pd.DataFrame(
        {"id": ["a", "b"], "Month_1": [2, 0], "month_12": [1, 4], "arm": ["x", "y"]}
    )
    for layout in ("month", {"Month_1": 1, "month_12": 12}):
        frame = read_panel(wide, wide=layout).to_frame()
        assert frame[["time", "count"]].values.tolist() == [[1, 2], [12, 1], [1, 0], [12, 4]]
    with pytest.raises(DataError, match="row 1, column 'month_12'"):
        read_panel(wide.assign(month_12=[1, None]), wide="month")


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", None]
)
def test_dates(style):
    def written(days):
        dates = pd.Timestamp("2020-02-27") + pd.to_timedelta(days, "D")
        return dates.strftime(style) if style else dates

    frame = rows(time=written([1, 3, 12, 15]), entry=written([0, 0, 10, 10]))
    assert read_panel(frame, baseline="entry").visits.time.tolist() == [1, 3, 2, 5]
    close(read_panel(frame, baseline="2020-02-27", time_unit="weeks").followup, [3 / 7, 15 / 7])
    with pytest.raises(DataError, match="baseline="):
        read_panel(frame)


def test_ambiguous_dates_are_refused_until_settled():
    frame = rows(time=["03/04/2020", "05/04/2020"] * 2, entry="01/04/2020")
    with pytest.raises(DataError, match="03/04/2020.*dayfirst=True"):
        read_panel(frame, baseline="entry")
    assert read_panel(frame, baseline="entry", dayfirst=True).followup.tolist() == [4, 4]
    assert read_panel(frame, baseline="entry", dayfirst=False).followup.tolist() == [121, 121]


def test_grouping_by_a_measurement_is_refused():
    data = read_panel(bladder_frame().assign(x=lambda frame: frame["id"] / 7))
    with pytest.raises(DataError, match="Too many groups: 116"):
        pcjax.compare(data, by="x")


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, np.nan]])
def test_bad_weights(weights):
    with pytest.raises(DataError, match="eight"):
        read_panel(rows()).with_weights(weights)


def test_bundled_trial_equals_the_published_one():
    published, bundled = (
        d.to_frame().drop(columns="id")
        for d in (read_panel(real("bladder.csv")), pcjax.datasets.bladder())
    )
    pd.testing.assert_frame_equal(published, bundled, check_dtype=False)


def test_weights_are_matched_by_id():
    data = read_panel(rows())
    for weights in (pd.Series([3, 1], ["b", "a"]), {"b": 3, "a": 1}):
        assert data.with_weights(weights).weights.tolist() == [1, 3]
    with pytest.raises(DataError, match="no entry for subject 'b'"):
        data.with_weights(pd.Series([3, 1], ["c", "a"]))
    with pytest.warns(pcjax.DataWarning, match="numbered by row"):
        data.with_weights(pd.Series([3, 1]))
