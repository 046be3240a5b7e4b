"""The shapes in which files come, and that each message's remedy leads to the right reading."""

import contextlib
import io
import re
import warnings

import numpy as np
import pytest
from support import close, quiet

import pcjax
from pcjax import DataError, DataWarning, read_events, read_gaps, read_panel

pytestmark = pytest.mark.filterwarnings("error::pcjax.DataWarning")
# Two subjects: (time, count) is (30, 1) and (60, 0) for one, and (30, 2) for the other.
VISITS = [[30, 1], [60, 0], [30, 2]]


def file(text):
    return io.StringIO(text.replace(" / ", "\n") + "\n")


def visits(data):
    return data.to_frame()[["time", "count"]].round(9).values.tolist()


def dated(entry, first, second):
    return f"id,entry,time,count / 1,{entry},{first},1 / 1,{entry},{second},0 / 2,{entry},{first},2"


ENTRY = {"baseline": "entry"}


@pytest.mark.parametrize(
    "text, options",
    [
        (dated(20211215, 20220114, 20220213), ENTRY),
        (dated("13-Jan-22", "12-Feb-22", "14-Mar-22"), ENTRY),
        (dated("15DEC1999", "14JAN00", "13FEB2000:00:00:00"), ENTRY),
        (dated('"Jan 13, 22"', '"Feb 12, 22"', '"March 14, 2022"'), ENTRY),
        ('"id","time","count" / "1",1,30,1 / "2",1,60,0 / "3",2,30,2', {}),
        ("id,time,count / 1,30,1 / 1,60,0 / 2,30,2 / All patients,,3", {}),
        (dated("13/1/22", "12/2/22", "14/3/22"), ENTRY),
        (dated("2022-01-01", 44592, 44622), ENTRY | {"dates": "excel"}),
        (dated(22646, "2022-01-31", "2022-03-02"), ENTRY | {"dates": "sas"}),
        (dated(1640995200, 1643587200, 1646179200), ENTRY | {"dates": "unix"}),
        (dated(44562, 44772, 44982), ENTRY | {"time_unit": "weeks"}),
        ("id,entry,time,count / 1,5,35,1 / 1,,65,0 / 2,0,30,2", ENTRY),
        ("site,id,time,count / n,1,30,1 / n,1,60,0 / s,1,30,2", {"id": ["site", "id"]}),
        ("id,time,count / 1,30,yes / 1,60,No / 2,30,Y", None),
        ("id,time,count / 1,30,1 / 1,60,0 / id,time,count / 2,30,2 / Source: the ward's log", {}),
        ("id,time,count / 1,30,1 / # checked / 1,60,0 / 2,30,2 / Total (n=2),,3", {}),
        ("id,time,count / 1,30,1 / 1,60,0 / 2,30,2 / ,120,3", {}),
        ("id,time,count,note / 1,30,1,well / 1,60,0 / 2,30,2", {}),
        ('id,"tumour\nsize",time,count,note / 1,5,30,1,"a,\nb" / 1,5,60,0,5" disk / 2,6,30,2,', {}),
        ("id,time,count,k / 1,30,1,a / 1,60,0,a / 1,60,9,b / 2,30,2,a", {"where": {"k": "a"}}),
        ("id,time,count,k / 1,30,1, / 1,60,0,N / 1,1,9,Y / 2,30,2,", {"where": "k != Y"}),
        ("id,d1,n1,d2,n2 / 1,30,1,60,0 / 2,30,2,,", {"wide": "n", "time": "d"}),
        ("id,time_1,count_1,time_2,count_2 / 1,60,0,30,1 / 2,,,30,2", {"wide": "count"}),
    ],
)
def test_layouts_that_give_the_same_visits(text, options):
    expected = VISITS if options is not None else [*VISITS[:2], [30, 1]]
    data = read_panel(file(text), **options or {})
    assert visits(data) == expected
    assert data.reading.to_frame().index.tolist() == [*range(1, file(text).read().count("\n") + 1)]


@pytest.mark.parametrize(
    "names, wide",
    [
        ("Month 3,Month 6*,Month 9 (n=2)", "month"),
        ("month_3_falls,month_6_falls,month_9_falls", "month"),
        ("3 months,6 months,9 months", "month"),
        ("m3.n,m6.n,m9.n", "m{}.n"),
    ],
)
def test_names_of_wide_columns(names, wide):
    data = read_panel(file(f"id,{names} / a,1,4,0 / b,0,2,1 / TOTAL:,1,6,1"), wide=wide)
    assert visits(data) == [[3, 1], [6, 4], [9, 0], [3, 0], [6, 2], [9, 1]]
    assert data.reading.lines["the totals of the rows above"].tolist() == [4]


def follow(reader, text, options, remedy, complaint):
    """Read as given, and again with the options that the message spells out."""
    with pytest.raises((DataError, DataWarning), match=complaint) as raised:
        reader(file(text), **options)
    assert remedy in str(raised.value)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(left out|taken as)")
        return reader(file(text), **options | eval(f"dict({remedy})"))


@pytest.mark.parametrize(
    "text, options, remedy, complaint",
    [
        (dated("2022-01-01", 44592, 44622), ENTRY, "dates='excel'", "holds numbers"),
        (dated(44562, "2022-01-31", "2022-03-02"), ENTRY, "dates='excel'", "baseline 'entry'"),
        (dated(211215, 220114, 220213), ENTRY, "dates='yymmdd'", "as digits"),
        (dated(15122021, 14012022, 13022022), ENTRY, "dates='ddmmyyyy'", "as digits"),
        (dated("01-01-22", "31-01-22", "02-03-22"), ENTRY, "dayfirst=True", "four digits"),
        (
            "id,entry,time,count,end / 1,2022-01-01,2022-01-31,1,44700 / "
            "1,2022-01-01,2022-03-02,0,44700 / 2,2022-01-01,2022-01-31,2,44700",
            ENTRY | {"followup": "end"},
            "dates='excel'",
            "'44700' in line 2.*stored as a number",
        ),
        (
            "id,entry,day,count,end / 1,2022-01-01,30,1,2023-01-01 / "
            "1,2022-01-01,60,0,2023-01-01 / 2,2022-01-01,30,2,2023-01-01",
            ENTRY | {"followup": "end", "time": "day", "time_unit": "weeks"},
            "time_unit='days'",
            "seems to be in days",
        ),
        ("site,id,time,count / n,1,30,1 / n,1,60,0 / s,1,30,2", {}, "id=['site', 'id']", "repeats"),
        ("id,time,count,age / 1,30,1,50 / 1,60,0 / 2,30,2,61", {}, "ragged=True", "Line 3 has 3"),
        ("Trial,4,2020 / id,time,count / 1,30,1 / 1,60,0 / 2,30,2", {}, "header=2", "Line 1 looks"),
        ("id,time,count / 1,30,1 / 1,45, / 1,60,0 / 2,30,2", {}, "missing='skip'", "line 3"),
        ("id,time,count / 1,30,1 / 1,60,0 / Sum,30,2", {}, "labels='exact'", "row of totals"),
        (
            "id,AVISIT,time,count / 1,Baseline,1,20 / 1,W4,30,1 / 1,W8,60,0 / 2,W4,30,2",
            {},
            "where=\"AVISIT != 'Baseline'\"",
            "line 2",
        ),
        ("id,day1,n1,day2,n2 / 1,30,1,60,0 / 2,30,2,,", {"wide": "n"}, "time='day'", "paired"),
        (
            "id,m30_n,m30_date,m60_n,m60_date / 1,1,x,0,x / 2,2,x,,x",
            {"wide": "m", "missing": "skip"},
            "wide='m{}_n'",
            "may or may not",
        ),
    ],
)
def test_remedies_for_visits(text, options, remedy, complaint):
    assert visits(follow(read_panel, text, options, remedy, complaint)) == VISITS


def test_other_remedies():
    text = "ward,id,time,count / n,1,29,2 / n,1,60,0 / s,1,31,1 / s,1,62,1"
    assert [*follow(read_panel, text, {}, "id=['ward', 'id']", "merged").ids] == ["n/1", "s/1"]
    assert follow(read_panel, "time,count / 1,0 / 2,1", {}, "id=None", "no column").n_subjects == 2
    text = "id,time,count / 1,44000,1 / 2,46000,0"
    assert follow(read_panel, text, {}, "dates='none'", "looks like a date").followup[0] == 44000
    text = "id,end,etime1,etime2 / 1,100,20,70 / 2,100,55, / 3,100,,"
    with pytest.raises(DataError, match="read_events, with event=None"):
        read_panel(file(text), wide="etime", missing="skip")
    events = read_events(file(text), wide="etime", event=None, followup="end")
    assert events.reading.totals == {"subjects": 3, "events": 3}


def test_subjects_with_a_missing_covariate_are_kept_until_that_is_asked():
    text = "id,time,count,kg,note / 1,3,1,60,a / 1,6,0,60,b / 2,3,2,,c / 3,3,0,71,A"
    data = read_panel(file(text))
    np.testing.assert_array_equal(data.to_frame().kg, [60, 60, np.nan, 71])
    assert data.to_frame().note.tolist() == [*"abcA"]
    with pytest.raises(DataError, match="line 4.*drop_missing='kg'"):
        data["kg"]
    with pytest.warns(DataWarning, match="1 of 3 subjects, such as '2'"):
        data = read_panel(file(text), drop_missing="kg")
    assert data["kg"].tolist() == [60, 71]
    assert data.reading.lines["its subject has a missing 'kg'"].tolist() == [4]


@pytest.mark.parametrize(
    "name, cells, value",
    [
        ("CNSR", "0 0 1", 0),
        ("censored", "no no yes", "no"),
        ("is_alive", "False False True", False),
        ("event_free", "0.0 0.00 1", 0),
        ("status", "event event death", "event"),
        ("status", "2 2 1", 2),
    ],
)
def test_a_meaning_that_is_not_plain_must_be_stated(name, cells, value):
    rows = {"id": [1, 2, 3], "gap": [5, 8, 12], "time": [5, 8, 12], name: cells.split()}
    for reader, role in [(read_gaps, "event"), (read_events, "event"), (read_panel, "died")]:
        rows["count"] = 0
        with pytest.raises(DataError, match=re.escape(f"{role}=({name!r}, VALUE)")):
            reader(rows, **{role: name})
        assert reader(rows, **{role: (name, value)}).to_frame()[role].tolist() == [1, 1, 0]
    assert read_panel(rows, count=(name, value)).visits.count.tolist() == [1, 1, 0]


@pytest.mark.parametrize("cells", ["0,1,0,0", "1,1,0,0", "Y,Y,,", ",Y,,", "1,,0,", ",dead,,alive"])
def test_a_death_on_any_usual_row(cells):
    rows = {"id": [1, 1, 2, 2], "time": [3, 7, 4, 9], "count": 1, "d": cells.split(",")}
    data = read_panel(rows, died="d")
    assert (data.died.tolist(), data.followup.tolist()) == ([1, 0], [7, 9])


def test_covariates_on_a_first_row_only():
    text = "id,arm,time,count,end / 1,,8,0, / 1,a,0,,9 / 1,,4,1, / 2,b,0,,8 / 2,,4,2,"
    data = read_panel(file(text), followup="end")
    assert ([*data["arm"]], [*data.followup]) == (["a", "b"], [9, 8])
    assert "once for each subject" in data.reading.columns["arm"]


@quiet
def test_current_status_in_three_shapes():
    intervals = file("left,right / 0,3 / 4,Inf / ,5 / 2, / 0,7")
    onset = pcjax.fit_current_status(read_panel(intervals, left="left", right="right"))
    close(onset([2, 3, 4, 5, 7]), [0, 0.5, 0.5, 1, 1])
    groups = file("age,n,sick / 1,10,1 / 2,10,3 / 3,10,2 / 4,10,7 / 5,0,0")
    data = read_panel(groups, time="age", tested="n", count="sick")
    close(pcjax.fit_current_status(data)([1, 2, 3, 4]), [0.1, 0.25, 0.25, 0.7])
    data = read_panel(file("time,count,n / 1,1,1 / 1,0,9 / 2,1,2 / 2,0,8"), id=None, weights="n")
    close(pcjax.fit_current_status(data)([1, 2]), [0.1, 0.2])
    with pytest.raises(DataError, match="line 2.*case II"):
        read_panel(file("left,right / 1,3"), left="left", right="right")


PEOPLE = {"id": [*"abcd"], "arm": [*"xxyy"], "end": 60, "safe": [*"YYYN"], "age": [70, 50, 40, 30]}
EVENTS = {"id": [*"aabd"], "time": [10, 40, 25, 5], "grave": [*"YNNY"], "arm": [*"xxxy"]}


@pytest.mark.parametrize(
    "where, counts",
    [
        (None, {"a": 2, "b": 1, "c": 0, "d": 1}),
        ("safe = 'Y' & grave = 'Y'", {"a": 1, "b": 0, "c": 0}),
        ("grave == 'Y' or age < 60", {"a": 1, "b": 1, "c": 0, "d": 1}),
        ("NOT arm in ['y'] AND 20 < `time` <= 40", {"a": 1, "b": 1}),
    ],
)
def test_a_filter_keeps_subjects_whose_events_it_removes(where, counts):
    cuts_time = "time" in str(where)
    with (
        pytest.warns(pcjax.DataWarning, match="between") if cuts_time else contextlib.nullcontext()
    ):
        data = read_events(EVENTS, subjects=PEOPLE, followup="end", where=where)
    assert dict(zip(data.ids, data.events_by_subject())) == counts
    assert len(data.reading.lines["record"]) == sum(counts.values())
    assert len(data.reading.to_frame()) == len(data.reading.subjects.to_frame()) == 4


def test_a_subject_table_beside_visits_and_gaps():
    data = read_panel(EVENTS | {"count": 1}, subjects=PEOPLE, followup="end")
    assert [*data["age"]] == PEOPLE["age"] and data.visits.last.tolist() == [40, 25, 0, 5]
    wide = read_panel({"id": ["b"], "m3": 1, "m6": 2}, wide="m", subjects=PEOPLE, followup="end")
    assert wide.visits.last.tolist() == [0, 6, 0, 0]
    gaps = read_gaps(EVENTS, time="time", event=None, subjects=PEOPLE, followup="end")
    assert gaps.gap.tolist() == [10, 30, 20, 25, 35, 60, 5, 55]
    data = read_events(EVENTS | {"arm": [*"xxyy"]}, subjects=PEOPLE, followup="end")
    with pytest.raises(DataError, match="'y' in row 2.*subject table has another value"):
        data["arm"]


@pytest.mark.parametrize(
    "where, complaint",
    [
        ("__import__('os').getcwd() == 1", "cannot hold"),
        ("time >", "cannot be read"),
        ("tiem > 3", "Did you mean 'time'"),
        ("kg > 3", r"line 3.*missing\(kg\)"),
        ("time > 99", "No row meets"),
        ("id == 1 or arm == 'plcebo'", "never holds 'plcebo'.*'placebo'"),
        ("time > 1", "list everyone in subjects="),
    ],
)
def test_filters_that_cannot_be_right(where, complaint):
    text = "id,time,count,kg,arm / 1,1,0,5,placebo / 1,2,0,,placebo / 2,1,0,5,drug"
    with pytest.raises((DataError, DataWarning), match=complaint):
        read_panel(file(text), where=where)


@pytest.mark.parametrize(
    "text, options, complaint",
    [
        (dated("2022-01-02", "2022-02", "2022-03"), ENTRY, "'2022-02' in line 2.*partial"),
        (dated("02JAN2022", "UN-FEB-2022", "03MAR2022"), ENTRY, "line 2.*partial"),
        (dated("2022-01-02", "2022-02-01", "9999-12-31"), ENTRY, "line 3.*placeholder"),
        (dated(20220102, 20220201, 20220231), ENTRY, "line 3.*not a valid date"),
        ("id,time,count / 1,1,5 / id,time,count,arm / 2,1,5,x", {}, "Line 3 is a second header"),
        (dated(202112, 202203, 202204), ENTRY, "lack the day"),
        ("id,time,count / a,1,1 / a Total,1,1 / b,1,0", {}, "line 3.*row of totals"),
        ("id,time,count / 1,1,1 / Arm B / id,time,count / 1,2,5", {}, "title in line 3"),
        ("1,1,5 / 2,1,5 / id,time,count / 3,1,5", {}, "Line 1 looks like data"),
        ('id,time,count,note / 1,1,2," / 1,2,3,ok / 1,3,9,"', {}, "line 2.*line 4"),
        ("id,time,count / 1,1,2 / 1,#REF!,#REF!", {}, "line 3.*error value"),
        ("id,time,count / 1,1,2 / 1,,", {}, "line 3.*did not happen"),
        ("id,time,count / 1,1,2", {"time_unit": "weeks"}, "time_unit='weeks' has no effect"),
        ("id,time,count / 1,1,2", {"dayfirst": True}, "dayfirst= has no effect"),
        ("id,week,count,days / 1,1,2,9", {"time": "week", "followup": "days"}, "differ in unit"),
        ("id,time,count,w / 1,1,2,0.5", {"weights": "w"}, "line 2.*frequencies"),
    ],
)
def test_what_cannot_be_read_safely_says_where(text, options, complaint):
    with pytest.raises((DataError, DataWarning), match=complaint):
        read_panel(file(text), **options)


def test_days_beside_dates():
    text = "id,entry,end,day / 1,2022-01-01,2022-04-11,30 / 2,2022-02-01,2022-05-12,"
    gaps = read_gaps(file(text), time="day", event=None, followup="end", **ENTRY)
    assert gaps.gap.tolist() == [30, 70, 100]
    assert gaps.reading.unit == "days" and gaps.reading.dates["end"] == "year, month, day"


def test_a_frame_keeps_every_column():
    rows = {"id": 1, "day": [1, 2], "a": [0, 1], "b": [2, 3], "time": ["am", "pm"], "k": [*"pq"]}
    frame = read_panel(rows, time="day", count=["a", "b"]).to_frame()
    assert frame.iloc[1].tolist() == ["1", 2, 4, 1, 3, "pm", "q", 2]
    frame = read_panel(rows, time="day", count="a", event_type="k").to_frame()
    assert frame[["event_type", "b"]].values.tolist() == [["p", 2], ["q", 3]]
    assert read_gaps(rows, time="day", event=None).to_frame().k.tolist() == ["p", "q"]
    assert read_events(rows, time="day", event=("a", 0)).to_frame().b.tolist() == [2, 3]
